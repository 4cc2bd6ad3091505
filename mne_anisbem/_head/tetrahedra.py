"""From tetrahedra, as arrays or in a Gmsh file, to a head."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from .._compute.algebra import mean_conductivity
from .._geometry.mesh import components, neighbours, signed_volumes
from .._support.messages import some
from .conductivity import as_tensors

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
