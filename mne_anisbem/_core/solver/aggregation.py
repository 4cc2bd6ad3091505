"""Multigrid for a sparse matrix, on levels that smoothed aggregation finds.

Unknowns that are strongly coupled form aggregates, each of which is one unknown of the
next level. The prolongation is constant on each, smoothed by one step of Jacobi.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, csr_matrix, diags
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.lanes import WIDTH, load, spread, store
from .multigrid import Level, Multigrid, pseudo_inverse
from .system import relative_change

_STRONG = 0.03  # so that no aggregate reaches across the skull
_DAMPING = 4 / 3  # over a row's absolute sum, which bounds the spectrum
_COARSEST = 600  # unknowns that are solved for directly
_ROWS = 1 << 13  # in a chunk
_TOLERANCES = 1e-4, 3e-2  # of the first solve in single precision, and of corrections
_WATCHED = 20_000  # unknowns of a compartment that are looked at
_SETTLED = 1e-3  # a correction this small leaves an error that is far smaller
_MOST_STEPS = 6


@kernel
def _aggregate(
    starts: np.ndarray, columns: np.ndarray, strengths: np.ndarray, labels: np.ndarray
) -> None:
    """Label the aggregates. An unknown's strongest coupling always counts as strong."""
    count = 0
    for i in range(len(labels)):  # found one wherever a whole neighbourhood is free
        least, free = 0.0, labels[i] < 0
        for at in range(starts[i], starts[i + 1] if free else 0):
            least = min(max(least, strengths[at]), _STRONG)
        for at in range(starts[i], starts[i + 1] if free else 0):
            free &= strengths[at] < least or labels[columns[at]] < 0
        if free:
            labels[i] = count
            for at in range(starts[i], starts[i + 1]):
                if strengths[at] >= least:
                    labels[columns[at]] = count
            count += 1
    founded = labels.copy()
    for i in range(len(labels)):  # the rest join their strongest neighbour in one
        best = -1.0
        for at in range(starts[i], starts[i + 1] if founded[i] < 0 else 0):
            if founded[columns[at]] >= 0 and strengths[at] > best:
                labels[i], best = founded[columns[at]], strengths[at]


def _prolongation(matrix: csr_array) -> csr_array:
    """Return the interpolation from the aggregates. It keeps a constant as it is."""
    n = matrix.shape[0]
    sizes = abs(matrix)
    rows = np.arange(n).repeat(np.diff(sizes.indptr))
    roots = matrix.diagonal() ** 0.5
    strengths = sizes.data / (roots[rows] * roots[sizes.indices])
    strengths[rows == sizes.indices] = 0
    labels = np.full(n, -1, np.int32)
    _aggregate(sizes.indptr, sizes.indices, strengths, labels)
    flat = csr_array((np.ones(n), labels, np.arange(n + 1, dtype=np.int32)))
    return csr_array(flat - diags(_DAMPING / sizes.sum(1)) @ (matrix @ flat))


def _coarsen(matrix: csr_array) -> tuple[list[tuple[csr_array, csr_array]], np.ndarray]:
    """Return each level's matrix with the prolongation to it, and the coarsest matrix.

    The matrix is that of a connected mesh, so each level has at most half the unknowns
    of the one before.
    """
    levels = list[tuple[csr_array, csr_array]]()
    while not levels or matrix.shape[0] > _COARSEST:
        up = _prolongation(matrix)
        levels.append((matrix, up))
        matrix = csr_array(up.T) @ (matrix @ up)
    # A single unknown is the constant, and its entry is rounding alone.
    return levels, matrix.toarray() * (matrix.shape[0] > 1)


class _Rows(NamedTuple):
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array) -> "_Rows":
        rows = csr_array(matrix)
        starts, columns = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32)
        return cls(starts, columns, rows.data.astype(np.float32))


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
            value = load(x, matrix.columns[at] * WIDTH)
            left = left - spread(matrix.values[at]) * value
        left = spread(scales[i] if len(scales) else 1.0) * left
        store(out, i * WIDTH, load(out, i * WIDTH) + left if keep else left)


class _Sparse:
    """A level of multigrid."""

    def __init__(self, matrix: csr_array, up: csr_array) -> None:
        self.size = matrix.shape[0]
        entries = matrix.tocoo()
        self.matrix = _Rows.of(matrix)
        self.up = _Rows.of(-up)
        self.down = _Rows.of(-up.T)
        self.inverse = (1 / matrix.diagonal()).astype(np.float32)
        # Slabs as wide as the band touch their two neighbours alone.
        band = int(abs(entries.row - entries.col).max())
        self.slabs = chunks(self.size, max(band, 1024))

    def _apply(
        self, rows: _Rows, b: np.ndarray, x: np.ndarray, keep: bool, out: np.ndarray
    ) -> None:
        def combine(s: slice) -> None:
            _combine(rows, s.start, s.stop, 1, b, x, self.inverse[:0], keep, out)

        parallel_map(combine, chunks(len(out), _ROWS))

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
        levels, coarsest = _coarsen(self.matrix)
        self.levels: list[Level] = [_Sparse(*level) for level in levels]
        self.coarsest = pseudo_inverse(coarsest)
        entries = sum(level.nnz + 2 * up.nnz for level, up in levels)
        self.nbytes = 12 * self.matrix.nnz + 8 * entries

    def solve(self, loads: np.ndarray, watched: list[np.ndarray]) -> np.ndarray:
        """Solve for up to sixteen loads as :meth:`.system.DirectSolver.solve` does."""
        solver = Multigrid(self.levels, self.coarsest)
        n = loads.shape[1]
        left, x = loads[self.order], np.zeros((len(self.order), n))
        rank = np.zeros(len(loads), np.int64)
        rank[self.order] = np.arange(len(x))
        watched = [rank[rows[:: 1 + len(rows) // _WATCHED]] for rows in watched]
        for count in range(_MOST_STEPS):
            solver.loads[:, :n] = left - left.mean(0)
            step = solver.solve(_TOLERANCES[count > 0])[:, :n].astype(float)
            x += step
            if max(relative_change(step[rows], x[rows]) for rows in watched) < _SETTLED:
                return x[rank]
            left -= self.matrix @ step
        raise ArithmeticError("Refinement does not converge.")
