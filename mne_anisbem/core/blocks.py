"""A symmetric matrix as a sum of dense blocks."""

from typing import NamedTuple

import numpy as np

from .dense import symmetric_product
from .jit import kernel
from .threads import pieces, run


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


@kernel
def _subtract_small(
    starts: np.ndarray,
    unknowns: np.ndarray,
    offsets: np.ndarray,
    entries: np.ndarray,
    x: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """Do out -= K x in the rows first to last."""
    for b in range(len(starts) - 1):
        own = unknowns[starts[b] : starts[b + 1]]
        for i in range(len(own)):
            if not first <= own[i] < last:
                continue
            target = out[own[i]]
            for j in range(len(own)):
                if own[j] >= 0:
                    entry, source = entries[offsets[b] + i * len(own) + j], x[own[j]]
                    for k in range(len(target)):
                        target[k] -= entry * source[k]


def subtract_action(
    small: SmallBlocks, large: list[LargeBlock], x: np.ndarray, out: np.ndarray
) -> None:
    """Do out -= K x.

    No block answers to a constant potential. Large blocks are held to that, since
    their rounding would act as a leak to ground.
    """
    size = max(len(x) // 8, 4096)
    run(
        lambda s: _subtract_small(*small, x, s.start, s.stop, out), pieces(len(x), size)
    )
    for unknowns, n_currents, matrix in large:
        own = x[unknowns]
        own[n_currents:] -= own[n_currents:].mean(0)
        action = symmetric_product(matrix, own.astype(np.float32)).astype(float)
        action[n_currents:] -= action[n_currents:].mean(0)
        out[unknowns] -= action
