"""The factored equations of a head in an HDF5 group."""

import hashlib
import json

import h5py

from ..._base.messages import warn
from ..._core.solver.blocks import LargeBlock, SmallBlocks
from ..._core.solver.substitution import Condensed, Front
from ..._core.solver.system import DirectSolver
from ..._core.solver.tree import Tree
from ..._fields.division import discretise
from ..._fields.elements import Elements
from ..._fields.factoring import Factored, factor
from ..._head.head import Head
from .checks import check_system
from .groups import get, numbered, put, put_record
from .names import record_of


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
    solver = factored.solver
    put(
        group,
        formulation=factored.system.formulation,
        cells=factored.system.finite_elements,
    )
    if not isinstance(solver, DirectSolver):  # multigrid is set up anew, in seconds
        return
    put(
        group,
        panels=solver.panels,
        timings=json.dumps(factored.timings),
        numbering=_numbering(factored.system.elements),
    )
    put_record(group, "small", solver.small)
    large = group.create_group("large")
    for i, condensed in enumerate(solver.large):
        for name, part in zip(("block", "currents", "lone"), condensed, strict=True):
            if part is not None:
                put_record(large, f"{i}/{name}", part)
    put_record(group, "tree", solver.tree)


def read_factor(group: h5py.Group, head: Head) -> Factored:
    system = discretise(
        head, group.attrs["formulation"], group.attrs.get("cells", "quadratic")
    )
    if system.finite_elements == "linear":
        return factor(system)
    if group.attrs["numbering"] != _numbering(system.elements):
        warn(
            "The stored factor numbers its unknowns otherwise; solving its model again."
        )
        return factor(system)
    large = [
        Condensed(
            record_of(LargeBlock, get(each["block"])),
            *(
                record_of(Front, get(each[k])) if k in each else None
                for k in ("currents", "lone")
            ),
        )
        for each in numbered(group["large"])
    ]
    small = record_of(SmallBlocks, get(group["small"]))
    solver = DirectSolver(
        small, large, record_of(Tree, get(group["tree"])), group["panels"][()]
    )
    check_system(solver, system.elements.n_unknowns)
    return Factored(system, solver, json.loads(group.attrs["timings"]))
