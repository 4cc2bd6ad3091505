"""Factoring the equations of a head within the memory limit, and solving them."""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._compute.threads import even_pieces, run
from .._geometry.mesh import label_rows
from .._head.sizes import BYTES_PER_TET, cell_memory, what_would_fit
from .._solver.system import System
from .._support.memory import gigabytes, memory_limit, require_memory
from .._support.messages import logger, progress, warn
from .assembly import assemble
from .division import Discretisation
from .plan import Plan

COLUMNS = 64  # channels that one thread solves for together
_ILL_POSED = (
    "The head's equations cannot be solved to working precision. The likely causes "
    "are needle-like or nearly flat elements, surfaces that all but touch, or "
    "conductivities many orders of magnitude apart. Improve the mesh."
)


@dataclass(frozen=True)
class Factored:
    """The equations of a discretised head, ready to be solved."""

    parts: Discretisation
    system: System
    timings: dict[str, float]

    def solve(self, x: np.ndarray) -> None:
        """Turn balanced loads into potentials, in double precision if need be."""
        watched = self.parts.watched

        def piece(columns: slice) -> bool:
            try:
                x[:, columns] = self.system.solve(x[:, columns].copy(), watched)
            except ArithmeticError:
                return False
            advance((columns.stop - columns.start) / x.shape[1])
            return True

        pending = even_pieces(x.shape[1], COLUMNS)
        with progress("Channels") as advance:
            while pending := [
                c
                for c, done in zip(pending, run(piece, pending), strict=True)
                if not done
            ]:
                _factor_in_double(self.system)


def _factor_in_double(system: System) -> None:
    if system.panels.dtype == np.float64:
        raise RuntimeError(_ILL_POSED)
    warn("Single precision is not enough for this head; factoring it in double.")
    size = 8 * (
        system.tree.peak_entries()
        + sum(large.block.matrix.size for large in system.large)
    )
    require_memory(size, "Double precision", "Use a coarser mesh.")
    try:
        system.factor(np.float64, lambda work: None)
    except ArithmeticError as error:
        raise RuntimeError(_ILL_POSED) from error


def _factored(plan: Plan, kept: np.ndarray) -> tuple[System, dict[str, float]]:
    total, start = plan.operations, time.perf_counter()
    with progress("Head") as advance:
        try:
            system = assemble(plan, kept, lambda work: advance(work / total))
        except ArithmeticError as error:
            raise RuntimeError(_ILL_POSED) from error
        middle = time.perf_counter()
        try:
            system.factor(np.float32, lambda work: advance(work / total))
        except ArithmeticError:
            _factor_in_double(system)
    end = time.perf_counter()
    return system, dict(assembly=middle - start, factorisation=end - middle)


def factor(parts: Discretisation, reserve: float = 0.0) -> Factored:
    """Assemble and factor a head, if that leaves ``reserve`` bytes of memory."""
    formulation = parts.formulation
    mesh = BYTES_PER_TET * len(parts.head.tets)

    def require(size: float) -> None:
        job = f"Solving this head with the {formulation} formulation"
        require_memory(
            size, job, partial(what_would_fit, parts.head.sizes, formulation, size)
        )

    # Planning a hopeless case would take minutes.
    rough = mesh + cell_memory(len(parts.elements.tets) + len(parts.domain_tissue))
    if rough > 2 * memory_limit():
        require(rough)
    plan = parts.plan()
    peak, held = plan.memory(parts.holds_sources)
    require(size := mesh + max(peak, held + reserve))
    if (change := parts.largest_change()) > 0.1:
        warn(
            f"Merging changes tensors by up to {change:.0%}, which can put the gain "
            "off by as much or more. Use an epsilon of 0.1 or less."
        )
    logger.info(
        f"Solving the head: {formulation} formulation, "
        f"{parts.elements.n_counted:,} unknowns, about {gigabytes(size)}"
    )
    return Factored(parts, *_factored(plan, parts.holds_sources))


def describe(parts: Discretisation) -> dict[str, Any]:
    """Count what the equations hold and cost, without assembling them."""
    elements, plan = parts.elements, parts.plan()
    return dict(
        n_domains=len(elements.domains),
        n_cells=len(elements.tets),
        n_interface_triangles=len(np.unique(label_rows(elements.domains.tris))),
        n_unknowns=elements.n_counted,
        sparsity=plan.count_entries() / elements.n_counted**2,
        memory=plan.memory(parts.holds_sources)[0]
        + BYTES_PER_TET * len(parts.head.tets),
        operations=plan.operations,
    )
