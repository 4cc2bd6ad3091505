"""Solved head models."""

import time
from functools import partial

import mne
import numpy as np

from ._compute.threads import even_pieces, run, use_threads
from ._discretisation.assembly import assemble
from ._discretisation.division import Partition
from ._discretisation.plan import Plan
from ._head.sizes import BYTES_PER_TET, cell_memory, what_would_fit
from ._solver.system import System
from ._support.memory import gigabytes, memory_limit, require_memory
from ._support.messages import logger, progress, warn
from .model import AnisoBEMModel

COLUMNS = 64  # channels that one thread solves for together
_ILL_POSED = (
    "The head's equations cannot be solved to working precision. The likely causes "
    "are needle-like or nearly flat elements, surfaces that all but touch, or "
    "conductivities many orders of magnitude apart. Improve the mesh."
)


class AnisoBEMSolution:
    """A head model whose system has been factored.

    Make one with :func:`make_aniso_bem_solution`, and pass it as ``bem`` for any
    number of montages and source spaces.

    Attributes
    ----------
    model : AnisoBEMModel
        The head.
    formulation : str
        ``"condensed"`` or ``"symmetric"``.
    timings : dict
        The seconds that ``"assembly"`` and ``"factorisation"`` took.
    """

    def __init__(
        self,
        model: AnisoBEMModel,
        formulation: str,
        system: System,
        timings: dict[str, float],
    ) -> None:
        self.model, self.formulation, self.timings = model, formulation, timings
        self._system = system

    def __repr__(self) -> str:
        return (
            f"<AnisoBEMSolution | {self.formulation}, {self.n_unknowns:,} unknowns, "
            f"{gigabytes(self._system.nbytes)}, of {self.model!r}>"
        )

    @property
    def n_unknowns(self) -> int:
        """The size of the system."""
        return self._partition.conductor.n_counted

    @property
    def _partition(self) -> Partition:
        return self.model._partition(self.formulation)

    def _solve(self, x: np.ndarray) -> None:
        """Turn balanced loads into potentials, in double precision if need be."""
        watched = self._partition.watched

        def piece(columns: slice) -> bool:
            try:
                x[:, columns] = self._system.solve(x[:, columns].copy(), watched)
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
                _factor_in_double(self._system)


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


def solve_model(
    model: AnisoBEMModel, formulation: str, reserve: float = 0.0
) -> AnisoBEMSolution:
    """Assemble and factor a model, if that leaves ``reserve`` bytes of memory."""
    partition = model._partition(formulation)
    mesh = BYTES_PER_TET * len(partition.head.tets)

    def require(size: float) -> None:
        job = f"Solving this head with the {formulation} formulation"
        require_memory(
            size, job, partial(what_would_fit, model._record.layers, formulation, size)
        )

    # Planning a hopeless case would take minutes.
    rough = mesh + cell_memory(
        len(partition.conductor.tets) + len(partition.domain_tissue)
    )
    if rough > 2 * memory_limit():
        require(rough)
    plan = partition.plan()
    peak, held = plan.memory(partition.holds_sources)
    require(size := mesh + max(peak, held + reserve))
    if (change := partition.largest_change()) > 0.1:
        warn(
            f"Merging changes tensors by up to {change:.0%}, which can put the gain "
            "off by as much or more. Use an epsilon of 0.1 or less."
        )
    logger.info(
        f"Solving the head: {formulation} formulation, "
        f"{partition.conductor.n_counted:,} unknowns, about {gigabytes(size)}"
    )
    return AnisoBEMSolution(
        model, formulation, *_factored(plan, partition.holds_sources)
    )


@mne.verbose
def make_aniso_bem_solution(
    model: AnisoBEMModel,
    *,
    formulation: str = "condensed",
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> AnisoBEMSolution:
    """Assemble and factor the equations of a head.

    This is the counterpart of :func:`mne.make_bem_solution`. It is needed only to
    use one head several times, or to choose the formulation.

    Parameters
    ----------
    model : AnisoBEMModel
        The head.
    formulation : 'condensed' | 'symmetric'
        ``"condensed"`` couples boundary element domains to quadratic finite
        element cells. ``"symmetric"`` is the system of Pillain, Rahmouni and
        Andriulli, in which every tetrahedron that is not merged is a boundary
        element domain; it is slower and, in anisotropic tissue, less accurate.
    n_jobs : int | None
        The number of threads. None uses every core.
    %(verbose)s

    Returns
    -------
    solution : AnisoBEMSolution
        The solved head.

    Examples
    --------
    >>> from mne_anisbem import AnisoBEMModel, analytic, make_aniso_bem_solution
    >>> surfs = analytic.sphere_surfaces([0.087, 0.092, 0.1], [0.3, 0.006, 0.3], ico=2)
    >>> model = AnisoBEMModel.from_surfaces(surfs)
    >>> make_aniso_bem_solution(model, formulation="symmetric").n_unknowns
    1126
    """
    if not isinstance(model, AnisoBEMModel):
        raise TypeError(
            f"model must be an AnisoBEMModel, got {type(model).__name__}. Make one "
            "with make_aniso_bem_model, or from MNE's surfaces with "
            "AnisoBEMModel.from_surfaces."
        )
    with use_threads(n_jobs):
        return solve_model(model, formulation)
