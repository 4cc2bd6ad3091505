"""Checks that the arrays of a stored head agree, since compiled code trusts them.

Each fault is an IndexError that names the array.
"""

from typing import Any

import numpy as np

from ..._core.solver.system import DirectSolver
from ..._head.head import MESHED, Head
from ..._head.materials import Fibres, LayerMaterials, MeshMaterials


def _shaped(record: Any, **shapes: tuple[Any, ...]) -> None:
    """Check the shapes of some fields. None is any length, and a set is a choice."""
    for name, shape in shapes.items():
        found = np.shape(getattr(record, name))
        if len(found) != len(shape) or not all(
            wanted is None or n in (wanted if isinstance(wanted, set) else {wanted})
            for n, wanted in zip(found, shape, strict=True)
        ):
            raise IndexError(f"{name} has the shape {found}, unlike the other arrays")


def _within(record: Any, low: int = 0, **stops: int) -> None:
    """Check that some fields hold whole numbers from ``low`` up to a stop."""
    for name, stop in stops.items():
        values = getattr(record, name)
        if values.size and not (
            values.dtype.kind in "iu" and low <= values.min() and values.max() < stop
        ):
            raise IndexError(f"{name} refers to something that is missing")


def _finite(record: Any, *names: str) -> None:
    for name in names:
        if not np.isfinite(getattr(record, name).sum()):
            raise IndexError(f"{name} is not finite")


def check_head(head: Head) -> None:
    """Check the geometry, the tensors and the materials."""
    n_tets, n_tris, n_regions = len(head.tets), len(head.tris), len(head.region_sigma)
    _shaped(
        head,
        rr=(None, 3),
        tets=(None, 4),
        tet_sigma=(n_tets, {1, 4}, 3, 3),
        tet_compartment=(n_tets,),
        tris=(None, 3),
        sides=(n_tris, 2),
        region_sigma=(None, 3, 3),
        region_compartment=(n_regions,),
        source_compartments=(None,),
        axes=(3, 3),
    )
    _finite(head, "rr", "tet_sigma", "region_sigma")
    _within(head, tets=len(head.rr), tris=len(head.rr))
    _within(head, MESHED, sides=n_regions)
    present = np.r_[head.tet_compartment, head.region_compartment]
    sources = head.source_compartments
    if present.min(initial=0) < 0 or not (
        len(sources) and np.isin(sources, present).all()
    ):
        raise IndexError("the compartments do not match")
    _shaped(head.source_bounds, rr=(None, 3), tris=(None, 3))
    _within(head.source_bounds, tris=len(head.source_bounds.rr))
    if (voxels := head.voxels) is not None:
        _shaped(
            voxels, tissue=(None,) * 3, sigma=(*voxels.tissue.shape, 6), affine=(4, 4)
        )
        _within(voxels, tissue=len(voxels.names))
        _finite(voxels, "sigma", "affine")
    if isinstance(head.materials, LayerMaterials):
        _check_layer_materials(head, head.materials)
    elif isinstance(head.materials, MeshMaterials):
        _shaped(head.materials, conducts=head.materials.kept.shape, rotation=(3, 3))
        if head.materials.kept.sum() != n_tets:
            raise IndexError("kept does not match the tetrahedra")
    if head.materials is not None and head.materials.fibres is not None:
        _check_fibres(head.materials.fibres, voxels.tissue.size if voxels else n_tets)


def _check_fibres(fibres: Fibres, n_places: int) -> None:
    n = len(fibres.where)
    _shaped(fibres, where=(n,), tensors=(n, {1, 4}, 6), unfilled=({0, n}, {1, 4}))
    _within(fibres, where=n_places)


def _check_layer_materials(head: Head, materials: LayerMaterials) -> None:
    n = np.isin(head.tet_compartment, materials.skull).sum()
    _shaped(materials, normals=({0, n}, 3))
    if (head.voxels is None) != (materials.tissues is None):
        raise IndexError("the tissues or their voxels are missing")
    if (columns := materials.columns) is not None:
        lengths = n, None, len(columns.codes)
        _shaped(columns, thickness=(n,), lengths=lengths, openness=(n,))
    if materials.fine is not None and head.voxels is not None:
        fine, shape = materials.fine, head.voxels.tissue.shape
        _shaped(fine, group=(3,), split=(3,), mixed=shape)
        _shaped(fine, codes=tuple(shape * fine.group // fine.split))
    if materials.scalp is not None:
        _shaped(materials.scalp, codes=(None,) * 3, affine=(4, 4))


def check_system(solver: DirectSolver, n_unknowns: int) -> None:
    """Check the blocks, the tree and the factor."""
    small, tree = solver.small, solver.tree
    n, n_small = len(tree.children), len(small.starts) - 1
    _shaped(small, unknowns=(small.starts[-1],), offsets=(n_small + 1,))
    _shaped(small, entries=(np.sum(np.diff(small.starts) ** 2),))
    _within(small, -1, unknowns=n_unknowns)
    _shaped(tree, children=(n, 2), n_pivots=(n,), n_negative=(n,), large=(n,))
    _shaped(tree, starts=(n + 1,), small_starts=(n + 1,), offsets=(n + 1,))
    _shaped(
        tree, unknowns=(tree.starts[-1],), places=(tree.starts[-1],), small=(n_small,)
    )
    _within(tree, unknowns=n_unknowns, small=n_small)
    _within(tree, -1, children=n, large=len(solver.large))
    _shaped(solver, panels=(np.sum(tree.n_pivots * np.diff(tree.starts)),))
    for block, *fronts in solver.large:
        _shaped(block, matrix=(len(block.unknowns),) * 2)
        _within(block, unknowns=n_unknowns)
        for front in filter(None, fronts):
            m = len(front.pivots)
            _shaped(front, panel=(m, m + len(front.border)))
            _within(front, pivots=n_unknowns, border=n_unknowns)
