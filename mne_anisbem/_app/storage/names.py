"""The name of each stored item, and the field of the record that it fills.

Stored names never change: renaming a field changes the right-hand side alone.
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
_STORED: dict[type, dict[str, str]] = {
    Head: dict(
        rr="rr",
        tets="tets",
        tet_sigma="tet_sigma",
        tet_tissue="tet_compartment",
        tris="tris",
        sides="sides",
        region_sigma="region_sigma",
        region_tissue="region_compartment",
        source_tissues="source_compartments",
        epsilon="epsilon",
        axes="axes",
    ),
    Voxels: dict(sigma="sigma", tissue="tissue", affine="affine"),
    LayerMaterials: dict(skull="skull", normals="normals"),
    MeshMaterials: dict(conducts="conducts", kept="kept", rotation="rotation"),
    Fibres: dict(where="where", tensors="tensors", unfilled="unfilled"),
    FineLabels: dict(codes="codes", group="group", split="split", mixed="mixed"),
    Columns: dict(
        thickness="thickness", codes="codes", lengths="lengths", openness="openness"
    ),
    ScalpLabels: dict(codes="codes", affine="affine"),
    Surface: dict(name="name", rr="rr", tris="tris"),
    Repair: dict(
        surface="surface",
        kind="kind",
        points="points",
        largest_move="largest_move",
        message="message",
    ),
    LayerSizes: dict(
        n_triangles="n_triangles",
        meshed="meshed",
        volume="volume",
        thicknesses="thicknesses",
        spacing="spacing",
        step="step",
    ),
    SmallBlocks: dict(
        starts="starts", unknowns="unknowns", offsets="offsets", entries="entries"
    ),
    LargeBlock: dict(unknowns="unknowns", n_currents="n_currents", matrix="matrix"),
    Front: dict(
        pivots="pivots", border="border", n_negative="n_negative", panel="panel"
    ),
    Tree: dict(
        children="children",
        n_pivots="n_pivots",
        n_negative="n_negative",
        starts="starts",
        unknowns="unknowns",
        places="places",
        small_starts="small_starts",
        small="small",
        large="large",
        offsets="offsets",
    ),
}


def items_of(record: Any) -> dict[str, Any]:
    """Return what is stored of a record, under its stored names."""
    return {name: getattr(record, f) for name, f in _STORED[type(record)].items()}


def record_of(kind: type[_Record], items: dict[str, Any], **more: Any) -> _Record:
    """Undo :func:`items_of`."""
    return kind(**{f: items[name] for name, f in _STORED[kind].items()}, **more)
