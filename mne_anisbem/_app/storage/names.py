"""The names under which the fields of each record are stored.

These never change. A field that is renamed fails here, until it is listed as such.
"""

from typing import Any, TypeVar

from ..._core.mesh.measures import Surface
from ..._core.mesh.surface_repair import Repair
from ..._core.solver.blocks import LargeBlock, SmallBlocks
from ..._core.solver.substitution import Front
from ..._core.solver.tree import Tree
from ..._head.head import Head
from ..._head.materials import (
    Columns,
    Fibres,
    FineLabels,
    LayerMaterials,
    MeshMaterials,
    ScalpLabels,
)
from ..._head.memory_estimates import LayerSizes
from ..._head.voxel_grid import Voxels

FORMAT, VERSION = "mne_anisbem", 3

_Record = TypeVar("_Record")
_STORED: dict[type, str] = {
    Head: "rr tets tet_sigma tet_tissue tris sides region_sigma region_tissue "
    "source_tissues epsilon axes",
    Voxels: "sigma tissue affine",
    LayerMaterials: "skull normals",
    MeshMaterials: "conducts kept rotation",
    Fibres: "where tensors unfilled",
    FineLabels: "codes group split mixed",
    Columns: "thickness codes lengths openness",
    ScalpLabels: "codes affine",
    Surface: "name rr tris",
    Repair: "surface kind points largest_move message",
    LayerSizes: "n_triangles meshed volume thicknesses spacing step",
    SmallBlocks: "starts unknowns offsets entries",
    LargeBlock: "unknowns n_currents matrix",
    Front: "pivots border n_negative panel",
    Tree: "children n_pivots n_negative starts unknowns places small_starts small "
    "large offsets",
}
_RENAMED = dict(  # from the stored name to the field's
    tet_tissue="tet_compartment",
    region_tissue="region_compartment",
    source_tissues="source_compartments",
)


def items_of(record: Any) -> dict[str, Any]:
    """Return what is stored of a record, under its stored names."""
    names = _STORED[type(record)].split()
    return {name: getattr(record, _RENAMED.get(name, name)) for name in names}


def record_of(kind: type[_Record], items: dict[str, Any], **more: Any) -> _Record:
    """Undo :func:`items_of`."""
    names = _STORED[kind].split()
    return kind(**{_RENAMED.get(name, name): items[name] for name in names}, **more)
