"""The coarser levels of a sparse matrix, by smoothed aggregation.

Unknowns that are strongly coupled form aggregates, each of which is one unknown of the
next level. The way up is constant on each aggregate, smoothed by one step of Jacobi.
"""

import numpy as np
from scipy.sparse import csr_array, diags

from ..._base.jit import kernel

_STRONG = 0.03  # so that no aggregate reaches across the skull
_DAMPING = 4 / 3  # over a row's absolute sum, which bounds the spectrum
_COARSEST = 600  # unknowns that are solved for directly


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


def _way_up(matrix: csr_array) -> csr_array:
    """Return the interpolation from the aggregates. It keeps a constant as it is."""
    n, sizes = matrix.shape[0], abs(matrix)
    rows, roots = np.arange(n).repeat(np.diff(sizes.indptr)), matrix.diagonal() ** 0.5
    strengths = sizes.data / (roots[rows] * roots[sizes.indices])
    strengths[rows == sizes.indices] = 0
    labels = np.full(n, -1, np.int32)
    _aggregate(sizes.indptr, sizes.indices, strengths, labels)
    flat = csr_array((np.ones(n), labels, np.arange(n + 1, dtype=np.int32)))
    return csr_array(flat - diags(_DAMPING / sizes.sum(1)) @ (matrix @ flat))


def coarsen(matrix: csr_array) -> tuple[list[tuple[csr_array, csr_array]], np.ndarray]:
    """Return each level's matrix with the way up to it, and the coarsest matrix.

    The matrix is that of a connected mesh, so each level has at most half the unknowns
    of the one before.
    """
    levels = list[tuple[csr_array, csr_array]]()
    while not levels or matrix.shape[0] > _COARSEST:
        up = _way_up(matrix)
        levels.append((matrix, up))
        matrix = csr_array(up.T) @ (matrix @ up)
    # A lone unknown is the constant, and its entry is rounding alone.
    return levels, matrix.toarray() * (matrix.shape[0] > 1)
