"""The equations on a grid of voxels, and on coarser copies of it for multigrid."""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.lanes import WIDTH, load, spread, store, zeros
from ..solver.multigrid import Level, Multigrid, pseudo_inverse
from .trilinear_element import CORNERS, STENCILS

_SLAB = 6  # planes in a chunk
_COARSEST = 700  # nodes that are solved for directly
_INVERSE = 27  # after a node's 27 weights comes the inverse of its own


class Nodes(NamedTuple):
    """The nodes in use, stored column by column along the last axis.

    Node (i, j, k) is number base[i + 1, j + 1] + k, for k from first to last. Any other
    k on the grid gives a number in range, and is read only with the weight zero.
    """

    base: np.ndarray
    first: np.ndarray
    last: np.ndarray


def _number(conducts: np.ndarray) -> tuple[Nodes, int]:
    depth = conducts.shape[2]
    filled = conducts.any(2)
    low = np.pad(np.where(filled, conducts.argmax(2), depth), 2, constant_values=depth)
    high = np.pad(np.where(filled, depth + 1 - conducts[..., ::-1].argmax(2), 0), 2)
    around = list(product((slice(0, -1), slice(1, None)), repeat=2))
    first = np.min([low[shift] for shift in around], 0).astype(np.int64)
    last = np.max([high[shift] for shift in around], 0).astype(np.int64)
    counts = np.maximum(last - first, 0)
    margin = depth + 2
    starts = margin + counts.cumsum().reshape(counts.shape) - counts
    return Nodes(starts - first, first, last), int(counts.sum()) + 2 * margin


@kernel
def _assemble(
    nodes: Nodes, start: int, stop: int, sigma: np.ndarray, rows: np.ndarray
) -> None:
    nx, ny, nz = sigma.shape[:3]
    table = STENCILS.copy()
    row = np.empty(2 * WIDTH, np.float32)
    for i in range(start, stop):
        for j in range(ny + 1):
            for k in range(nodes.first[i + 1, j + 1], nodes.last[i + 1, j + 1]):
                low = high = spread(0)
                for a in range(8):
                    x, y, z = i - (a >> 2), j - (a >> 1 & 1), k - (a & 1)
                    if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                        for c in range(6):
                            value, at = spread(sigma[x, y, z, c]), (6 * a + c) * 32
                            low = low + value * load(table, at)
                            high = high + value * load(table, at + WIDTH)
                store(row, 0, low)
                store(row, WIDTH, high)
                row[_INVERSE] = 1 / row[13] if row[13] > 0 else 0
                for m in range(_INVERSE + 1):
                    rows[nodes.base[i + 1, j + 1] + k, m] = row[m]


@kernel
def _pass(
    nodes: Nodes,
    start: int,
    stop: int,
    rows: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    step: int,
) -> None:
    """Relax x in the direction ``step`` or, if that is 0, write b - K x."""
    base, ny = nodes.base, nodes.base.shape[1] - 2
    direction = step or 1
    for i in _ordered(start, stop, direction):
        for j in _ordered(0, ny, direction):
            columns = (
                base[i, j], base[i, j + 1], base[i, j + 2],
                base[i + 1, j], base[i + 1, j + 1], base[i + 1, j + 2],
                base[i + 2, j], base[i + 2, j + 1], base[i + 2, j + 2],
            )  # fmt: skip
            first, last = nodes.first[i + 1, j + 1], nodes.last[i + 1, j + 1]
            for k in _ordered(first, last, direction):
                n = np.uint64(columns[4] + k)
                below = level = above = spread(0)
                for m in range(9):
                    at = (columns[m] + k) * WIDTH
                    below = below + spread(rows[n, 3 * m]) * load(x, at - WIDTH)
                    level = level + spread(rows[n, 3 * m + 1]) * load(x, at)
                    above = above + spread(rows[n, 3 * m + 2]) * load(x, at + WIDTH)
                at = (columns[4] + k) * WIDTH
                left = (load(b, at) if len(b) else spread(0)) - (below + level + above)
                if step:
                    left = load(x, at) + spread(rows[n, _INVERSE]) * left
                store(out, at, left)


