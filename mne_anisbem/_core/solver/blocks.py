"""A symmetric matrix as a sum of dense blocks, eq. (6)."""

from typing import NamedTuple

import numpy as np

from ..._base.jit import kernel
from .dense import symmetric_product

_BY_BLAS = 40  # a small block with more rows, none of them ignored, is worth a call


class SmallBlocks(NamedTuple):
    """Many full blocks in double precision, stored one after the other."""

    starts: np.ndarray  # block b acts on unknowns[starts[b] : starts[b + 1]]
    unknowns: np.ndarray  # -1 marks a row and column to ignore
    offsets: np.ndarray  # where each block begins in entries
    entries: np.ndarray


class LargeBlock(NamedTuple):
    """The upper triangle of one block, in single precision."""

    unknowns: np.ndarray  # currents, then potentials
    n_currents: int
    matrix: np.ndarray

    def in_double(self) -> "LargeBlock":
        """Return the block in double precision, with no answer to a constant."""
        full = np.triu(self.matrix).astype(float)
        m = self.n_currents
        full += np.triu(self.matrix, 1).T
        full[:, m:] -= full[:, m:].mean(1, keepdims=True)
        full[m:] -= full[m:].mean(0)
        return self._replace(matrix=full)


@kernel
def _subtract_small(small: SmallBlocks, x: np.ndarray, out: np.ndarray) -> None:
    for b in range(len(small.starts) - 1):
        rows = small.unknowns[small.starts[b] : small.starts[b + 1]]
        for i in range(len(rows) if len(rows) <= _BY_BLAS else 0):
            for j in range(len(rows)):
                if rows[i] >= 0 and rows[j] >= 0:
                    entry = small.entries[small.offsets[b] + i * len(rows) + j]
                    p, q = np.uint64(rows[i]), np.uint64(rows[j])
                    for k in range(x.shape[1]):
                        out[p, k] -= entry * x[q, k]


def subtract_action(
    small: SmallBlocks, large: list[LargeBlock], x: np.ndarray, out: np.ndarray
) -> None:
    """Do out -= K x.

    No block answers to a constant potential. Large blocks are held to that, since
    their rounding would act as a leak to ground.
    """
    _subtract_small(small, x, out)
    for b in np.flatnonzero(np.diff(small.starts) > _BY_BLAS).tolist():
        rows = small.unknowns[small.starts[b] : small.starts[b + 1]]
        block = small.entries[small.offsets[b] : small.offsets[b + 1]]
        out[rows] -= block.reshape(len(rows), -1) @ x[rows].astype(float)
    for unknowns, n_currents, matrix in large:
        values = x[unknowns].astype(float)
        values[n_currents:] -= values[n_currents:].mean(0)
        action = symmetric_product(matrix, values.astype(np.float32)).astype(float)
        action[n_currents:] -= action[n_currents:].mean(0)
        out[unknowns] -= action
