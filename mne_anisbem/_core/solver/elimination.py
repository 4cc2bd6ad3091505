"""The factorisation: dense fronts merged up the tree, eq. (10).

A front is held as a *panel*, the rows of its pivots, and the *square* of its border.
"""

from collections.abc import Callable

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map, stream
from .blas import Library, gemm, library, matrix, potrf, syrk, trsm
from .blocks import LargeBlock, SmallBlocks
from .dense import eliminate
from .tree import Tree

_ROWS = 512  # rows of a front in a chunk


@kernel
def panel_of(tree: Tree, factor: np.ndarray, i: int) -> np.ndarray:
    """View the panel of node i within the factor."""
    size = tree.starts[i + 1] - tree.starts[i]
    return factor[tree.offsets[i] : tree.offsets[i + 1]].reshape(tree.n_pivots[i], size)


@kernel
def _clear(
    panel: np.ndarray, square: np.ndarray, first: int, last: int, floor: float
) -> None:
    """Fill the rows first to last of a front; in the square, the upper triangle."""
    for i in range(first, last):
        k = i - len(panel)
        target = panel[i] if k < 0 else square[k, k:]
        for j in range(len(target)):
            target[j] = floor


@kernel
def _add_small(
    tree: Tree,
    small: SmallBlocks,
    i: int,
    place: np.ndarray,
    panel: np.ndarray,
    square: np.ndarray,
) -> None:
    """Add the small blocks of node i to its front, and note each unknown's place."""
    n = len(panel)
    for j in range(tree.starts[i], tree.starts[i + 1]):
        place[tree.unknowns[j]] = j - tree.starts[i]
    for b in tree.small[tree.small_starts[i] : tree.small_starts[i + 1]]:
        rows = small.unknowns[small.starts[b] : small.starts[b + 1]]
        for j in range(len(rows)):
            for k in range(len(rows)):
                if rows[j] < 0 or rows[k] < 0 or place[rows[k]] < place[rows[j]]:
                    continue
                p, q = place[rows[j]], place[rows[k]]
                entry = small.entries[small.offsets[b] + j * len(rows) + k]
                if p < n:
                    panel[p, q] += entry
                else:
                    square[p - n, q - n] += entry


@kernel
def _add_upper(
    upper: np.ndarray,
    places: np.ndarray,
    first: int,
    last: int,
    panel: np.ndarray,
    square: np.ndarray,
) -> None:
    """Add the rows first to last of an upper triangle to a front.

    Every pair of places occurs once, so chunks do not write to the same entry.
    """
    n = len(panel)
    for i in range(first, last):
        p, source = places[i], upper[i]
        target, shift = (panel[p], 0) if p < n else (square[p - n], n)
        for j in range(np.uint64(i), np.uint64(len(places))):
            q = places[j]
            if q >= p:
                target[np.uint64(q - shift)] += source[j]
            elif q < n:
                panel[q, p] += source[j]
            else:
                square[q - n, p - n] += source[j]


@kernel
def _eliminate(
    lib: Library, panel: np.ndarray, square: np.ndarray, n_negative: int
) -> None:
    """Do what :func:`.dense.eliminate` does, for a front too small to share out."""
    n = len(panel)
    for first, last, sign in ((np.int64(0), n_negative, -1), (n_negative, n, 1)):
        if first == last:
            continue
        rows, below = panel[first:last], panel[last:]
        r = matrix(rows[:, first:last])
        later = matrix(rows[:, last:n])
        border = matrix(rows[:, n:])
        potrf(lib, r, sign)
        trsm(lib, matrix(rows[:, last:]), sign, r, True)
        syrk(lib, matrix(below[:, last:n]), -sign, later)
        gemm(lib, matrix(below[:, n:]), -sign, later, border, True)
        syrk(lib, matrix(square), -sign, border)


