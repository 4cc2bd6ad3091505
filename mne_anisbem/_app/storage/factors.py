"""The factored equations of a head in an HDF5 group."""

import hashlib
import json

import h5py

from ..._base.messages import warn
from ..._core.solver.blocks import LargeBlock, SmallBlocks
from ..._core.solver.system import Condensed, DirectSolver, Front
from ..._core.solver.tree import Tree
from ..._fields.division import Discretisation, discretise
from ..._fields.elements import Elements
from ..._fields.factoring import Factored
from ..._head.head import Head
from .checks import check_system
from .groups import attributes, get, numbered, put, put_record
from .names import record_of

# What "cells" holds, in place of "quadratic", for a solution whose domains were cut.
_CUT = dict(symmetric="none", condensed="quadratic, scalp in pieces")
_FRONTS = "currents", "lone"  # the stored names of a large domain's two


def _numbering(elements: Elements) -> str:
    """Fingerprint what each unknown stands for."""
    digest = hashlib.sha256()
    for numbers in (
        elements.vertex_unknowns,
        elements.fem_unknowns,
        elements.domains.tris,
        elements.current_unknowns * elements.current_signs,
    ):
        digest.update(numbers.astype("<i8").tobytes())
    return digest.hexdigest()


def write_factor(group: h5py.Group, factored: Factored) -> None:
    system, solver = factored.system, factored.solver
    cells = _CUT[system.formulation] if system.cut else system.finite_elements
    put(group, formulation=system.formulation, cells=cells)
    if not isinstance(solver, DirectSolver):  # multigrid is set up anew, in seconds
        return
    put(group, timings=json.dumps(factored.timings))
    put(group, panels=solver.panels, numbering=_numbering(system.elements))
    put_record(group, "small", solver.small)
    large = group.create_group("large")
    for i, condensed in enumerate(solver.large):
        for name, record in zip(("block", *_FRONTS), condensed, strict=True):
            if record is not None:
                put_record(large, f"{i}/{name}", record)
    put_record(group, "tree", solver.tree)


def _read_large(group: h5py.Group) -> Condensed:
    fronts = (record_of(Front, get(group[k])) if k in group else None for k in _FRONTS)
    return Condensed(record_of(LargeBlock, get(group["block"])), *fronts)


def read_factor(group: h5py.Group, head: Head) -> Factored | Discretisation:
    """Undo :func:`write_factor`, or return what must be factored again."""
    items = attributes(group)
    cells = items.get("cells", "quadratic")
    if cells == "linear":
        return discretise(head, items["formulation"], "linear")
    system = discretise(head, items["formulation"], cut=cells != "quadratic")
    if items["numbering"] != _numbering(system.elements):
        warn(
            "The stored factor numbers its unknowns otherwise; solving its model again."
        )
        return system
    small = record_of(SmallBlocks, get(group["small"]))
    large = [_read_large(each) for each in numbered(group["large"])]
    tree = record_of(Tree, get(group["tree"]))
    solver = DirectSolver(small, large, tree, get(group)["panels"])
    check_system(solver, system.elements.n_unknowns)
    return Factored(system, solver, json.loads(items["timings"]))
