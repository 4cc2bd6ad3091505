"""The order of elimination: a tree over the blocks.

Small blocks are bisected by position, and large ones join one by one at the top.
An unknown is eliminated at the first node that holds every block that touches it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from .jit import kernel
from .threads import run, stream

Value = TypeVar("Value")

_LEAF = 1200  # rows of the blocks in a leaf: 120 cells
_BINS = 1024
_SUBTREES = 16  # at least this many go to the threads whole
_NONE = np.zeros(0, np.int64)
# The axes and face diagonals. Faces of a body-centred lattice lie across the latter.
_DIRECTIONS = np.array(
    [
        [1, 0, 0, 1, 1, 1, 1, 0, 0],
        [0, 1, 0, 1, -1, 0, 0, 1, 1],
        [0, 0, 1, 0, 0, 1, -1, 1, -1],
    ]
)


@dataclass
class Node:
    """One step of the elimination."""

    children: list[int]
    small: np.ndarray = field(default_factory=lambda: _NONE)  # the blocks it adds
    large: int = -1
    # Currents come first among the pivots. Both lists are in order of elimination.
    pivots: np.ndarray = field(default_factory=lambda: _NONE)
    border: np.ndarray = field(default_factory=lambda: _NONE)
    n_negative: int = 0
    places: np.ndarray = field(default_factory=lambda: _NONE)  # of border, in parent

    @property
    def size(self) -> int:
        """The number of unknowns in the node's front."""
        return len(self.pivots) + len(self.border)


@kernel
def _best_cut(
    blocks: np.ndarray,
    bins: np.ndarray,
    starts: np.ndarray,
    unknowns: np.ndarray,
    n_unknowns: int,
) -> tuple[int, int]:
    """Find the direction and bin that part the blocks evenly with few unknowns cut.

    ``bins`` places each block along each direction. The direction is -1 if no cut
    leaves a tenth of the blocks on either side.
    """
    n_directions, n_seen = bins.shape[1], 0
    slot = np.zeros(n_unknowns, np.int32)
    span = np.empty((n_unknowns + 1, 2, n_directions), np.int16)
    counts = np.zeros((n_directions, _BINS + 1, 2), np.int64)
    for i, b in enumerate(blocks):
        for d in range(n_directions):
            counts[d, bins[i, d], 0] += 1
        for u in unknowns[starts[b] : starts[b + 1]]:
            if u >= 0 and slot[u] == 0:
                slot[u] = n_seen = n_seen + 1
                for d in range(n_directions):
                    span[n_seen, 0, d] = span[n_seen, 1, d] = bins[i, d]
            elif u >= 0:
                for d in range(n_directions):
                    span[slot[u], 0, d] = min(span[slot[u], 0, d], bins[i, d])
                    span[slot[u], 1, d] = max(span[slot[u], 1, d], bins[i, d])
    best, choice = np.inf, (-1, 0)
    for d in range(n_directions):
        for s in range(1, n_seen + 1):
            counts[d, span[s, 0, d], 1] += 1
            counts[d, span[s, 1, d], 1] -= 1
        left = cut = 0
        for at in range(_BINS):
            left, cut = left + counts[d, at, 0], cut + counts[d, at, 1]
            balance = left * (len(blocks) - left) / len(blocks) ** 2
            if balance >= 0.09 and cut + 1 < best * balance:
                best, choice = (cut + 1) / balance, (d, at)
    return choice


def _bisect(
    starts: np.ndarray, unknowns: np.ndarray, centres: np.ndarray, n: int
) -> list[Node]:
    """Build the tree over the small blocks, children before parents."""
    heights, sizes = centres @ _DIRECTIONS, np.diff(starts)

    def split(blocks: np.ndarray) -> list[np.ndarray]:
        if len(blocks) == 1 or sizes[blocks].sum() <= _LEAF:
            return []
        height = heights[blocks]
        height -= height.min(0)
        bins = (height * ((_BINS - 1) / (height.max() or 1))).astype(np.int16)
        d, at = _best_cut(blocks, bins, starts, unknowns, n)
        left = bins[:, d] <= at if d >= 0 else np.arange(len(blocks)) % 2 == 0
        return [blocks[left], blocks[~left]]

    nodes: list[Node] = []

    def grow(blocks: np.ndarray) -> int:
        halves = split(blocks)
        children = [grow(half) for half in halves]
        nodes.append(Node(children, _NONE if halves else blocks))
        return len(nodes) - 1

    grow(np.arange(len(centres)))
    return nodes


