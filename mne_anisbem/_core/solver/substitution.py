"""Solving with a factor R^T J R, in which J is -1 for currents and else 1."""

from typing import NamedTuple

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import check_cancelled
from .blas import Library, gemm, library, matrix, trsm
from .blocks import LargeBlock
from .dense import add_product, solve_triangular
from .elimination import panel_of
from .tree import Tree

_ENTRIES = 1 << 25  # of the factor, in a piece of work


class Front(NamedTuple):
    """The rows of R for pivots that were eliminated outside the tree."""

    pivots: np.ndarray
    border: np.ndarray
    n_negative: int
    panel: np.ndarray

    def forward(self, own: np.ndarray, rest: np.ndarray) -> None:
        """Pass the loads on the pivots on to the border, in place."""
        n = len(own)
        solve_triangular(self.panel[:, :n], own, transpose=True)
        add_product(rest, -1, self.panel[:, n:], own, transpose=True)
        own[: self.n_negative] *= -1

    def backward(self, own: np.ndarray, rest: np.ndarray) -> None:
        """Turn what ``forward`` left into the pivots' values, given the border's."""
        n = len(own)
        add_product(own, -1, self.panel[:, n:], rest)
        solve_triangular(self.panel[:, :n], own)


@kernel
def _sweep(
    lib: Library,
    tree: Tree,
    factor: np.ndarray,
    nodes: np.ndarray,
    forward: bool,
    x: np.ndarray,
    work: np.ndarray,
) -> None:
    """Take the forward or the backward step of :class:`Front` at each of the nodes."""
    for i in nodes:
        panel = panel_of(tree, factor, i)
        front = tree.unknowns[tree.starts[i] : tree.starts[i + 1]]
        n, loaded = len(panel), not forward
        for j in range(len(front)):
            if j == n and not loaded:
                break
            source, target = x[front[j]], work[j]
            for k in range(len(target)):
                target[k] = source[k]
                loaded |= source[k] != 0
        if n == 0 or not loaded:  # electrodes leave most of the tree unloaded
            continue
        own, rest = matrix(work[:n]), matrix(work[n : len(front)])
        r, side = matrix(panel[:, :n]), matrix(panel[:, n:])
        if forward:
            trsm(lib, own, np.int64(1), r, forward)
            gemm(lib, rest, np.int64(-1), side, own, forward)
        else:
            gemm(lib, own, np.int64(-1), side, rest, forward)
            trsm(lib, own, np.int64(1), r, forward)
        for j in range(len(front) if forward else n):
            source, target = work[j], x[front[j]]
            negative = forward and j < tree.n_negative[i]
            for k in range(len(target)):
                target[k] = -source[k] if negative else source[k]


def substitute(tree: Tree, factor: np.ndarray, x: np.ndarray) -> None:
    """Turn the loads x, of the factor's precision, into the solution."""
    lib = library(x.itemsize)
    work = np.empty((np.diff(tree.starts).max(), x.shape[1]), x.dtype)
    breaks = np.flatnonzero(np.diff(tree.offsets[:-1] // _ENTRIES)) + 1
    parts = np.split(np.arange(len(tree.children)), breaks)
    for nodes, forward in [(p, True) for p in parts] + [
        (p[::-1].copy(), False) for p in parts[::-1]
    ]:
        check_cancelled()
        _sweep(lib, tree, factor, nodes, forward, x, work)


class Condensed(NamedTuple):
    """A large domain's block, and the fronts that were eliminated from it."""

    block: LargeBlock
    currents: Front | None  # kept only where they are wanted
    interior: Front | None  # the potentials that no other block touches
