"""From tetrahedra, as arrays or in a Gmsh file, to a head."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from .._checks import PathLike, import_extra
from .._logging import logger, some
from .._text import existing_file
from ..geometry.mesh import components, neighbours, signed_volumes
from .conductivity import as_tensors, mean_conductivity

_JUMP = 2.0  # a ratio of conductivities that marks the end of a tissue
_FLUID = 1.2  # S/m; only cerebrospinal fluid conducts better


def infer_tissues(tets: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Label tetrahedra so that no jump in conductivity lies within a tissue."""
    across, level = neighbours(tets), np.log(mean_conductivity(sigma))
    tet, face = np.nonzero(
        (across >= 0) & (abs(level[across] - level[:, None]) < np.log(_JUMP))
    )
    return components(len(tets), tet, across[tet, face])


def positions_of(name: str, chosen: Any, labels: np.ndarray) -> np.ndarray:
    """Return where some labels stand among the sorted labels of a head."""
    chosen = np.atleast_1d(chosen)
    if not len(chosen) or not np.isin(chosen, labels).all():
        raise ValueError(
            f"{name} must list some of {some(labels.tolist())}, got {chosen.tolist()}."
        )
    return np.unique(np.searchsorted(labels, chosen))


def brain_tissues(
    rr: np.ndarray, tets: np.ndarray, tissue: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Guess the tissues that hold sources: those within the skull, but for fluid."""
    scalars, volumes = mean_conductivity(sigma), signed_volumes(rr, tets)
    shares = np.bincount(tissue, volumes)
    bone = scalars < scalars[shares.argmax()] / 4
    if not bone.any():
        return np.arange(len(sigma))
    # Sinuses and the like conduct poorly too, but the skull encloses most.
    hulls = [ConvexHull(rr[np.unique(tets[tissue == t])]) for t in np.flatnonzero(bone)]
    planes = max(hulls, key=lambda hull: hull.volume).equations
    inside = np.zeros(len(sigma), bool)
    for t in np.flatnonzero(~bone):
        own = np.flatnonzero(tissue == t)
        own = own[:: 1 + len(own) // 1000]
        heights = rr[tets[own]].mean(1) @ planes[:, :3].T + planes[:, 3]
        inside[t] = np.average(heights.max(1) < 0, weights=volumes[own]) > 0.9
    for guess in (inside & (scalars <= _FLUID), inside):
        if guess.any():  # leave out the slight ones, such as eyes and vessels
            return np.flatnonzero(guess & (shares > shares[guess].max() / 10))
    raise ValueError("No tissue lies within the skull. Name the brain in source_tags.")


def read_gmsh(fname: PathLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, the tetrahedra and their tags."""
    meshio = import_extra("meshio", "gmsh", "Reading a Gmsh mesh")
    path = existing_file(fname)
    try:
        mesh = meshio.gmsh.read(path)
    except Exception as error:  # meshio lets whatever it trips over escape
        raise ValueError(
            f"{path} is not a whole Gmsh mesh ({type(error).__name__}: {error}). "
            "Export it again, in format 2.2 or 4.1."
        ) from error
    solids = [k for k, block in enumerate(mesh.cells) if block.dim == 3]
    kinds = sorted({mesh.cells[k].type for k in solids})
    if kinds != ["tetra"]:
        raise ValueError(
            f"{path} must hold tetrahedra of four nodes and no other solids, but holds "
            f"{some(kinds) or 'none'}. Mesh it with first-order tetrahedra."
        )
    # A file may leave the physical tags at 0 and label its entities only.
    for key in ("gmsh:physical", "gmsh:geometrical"):
        if key in mesh.cell_data:
            tags = np.concatenate([mesh.cell_data[key][k] for k in solids])
            if tags.any() or key == "gmsh:geometrical":
                logger.info(f"Read {len(tags):,} tetrahedra with their {key[5:]} tags")
                tets = np.concatenate([mesh.cells[k].data for k in solids])
                return mesh.points, tets, tags.astype(np.int64)
    raise ValueError(f"The tetrahedra of {path} have no tags. Label the tissues.")


def tag_conductivities(conductivity: Any, tags: np.ndarray) -> np.ndarray:
    """Return the tensor of each tag."""
    if not isinstance(conductivity, Mapping):
        raise TypeError(
            f"conductivity must be a dict from the tags {some(tags.tolist())} to S/m."
        )
    if missing := [tag for tag in tags.tolist() if tag not in conductivity]:
        raise ValueError(
            f"conductivity has no value for the tags {some(missing)}. The mesh has the "
            f"tags {some(tags.tolist())}."
        )
    each = [
        as_tensors([conductivity[tag]], 1, f"tag {tag}, entry") for tag in tags.tolist()
    ]
    return np.concatenate(each)
