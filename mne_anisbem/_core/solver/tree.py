"""The order of elimination: a tree over the blocks.

Small blocks are bisected by position, and large ones join one by one at the top.
An unknown is eliminated at the first node that holds every block that touches it.
"""

from typing import Any, NamedTuple

import numpy as np

from .dissection import bisect

_SUBTREES = 8  # a subtree with at most this fraction of the work goes to one thread,
_MOST_OPERATIONS = 2e10  # if it is also short


def operations(n_pivots: Any, n_border: Any) -> Any:
    """Count the floating-point operations of eliminations."""
    p, b = 1.0 * n_pivots, 1.0 * n_border
    return p**3 / 3 + p**2 * b + p * b**2


class Tree(NamedTuple):
    """Nodes numbered so that each subtree is a range that ends with its root.

    A node's *front* lists its pivots, currents first, and then its border: the
    unknowns that it passes on. Both are in the order of elimination.
    """

    children: np.ndarray  # (n_nodes, 2), with -1 for none
    n_pivots: np.ndarray
    n_negative: np.ndarray
    starts: np.ndarray  # node i has the front unknowns[starts[i] : starts[i + 1]]
    unknowns: np.ndarray
    places: np.ndarray  # beside each unknown of a border, its place in the parent
    small_starts: np.ndarray  # likewise, the small blocks that each node adds
    small: np.ndarray
    large: np.ndarray  # the large block that it adds, or -1
    offsets: np.ndarray  # where its panel begins in the factor

    @property
    def n_border(self) -> np.ndarray:
        """The length of each border."""
        return np.diff(self.starts) - self.n_pivots

    @property
    def operations(self) -> np.ndarray:
        """The work at each node."""
        return operations(self.n_pivots, self.n_border)

    def schedule(self) -> tuple[list[range], list[int]]:
        """Cut the tree into whole subtrees, and the single nodes above them."""
        lowest = _lowest(self.children)
        work = np.r_[0, np.cumsum(self.operations)]
        limit = min(work[-1] / _SUBTREES, _MOST_OPERATIONS)
        subtrees, top = [], []
        i = len(lowest) - 1
        while i >= 0:
            if self.large[i] < 0 and work[i + 1] - work[lowest[i]] <= limit:
                subtrees.append(range(lowest[i], i + 1))
                i = lowest[i] - 1
            else:
                top.append(i)
                i -= 1
        subtrees.sort(key=lambda nodes: work[nodes.start] - work[nodes.stop])
        return subtrees, top[::-1]

    def peak_entries(self) -> float:
        """Count the most numbers that the factor and the waiting squares hold."""
        subtrees, top = self.schedule()
        squares, panels = np.r_[self.n_border**2.0, 0], np.diff(self.offsets)
        held = sum(panels[nodes].sum() + squares[nodes[-1]] for nodes in subtrees)
        peak = held
        for i in top:
            held += panels[i] + squares[i]
            peak = max(peak, held)
            held -= squares[self.children[i]].sum()
        return float(peak)


def _lowest(children: np.ndarray) -> np.ndarray:
    """Return the first node of each node's subtree."""
    lowest = list(range(len(children)))
    for i, child in enumerate(children[:, 0].tolist()):
        if child >= 0:
            lowest[i] = lowest[child]
    return np.array(lowest)


def _common_ancestors(
    children: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Climb from each ``last`` until the subtree holds ``first`` too."""
    lowest = _lowest(children)
    parent = np.zeros(len(children) + 1, np.int64)
    parent[children] = np.arange(len(children))[:, None]
    where = last.copy()
    while (climbing := lowest[where] > first).any():
        where[climbing] = parent[where[climbing]]
    return where


def _fronts(
    children: np.ndarray, added: list[np.ndarray], ends: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each node's front and its places, with unknowns named by their rank."""
    fronts, places, borders = (list[np.ndarray]() for _ in range(3))
    for pair, new, end in zip(children.tolist(), added, ends, strict=True):
        pair = [child for child in pair if child >= 0]
        front = np.sort(np.concatenate([new, *(borders[child] for child in pair)]))
        front = front[np.concatenate([[True], front[1:] != front[:-1]])[: len(front)]]
        for child in pair:
            n_pivots = len(fronts[child]) - len(borders[child])
            places[child][n_pivots:] = front.searchsorted(borders[child])
        fronts.append(front)
        places.append(np.full(len(front), -1))
        borders.append(front[front.searchsorted(end) :])
    return fronts, places


def elimination_tree(
    starts: np.ndarray,
    unknowns: np.ndarray,
    centres: np.ndarray,
    large: list[np.ndarray],
    negative: np.ndarray,
    held: np.ndarray,
) -> Tree:
    """Plan the elimination.

    ``starts``, ``unknowns`` and ``centres`` describe the small blocks, and ``large``
    lists the unknowns of each large one. ``negative`` marks the currents among
    all unknowns. Those listed in ``held`` wait for the root.
    """
    children, home = bisect(starts, unknowns, centres)
    chain = len(children) + np.arange(len(large))
    children = np.r_[children, np.c_[chain - 1, np.full(len(large), -1)]]
    n = len(children)
    used = unknowns >= 0
    touched = np.concatenate([unknowns[used], *large])
    in_small = home.repeat(np.diff(starts))[used]
    toucher = np.r_[in_small, chain.repeat([len(u) for u in large])]
    first, last = np.full(len(negative), n), np.full(len(negative), -1)
    np.minimum.at(first, touched, toucher)
    np.maximum.at(last, touched, toucher)
    last[held] = n - 1
    where = _common_ancestors(children, first, last)  # -1 if no block touches it

    order = np.lexsort((~negative, where))
    keys = toucher.astype(np.int64) * len(order) + np.argsort(order)[touched]
    node, rank = np.divmod(np.sort(keys), len(order))
    added = np.split(rank, node.searchsorted(np.arange(1, n)))
    ends = where[order].searchsorted(np.arange(n), "right")
    fronts, places = _fronts(children, added, ends)
    sizes = np.array([len(f) for f in fronts])
    n_pivots = np.bincount(where + 1, None, n + 1)[1:]
    return Tree(
        children=children,
        n_pivots=n_pivots,
        n_negative=np.bincount(where[negative] + 1, None, n + 1)[1:],
        starts=np.r_[0, np.cumsum(sizes)],
        unknowns=order[np.concatenate(fronts)],
        places=np.concatenate(places),
        small_starts=np.r_[0, np.cumsum(np.bincount(home, None, n))],
        small=np.argsort(home, kind="stable"),
        large=np.r_[np.full(n - len(large), -1), np.arange(len(large))],
        offsets=np.r_[0, np.cumsum(n_pivots * sizes)],
    )