@kernel
def _ordered(start: int, stop: int, direction: int) -> range:
    return range(start, stop, 1) if direction > 0 else range(stop - 1, start - 1, -1)


@kernel
def _restrict(
    coarse: Nodes, start: int, stop: int, fine: Nodes, r: np.ndarray, out: np.ndarray
) -> None:
    nx, ny = fine.base.shape[0] - 2, fine.base.shape[1] - 2
    for i in range(start, stop):
        for j in range(coarse.base.shape[1] - 2):
            column = coarse.base[i + 1, j + 1]
            for k in range(coarse.first[i + 1, j + 1], coarse.last[i + 1, j + 1]):
                store(out, (column + k) * WIDTH, spread(0))
            for x in range(2 * i, min(2 * i + 3, nx + 1)):
                for y in range(2 * j, min(2 * j + 3, ny + 1)):
                    half = spread((0.5 if x % 2 else 0.25) * (1 if y % 2 else 0.5))
                    for z in range(fine.first[x, y], fine.last[x, y]):
                        term = half * load(r, (fine.base[x, y] + z) * WIDTH)
                        for k in (z // 2, (z + 1) // 2):
                            at = (column + k) * WIDTH
                            store(out, at, load(out, at) + term)


@kernel
def _prolong(
    fine: Nodes, start: int, stop: int, coarse: Nodes, e: np.ndarray, out: np.ndarray
) -> None:
    for i in range(start, stop):
        for j in range(fine.base.shape[1] - 2):
            x, y = i // 2 + 1, j // 2 + 1
            columns = (
                coarse.base[x, y], coarse.base[x + i % 2, y],
                coarse.base[x, y + j % 2], coarse.base[x + i % 2, y + j % 2],
            )  # fmt: skip
            for k in range(fine.first[i + 1, j + 1], fine.last[i + 1, j + 1]):
                around = spread(0)
                for column in columns:
                    around = around + load(e, (column + k // 2) * WIDTH)
                    around = around + load(e, (column + (k + 1) // 2) * WIDTH)
                at = (fine.base[i + 1, j + 1] + k) * WIDTH
                store(out, at, load(out, at) + spread(0.125) * around)


@kernel
def _add_currents(
    nodes: Nodes,
    sigma: np.ndarray,
    voxels: np.ndarray,
    edges: np.ndarray,
    field: np.ndarray,
    b: np.ndarray,
) -> None:
    for n in range(len(voxels)):
        i, j, k = voxels[n, 0], voxels[n, 1], voxels[n, 2]
        s, at = sigma[i, j, k], 3 * n * WIDTH
        given = load(field, at), load(field, at + WIDTH), load(field, at + 2 * WIDTH)
        local = (
            _combine(edges[0, 0], edges[1, 0], edges[2, 0], given),
            _combine(edges[0, 1], edges[1, 1], edges[2, 1], given),
            _combine(edges[0, 2], edges[1, 2], edges[2, 2], given),
        )
        current = (
            _combine(s[0], s[1], s[2], local),
            _combine(s[1], s[3], s[4], local),
            _combine(s[2], s[4], s[5], local),
        )
        for a in range(8):
            x, y, z = a >> 2, a >> 1 & 1, a & 1
            at = (nodes.base[i + 1 + x, j + 1 + y] + k + z) * WIDTH
            term = _combine(x / 2 - 0.25, y / 2 - 0.25, z / 2 - 0.25, current)
            store(b, at, load(b, at) + term)


@kernel
def _combine(a: float, b: float, c: float, vector: tuple) -> Any:
    return spread(a) * vector[0] + spread(b) * vector[1] + spread(c) * vector[2]


def _coarsened(sigma: np.ndarray) -> np.ndarray:
    """Average each eight voxels. In the units of a voxel twice as long, double that."""
    coarse = np.zeros((*((n + 1) // 2 for n in sigma.shape[:3]), 6), np.float32)
    for i, j, k in CORNERS:
        octant = sigma[i::2, j::2, k::2]
        coarse[: octant.shape[0], : octant.shape[1], : octant.shape[2]] += octant
    return coarse / np.float32(4)


class VoxelMatrix:
    """The matrix of some voxels, with no current across their outer faces."""

    def __init__(self, sigma: np.ndarray) -> None:
        """Take tensors (X, Y, Z, 6), which are zero where nothing conducts."""
        self.nodes, self.size = _number(sigma[..., 0] > 0)
        self.slabs = chunks(len(sigma) + 1, _SLAB)
        self.rows = np.zeros((self.size, _INVERSE + 1), np.float32)
        self._each(_assemble, self.slabs, sigma, self.rows)
        self.coarser = VoxelMatrix(_coarsened(sigma)) if self.size > _COARSEST else None

    def _each(
        self, task: Callable[..., None], slabs: list[slice], *more: object
    ) -> None:
        parallel_map(lambda slab: task(self.nodes, slab.start, slab.stop, *more), slabs)

    def numbers(self, nodes: np.ndarray) -> np.ndarray:
        """Return the place in a vector of some (..., 3) nodes."""
        return self.nodes.base[nodes[..., 0] + 1, nodes[..., 1] + 1] + nodes[..., 2]

    def is_used(self, nodes: np.ndarray) -> np.ndarray:
        """Say whether some (..., 3) nodes touch a voxel that conducts."""
        i = np.clip(nodes[..., 0] + 1, 0, self.nodes.base.shape[0] - 1)
        j = np.clip(nodes[..., 1] + 1, 0, self.nodes.base.shape[1] - 1)
        k = nodes[..., 2]
        used = (self.nodes.first[i, j] <= k) & (k < self.nodes.last[i, j])
        used[used] = self.rows[self.numbers(nodes[used]), _INVERSE] > 0
        return used

    def add_currents(
        self,
        sigma: np.ndarray,
        voxels: np.ndarray,
        edges: np.ndarray,
        field: np.ndarray,
        b: np.ndarray,
    ) -> None:
        """Add the loads of sigma times a field (n, 3, 16), given in some voxels.

        The field is along the world's axes, in which a voxel has these ``edges``.
        """
        edges = edges.astype(np.float32, order="C")
        _add_currents(self.nodes, sigma, np.ascontiguousarray(voxels), edges, field, b)

    def sweep(self, b: np.ndarray, x: np.ndarray, forward: bool) -> None:
        """Relax every other slab at once, and then those between."""
        step = 1 if forward else -1
        for parity in (0, 1)[::step]:
            self._each(_pass, self.slabs[parity::2], self.rows, b, x, x, step)

    def residual(self, b: np.ndarray | None, x: np.ndarray, out: np.ndarray) -> None:
        """Write b - K x."""
        self._each(_pass, self.slabs, self.rows, x[:0] if b is None else b, x, out, 0)

    def restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """Gather loads onto the coarser grid."""
        assert self.coarser is not None
        self.coarser._each(_restrict, self.coarser.slabs, self.nodes, fine, coarse)

    def prolong(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        """Add the coarser grid's potentials, interpolated."""
        assert self.coarser is not None
        self._each(_prolong, self.slabs, self.coarser.nodes, coarse, fine)

    def solver(self) -> Multigrid:
        """Make a solver, for loads that sum to zero."""
        levels, grid = list[Level](), self
        while grid.coarser is not None:
            levels.append(grid)
            grid = grid.coarser
        matrix, out = np.zeros((grid.size, grid.size + WIDTH)), zeros(grid.size, WIDTH)
        for k in range(0, grid.size, WIDTH):
            grid.residual(None, -np.eye(grid.size, WIDTH, -k, np.float32), out)
            matrix[:, k : k + WIDTH] = out
        return Multigrid(levels, pseudo_inverse(matrix[:, : grid.size]))
