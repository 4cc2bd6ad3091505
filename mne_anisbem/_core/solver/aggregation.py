"""Multigrid for a sparse matrix, on the levels that aggregation finds."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, csr_matrix, diags
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.lanes import WIDTH, load, spread, store
from .coarsening import coarsen
from .multigrid import Level, Multigrid, pseudo_inverse
from .system import relative_change

_ROWS = 1 << 13  # in a piece of work
_TOLERANCES = 1e-4, 3e-2  # of the first solve in single precision, and of corrections
_WATCHED = 20_000  # unknowns of a compartment that are looked at
_SETTLED = 1e-3  # a correction this small leaves an error that is far smaller
_MOST_STEPS = 6


class _Rows(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array) -> "_Rows":
        own = csr_array(matrix)
        return cls(
            own.indptr.astype(np.int64),
            own.indices.astype(np.uint32),
            own.data.astype(np.float32),
        )


@kernel
def _combine(
    matrix: _Rows,
    start: int,
    stop: int,
    step: int,
    b: np.ndarray,
    x: np.ndarray,
    scales: np.ndarray,
    keep: bool,
    out: np.ndarray,
) -> None:
    """Write, row by row, the scale times b - A x; with ``keep``, add that to out."""
    for i in range(start, stop, step):
        left = load(b, i * WIDTH) if len(b) else spread(0)
        for at in range(np.uint64(matrix.starts[i]), np.uint64(matrix.starts[i + 1])):
            left = left - spread(matrix.values[at]) * load(
                x, matrix.columns[at] * WIDTH
            )
        left = spread(scales[i] if len(scales) else 1.0) * left
        store(out, i * WIDTH, load(out, i * WIDTH) + left if keep else left)


class _Sparse:
    """A level of multigrid."""

    def __init__(self, matrix: csr_array, up: csr_array) -> None:
        self.size, entries = matrix.shape[0], matrix.tocoo()
        self.matrix = _Rows.of(matrix)
        self.up = _Rows.of(-up)
        self.down = _Rows.of(-up.T)
        self.inverse = (1 / matrix.diagonal()).astype(np.float32)
        # Slabs as wide as the band touch their two neighbours alone.
        self.slabs = chunks(
            self.size, max(int(abs(entries.row - entries.col).max()), 1024)
        )

    def _apply(
        self, rows: _Rows, b: np.ndarray, x: np.ndarray, keep: bool, out: np.ndarray
    ) -> None:
        parallel_map(
            lambda s: _combine(
                rows, s.start, s.stop, 1, b, x, self.inverse[:0], keep, out
            ),
            chunks(len(out), _ROWS),
        )

    def sweep(self, b: np.ndarray, x: np.ndarray, forward: bool) -> None:
        def relax(s: slice) -> None:
            order = (s.start, s.stop, 1) if forward else (s.stop - 1, s.start - 1, -1)
            _combine(self.matrix, *order, b, x, self.inverse, True, x)

        for parity in (0, 1) if forward else (1, 0):
            parallel_map(relax, self.slabs[parity::2])

    def residual(self, b: np.ndarray | None, x: np.ndarray, out: np.ndarray) -> None:
        self._apply(self.matrix, x[:0] if b is None else b, x, False, out)

    def restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        self._apply(self.down, fine[:0], fine, False, coarse)

    def prolong(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        self._apply(self.up, fine[:0], coarse, True, fine)


class MultigridSolver:
    """A symmetric matrix whose rows sum to zero, and its levels."""

    def __init__(self, off_diagonal: csr_array) -> None:
        order = reverse_cuthill_mckee(csr_matrix(off_diagonal), symmetric_mode=True)
        coupled = np.diff(off_diagonal.indptr) > 0  # a mesher may leave a vertex unused
        self.order = order[coupled[order]]
        matrix = off_diagonal[self.order][:, self.order]
        self.matrix = csr_array(matrix - diags(matrix.sum(1)))
        levels, coarsest = coarsen(self.matrix)
        self.levels: list[Level] = [_Sparse(*level) for level in levels]
        self.coarsest = pseudo_inverse(coarsest)
        self.nbytes = 12 * self.matrix.nnz + sum(
            8 * (own.nnz + 2 * up.nnz) for own, up in levels
        )

    def solve(self, loads: np.ndarray, watched: list[np.ndarray]) -> np.ndarray:
        """Solve for up to sixteen loads as :meth:`.system.System.solve` does."""
        solver, n = Multigrid(self.levels, self.coarsest), loads.shape[1]
        left, x = loads[self.order], np.zeros((len(self.order), n))
        rank = np.zeros(len(loads), np.int64)
        rank[self.order] = np.arange(len(x))
        watched = [rank[own[:: 1 + len(own) // _WATCHED]] for own in watched]
        for count in range(_MOST_STEPS):
            solver.loads[:, :n] = left - left.mean(0)
            step = solver.solve(_TOLERANCES[count > 0])[:, :n].astype(float)
            x += step
            if max(relative_change(step[own], x[own]) for own in watched) < _SETTLED:
                return x[rank]
            left -= self.matrix @ step
        raise ArithmeticError("Refinement does not converge.")