def build_tree(
    starts: np.ndarray,
    unknowns: np.ndarray,
    centres: np.ndarray,
    large: list[np.ndarray],
    negative: np.ndarray,
    held: np.ndarray,
) -> list[Node]:
    """Plan the elimination. The root is the last node.

    ``starts``, ``unknowns`` and ``centres`` describe the small blocks, and ``large``
    lists the unknowns of each large one. ``negative`` marks the currents among
    all unknowns. Those listed in ``held`` wait for the root.
    """
    n = len(negative)
    nodes = _bisect(starts, unknowns, centres, n)
    for k in range(len(large)):
        nodes.append(Node([len(nodes) - 1], large=k))

    home = np.empty(len(centres), np.int64)
    for i, node in enumerate(nodes):
        home[node.small] = i
    used = unknowns >= 0
    touched, toucher = unknowns[used], np.repeat(home, np.diff(starts))[used]
    last = np.full(n, -1)
    np.maximum.at(last, touched, toucher)
    first = np.full(n, len(nodes))
    np.minimum.at(first, touched, toucher)
    for i, own in enumerate(large, len(nodes) - len(large)):
        last[own], first[own] = i, np.minimum(first[own], i)
    last[held] = len(nodes) - 1
    by_node = np.argsort(toucher, kind="stable")
    added = np.split(
        touched[by_node], np.searchsorted(toucher[by_node], range(1, len(nodes)))
    )

    where = _common_ancestors(nodes, first, last)
    order = np.lexsort((~negative, where))
    rank = np.argsort(order)
    ends = np.searchsorted(where[order], np.arange(len(nodes)), side="right")
    for node, own, end in zip(nodes, added, ends, strict=True):
        borders = [rank[nodes[child].border] for child in node.children]
        own = large[node.large] if node.large >= 0 else own
        front = np.unique(np.concatenate([rank[own], *borders]))
        node.pivots, node.border = order[front[front < end]], order[front[front >= end]]
        node.n_negative = int(negative[node.pivots].sum())
        for child, border in zip(node.children, borders, strict=True):
            nodes[child].places = np.searchsorted(front, border)
    return nodes


def _lowest(nodes: list[Node]) -> np.ndarray:
    """Return the first node of each node's subtree, which runs from there to it."""
    lowest = np.arange(len(nodes))
    for i, node in enumerate(nodes):
        if node.children:
            lowest[i] = lowest[node.children[0]]
    return lowest


def _common_ancestors(
    nodes: list[Node], first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Climb from each ``last`` until the subtree holds ``first`` too."""
    lowest, parent = _lowest(nodes), np.zeros(len(nodes), np.int64)
    for i, node in enumerate(nodes):
        parent[node.children] = i
    where = last.copy()
    while (climbing := (where >= 0) & (lowest[where] > first)).any():
        where[climbing] = parent[where[climbing]]
    return where


def schedule(nodes: list[Node]) -> list[range]:
    """Cut the tree into whole subtrees and, above them, single nodes; in order."""
    lowest, groups, i = _lowest(nodes), [], len(nodes) - 1
    while i >= 0:
        whole = i - lowest[i] < len(nodes) / _SUBTREES
        groups.append(range(lowest[i] if whole else i, i + 1))
        i = groups[-1].start - 1
    return groups[::-1]


def upwards(nodes: list[Node], visit: Callable[[int, list[Value]], Value]) -> None:
    """Visit children before parents, handing each node what its children returned."""
    results: dict[int, Value] = {}

    def climb(group: range) -> None:
        for i in group:
            results[i] = visit(i, [results.pop(child) for child in nodes[i].children])

    groups = schedule(nodes)
    subtrees = [g for g in groups if not nodes[g.start].children]
    done = stream(climb, subtrees)
    for group in groups:  # nodes at the top spread their own work over the threads
        if nodes[group.start].children:
            climb(group)
        else:
            next(done)


def downwards(nodes: list[Node], visit: Callable[[int], None]) -> None:
    """Visit parents before children."""

    def descend(group: range) -> None:
        for i in reversed(group):
            visit(i)

    groups = schedule(nodes)[::-1]
    for group in groups:
        if nodes[group.start].children:
            descend(group)
    run(descend, [g for g in groups if not nodes[g.start].children])


def peak_entries(nodes: list[Node]) -> float:
    """Count the most numbers that the factor and the waiting squares hold at once."""
    groups = schedule(nodes)
    subtrees = [g for g in groups if not nodes[g.start].children]
    order = [i for g in subtrees for i in g]
    order += [g.start for g in groups if nodes[g.start].children]
    held = peak = 0.0
    for i in order:
        held += len(nodes[i].pivots) * nodes[i].size + len(nodes[i].border) ** 2
        peak = max(peak, held)
        held -= sum(len(nodes[child].border) ** 2 for child in nodes[i].children)
    return peak
