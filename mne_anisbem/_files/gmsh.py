"""Gmsh meshes."""

import numpy as np

from .._support.checks import PathLike, import_extra
from .._support.messages import logger, some
from .text import existing_file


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
