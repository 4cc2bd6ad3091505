"""The direct solver: dense fronts merged up the tree, eq. (10)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import LargeBlock, SmallBlocks
from .dense import eliminate, solve_triangular, subtract_product
from .jit import kernel
from .threads import pieces, run
from .tree import Node, downwards, upwards

_ROWS = 512  # rows of a front in a piece of work


class Front(NamedTuple):
    """The rows of R that belong to some pivots."""

    pivots: np.ndarray
    border: np.ndarray
    n_negative: int
    panel: np.ndarray

    def forward(self, own: np.ndarray, rest: np.ndarray) -> None:
        """Pass the loads on the pivots on to the border, in place."""
        n = len(own)
        solve_triangular(self.panel[:, :n], own, transpose=True)
        subtract_product(rest, self.panel[:, n:], own, transpose=True)
        own[: self.n_negative] *= -1

    def backward(self, own: np.ndarray, rest: np.ndarray) -> None:
        """Turn what ``forward`` left into the pivots' values, given the border's."""
        n = len(own)
        subtract_product(own, self.panel[:, n:], rest)
        solve_triangular(self.panel[:, :n], own)


def operations(n_pivots: float, n_border: float) -> float:
    """Count the floating-point operations of one elimination."""
    return n_pivots**3 / 3 + n_pivots**2 * n_border + n_pivots * n_border**2


@kernel
def _add_small(
    starts: np.ndarray,
    unknowns: np.ndarray,
    offsets: np.ndarray,
    entries: np.ndarray,
    blocks: np.ndarray,
    place: np.ndarray,
    panel: np.ndarray,
    rest: np.ndarray,
) -> None:
    """Add small blocks to a front, in which unknown u is number place[u]."""
    n = len(panel)
    for b in blocks:
        own = unknowns[starts[b] : starts[b + 1]]
        for i in range(len(own)):
            for j in range(len(own)):
                if own[i] < 0 or own[j] < 0 or place[own[j]] < place[own[i]]:
                    continue
                p, q = place[own[i]], place[own[j]]
                if p < n:
                    panel[p, q] += entries[offsets[b] + i * len(own) + j]
                else:
                    rest[p - n, q - n] += entries[offsets[b] + i * len(own) + j]


@kernel
def _add_square(
    square: np.ndarray,
    places: np.ndarray,
    first: int,
    last: int,
    panel: np.ndarray,
    rest: np.ndarray,
) -> None:
    """Add the rows first to last of an upper triangle to a front.

    Every pair of places occurs once, so pieces do not write to the same entry.
    """
    n = len(panel)
    for i in range(first, last):
        p, source = places[i], square[i]
        target, shift = (panel[p], 0) if p < n else (rest[p - n], n)
        for j in range(np.uint64(i), np.uint64(len(places))):
            q = places[j]
            if q >= p:
                target[np.uint64(q - shift)] += source[j]
            elif q < n:
                panel[q, p] += source[j]
            else:
                rest[q - n, p - n] += source[j]


def count_panels(nodes: list[Node]) -> int:
    """Count the numbers in the factor."""
    return sum(len(node.pivots) * node.size for node in nodes)


def cut_panels(nodes: list[Node], storage: np.ndarray) -> list[np.ndarray]:
    """View a flat array as the panels of the nodes, one after the other."""
    ends = np.cumsum([len(node.pivots) * node.size for node in nodes])
    parts = zip(np.split(storage, ends[:-1]), nodes, strict=True)
    return [part.reshape(len(node.pivots), node.size) for part, node in parts]


def factor(
    nodes: list[Node],
    small: SmallBlocks,
    large: list[LargeBlock],
    dtype: type,
    advance: Callable[[float], object],
) -> list[np.ndarray]:
    """Return each node's panel. ``advance`` is told the operations as they are done."""
    panels = cut_panels(nodes, np.empty(count_panels(nodes), dtype))
    n_unknowns = 1 + max(node.pivots.max(initial=0) for node in nodes)
    # Fill decays exponentially along thin layers. A floor far below rounding keeps
    # it from reaching subnormal numbers, on which some processors crawl.
    floor = 1e-14 * abs(small.entries[-1])

    def visit(i: int, squares: list[np.ndarray]) -> np.ndarray:
        node, panel = nodes[i], panels[i]
        rest = np.empty((len(node.border),) * 2, dtype)
        parts = [panel[rows] for rows in pieces(len(panel), _ROWS)]
        parts += [rest[rows, rows.start :] for rows in pieces(len(rest), _ROWS)]
        run(lambda part: part.fill(floor), parts)
        for child in node.children:
            _add(squares.pop(0), nodes[child].places, panel, rest)
        if len(node.small) or node.large >= 0:
            place = np.empty(n_unknowns, np.int64)
            place[np.concatenate([node.pivots, node.border])] = np.arange(node.size)
            _add_small(*small, node.small, place, panel, rest)
            if node.large >= 0:
                block = large[node.large]
                _add(block.matrix, place[block.unknowns], panel, rest)
        eliminate(panel, rest, node.n_negative)
        advance(operations(len(panel), len(rest)))
        return rest

    upwards(nodes, visit)
    return panels


def _add(
    square: np.ndarray, places: np.ndarray, panel: np.ndarray, rest: np.ndarray
) -> None:
    run(
        lambda rows: _add_square(square, places, rows.start, rows.stop, panel, rest),
        pieces(len(square), _ROWS),
    )


def substitute(nodes: list[Node], panels: list[np.ndarray], x: np.ndarray) -> None:
    """Turn the loads x, of the panels' precision, into the solution."""
    fronts = [
        Front(node.pivots, node.border, node.n_negative, panel)
        for node, panel in zip(nodes, panels, strict=True)
    ]

    def forward(i: int, passed: list[np.ndarray | None]) -> np.ndarray | None:
        node, n = nodes[i], len(nodes[i].pivots)
        own = x[node.pivots]
        if all(loads is None for loads in passed) and not own.any():
            return None  # electrodes leave most of the tree unloaded
        front = np.zeros((node.size, x.shape[1]), x.dtype)
        front[:n] = own
        for child, loads in zip(node.children, passed, strict=True):
            if loads is not None:
                front[nodes[child].places] += loads
        fronts[i].forward(front[:n], front[n:])
        x[node.pivots] = front[:n]
        return front[n:]

    def backward(i: int) -> None:
        own = x[nodes[i].pivots]
        fronts[i].backward(own, x[nodes[i].border])
        x[nodes[i].pivots] = own

    upwards(nodes, forward)
    downwards(nodes, backward)
