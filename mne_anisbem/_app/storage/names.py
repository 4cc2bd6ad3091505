"""The names under which the fields of each record are stored.

These never change. A renamed field fails here, until it is listed in ``_RENAMED``.
"""

from typing import Any, TypeVar

FORMAT, VERSION = "mne_anisbem", 4

_Record = TypeVar("_Record")
_STORED = dict(  # by the record's class
    Head="rr tets tet_sigma tet_tissue tris sides region_sigma region_tissue "
    "source_tissues epsilon axes",
    Voxels="sigma tissue affine",
    LayerMaterials="skull normals",
    MeshMaterials="conducts kept rotation",
    Fibres="where tensors unfilled",
    FineLabels="codes group split mixed",
    Columns="thickness codes lengths openness",
    ScalpLabels="codes affine",
    Surface="name rr tris",
    Repair="surface kind points largest_move message",
    LayerSizes="n_triangles meshed volume thicknesses spacing step",
    SmallBlocks="starts unknowns offsets entries",
    LargeBlock="unknowns n_currents matrix",
    Front="pivots border n_negative panel",
    Tree="children n_pivots n_negative starts unknowns places small_starts small "
    "large offsets",
)
_RENAMED = dict(  # from the stored name to the field's
    tet_tissue="tet_compartment",
    region_tissue="region_compartment",
    source_tissues="source_compartments",
)


def items_of(record: Any) -> dict[str, Any]:
    """Return what is stored of a record, under its stored names."""
    names = _STORED[type(record).__name__].split()
    return {name: getattr(record, _RENAMED.get(name, name)) for name in names}


def record_of(kind: type[_Record], items: dict[str, Any], **more: Any) -> _Record:
    """Undo :func:`items_of`."""
    names = _STORED[kind.__name__].split()
    return kind(**{_RENAMED.get(name, name): items[name] for name in names}, **more)