@kernel
def _factor_subtree(
    lib: Library,
    tree: Tree,
    small: SmallBlocks,
    factor: np.ndarray,
    floor: float,
    first: int,
    place: np.ndarray,
    work: np.ndarray,
    at: np.ndarray,
) -> None:
    """Factor the nodes from ``first`` on. Their squares begin at ``at`` in ``work``."""
    for i in range(first, first + len(at)):
        panel = panel_of(tree, factor, i)
        size, n = panel.shape[1], panel.shape[1] - len(panel)
        square = work[at[i - first] : at[i - first] + n * n].reshape(n, n)
        _clear(panel, square, np.int64(0), size, floor)
        _add_small(tree, small, i, place, panel, square)
        for child in tree.children[i]:
            if child >= 0:
                border = tree.starts[child] + tree.n_pivots[child]
                places = tree.places[border : tree.starts[child + 1]]
                m, start = len(places), at[child - first]
                upper = work[start : start + m * m].reshape(m, m)
                _add_upper(upper, places, np.int64(0), m, panel, square)
        _eliminate(lib, panel, square, tree.n_negative[i])


class _Factoring:
    """The state of a factorisation: the factor, and the squares that wait."""

    def __init__(self, tree: Tree, small: SmallBlocks, dtype: type) -> None:
        self.tree, self.small = tree, small
        self.n_border = tree.n_border
        self.factor: np.ndarray = np.empty(tree.offsets[-1], dtype)
        self.squares: dict[int, np.ndarray] = {}
        self.n_unknowns = tree.unknowns.max() + 1
        # Fill decays exponentially along thin layers. A floor far below rounding keeps
        # it from reaching subnormal numbers, on which some processors crawl.
        self.floor = 1e-16 * small.entries[-1] if dtype is np.float32 else 0.0

    def subtree(self, nodes: range) -> None:
        """Factor a whole subtree on this thread."""
        first, dtype = nodes.start, self.factor.dtype
        sizes = (self.n_border[nodes] ** 2).tolist()
        children = (self.tree.children[nodes] - first).tolist()
        at = [0] * len(nodes)
        for i, (left, right) in reversed(list(enumerate(children))):
            if left >= 0:  # children are stacked above their parent
                at[left] = at[i] + sizes[i]
                at[right] = at[left] + sizes[left]
        work = np.empty(np.add(at, sizes).max(), dtype)
        place = np.empty(self.n_unknowns, np.int64)
        system = library(dtype.itemsize), self.tree, self.small, self.factor, self.floor
        _factor_subtree(*system, first, place, work, np.array(at))
        n = self.n_border[nodes[-1]]
        self.squares[nodes[-1]] = work[: n * n].reshape(n, n).copy()

    def node(self, i: int, large: list[LargeBlock]) -> None:
        """Factor one front, with all threads."""
        tree = self.tree
        panel = panel_of(self.tree, self.factor, i)
        square = np.empty((self.n_border[i],) * 2, panel.dtype)
        parallel_map(
            lambda s: _clear(panel, square, s.start, s.stop, self.floor),
            chunks(panel.shape[1], _ROWS),
        )
        place = np.empty(self.n_unknowns, np.int64)
        _add_small(tree, self.small, i, place, panel, square)

        def add(upper: np.ndarray, places: np.ndarray) -> None:
            parallel_map(
                lambda s: _add_upper(upper, places, s.start, s.stop, panel, square),
                chunks(len(upper), _ROWS),
            )

        for child in tree.children[i][tree.children[i] >= 0]:
            end = tree.starts[child + 1]
            add(self.squares.pop(child), tree.places[end - self.n_border[child] : end])
        if tree.large[i] >= 0:
            add(large[tree.large[i]].matrix, place[large[tree.large[i]].unknowns])
        eliminate(panel, square, tree.n_negative[i])
        self.squares[i] = square


def factor_tree(
    tree: Tree,
    small: SmallBlocks,
    large: list[LargeBlock],
    dtype: type,
    advance: Callable[[float], object],
) -> np.ndarray:
    """Return the panels, one after the other. ``advance`` is told of the work done."""
    state = _Factoring(tree, small, dtype)
    subtrees, top = tree.schedule()
    work = tree.operations
    for nodes, _ in zip(subtrees, stream(state.subtree, subtrees), strict=True):
        advance(work[nodes].sum())
    for i in top:
        state.node(i, large)
        advance(work[i])
    return state.factor
