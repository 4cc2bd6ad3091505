"""Solving the inside of the skull again on voxels, and reading the gain there."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from .._base.messages import progress
from .._base.threads import chunks, parallel_map
from .._core.grid.image import nearest
from .._core.maths.algebra import unpack
from .._core.maths.lanes import WIDTH, zeros
from .._core.solver.multigrid import clear
from .._core.voxels.matrix import VoxelMatrix
from .._core.voxels.source_boxes import Boxes
from .._core.voxels.trilinear_element import CORNERS, UPPER, hats
from .._head.voxel_grid import Voxels, fractions_inside
from .._readout.cortical_sources import nearest_voxels
from .skull_interior import Interior

_TOLERANCE = 1e-3
_LEAST_SHARE = 0.02  # that a voxel in the wall is given


def _on_grid(voxels: Voxels, wall: np.ndarray) -> np.ndarray:
    """Return |det A| A^-1 sigma A^-T, where A holds a voxel's edges, within a wall."""
    share = fractions_inside(voxels.affine, voxels.sigma.shape[:3], wall)
    share[share > 0] = np.maximum(share[share > 0], _LEAST_SHARE)
    inverse, basis = np.linalg.inv(voxels.affine[:3, :3]), unpack(np.eye(6), "upper")
    turn = (inverse @ basis @ inverse.T)[:, *UPPER]
    sigma = voxels.sigma @ (turn / abs(np.linalg.det(inverse))).astype(np.float32)
    sigma *= share[..., None]
    return sigma


class VoxelGrid:
    """The voxels within the skull, their matrix, and the nodes along their wall."""

    def __init__(self, interior: Interior) -> None:
        self.voxels = interior.voxels()
        self.edges = self.voxels.affine[:3, :3]
        self.to_world = np.linalg.inv(self.edges).T  # for gradients
        self.sigma = _on_grid(self.voxels, interior.system.head.rr[interior.wall])
        self.conducts = self.sigma[..., 0] > 0
        self.matrix = VoxelMatrix(self.sigma)
        points, currents = interior.wall_points(0.7 * self.voxels.sizes.min())
        to_nodes = (self._to_nodes(points) @ currents).tocsr()
        self.wall_nodes = np.flatnonzero(np.diff(to_nodes.indptr))
        self.wall_loads, self.wall_areas = to_nodes[self.wall_nodes], to_nodes.sum(0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Say whether each point is in a voxel that conducts."""
        return nearest(self.conducts, self.voxels.to_grid(points) - 0.5)

    def within(self, points: np.ndarray) -> np.ndarray:
        """Take points to the grid, and bring in those in a sliver that it misses."""
        points, missed = points.copy(), ~self.holds(points)
        if missed.any():
            cost = np.where(self.conducts, np.float32(0), np.float32(np.inf))
            points[missed] = nearest_voxels(self.voxels, cost, points[missed])[0]
        if not self.holds(points).all():
            raise RuntimeError(
                "A source or contact lies in a part of the head that is thinner than "
                "the voxels. Leave it out, or smooth the inner skull."
            )
        return self.voxels.to_grid(points)

    def _to_nodes(self, points: np.ndarray) -> csc_array:
        """Return the matrix that shares a current at each point among its nodes."""
        on_grid, shape = self.voxels.to_grid(points), self.conducts.shape
        low = np.floor(on_grid)
        flat = np.ravel_multi_index(low.astype(np.int64).T, shape)
        # Many points share a voxel, so its corners are looked up once.
        voxels, own = np.unique(flat, return_inverse=True)
        nodes = np.transpose(np.unravel_index(voxels, shape))[:, None] + CORNERS
        used = self.matrix.is_used(nodes)
        numbers = np.where(used, self.matrix.numbers(nodes), 0).astype(np.int32)
        weights = hats(on_grid - low) * used[own]
        weights /= np.maximum(weights.sum(1, keepdims=True), 1e-300)
        starts = np.arange(0, weights.size + 1, 8, dtype=np.int32)
        entries = weights.ravel(), numbers[own].ravel(), starts
        return csc_array(entries, (self.matrix.size, len(points)))


class Reading(NamedTuple):
    """Sources, and the boxes in which their gradients were read."""

    points: np.ndarray
    on_grid: np.ndarray
    boxes: Boxes
    uniform: np.ndarray  # what each box makes of a uniform field, on the grid


class VoxelColumns:
    """The columns of one kind of sensor, which here have no load but the wall's."""

    whole_batches = False  # whether the next kind must begin a batch of its own

    def __init__(self, grid: VoxelGrid, n_columns: int) -> None:
        self.grid = grid
        self.net = np.zeros(n_columns)  # the current that each sends in

    def add_loads(self, own: slice, loads: np.ndarray) -> None:
        """Add the loads of some of the columns to the first of ``loads``."""

    def to_gain(self, gradients: np.ndarray, reading: Reading) -> None:
        """Turn gradients (n, 3, n_columns) into gain, in place."""

    def to_quick_gain(self, gradients: np.ndarray, points: np.ndarray) -> None:
        """Do so for gradients that were read without a box."""


class VoxelSolve:
    """The potentials of some columns on the voxels, sixteen at a time."""

    def __init__(
        self, grid: VoxelGrid, kinds: list[VoxelColumns], inflow: np.ndarray
    ) -> None:
        """Take the density of the current at the wall's vertices, for each column."""
        self.grid, self.inflow = grid, inflow
        self.net = np.concatenate([kind.net for kind in kinds])
        ends = np.cumsum([0, *(len(kind.net) for kind in kinds)]).tolist()
        self.columns = dict(zip(kinds, map(slice, ends, ends[1:]), strict=True))
        cuts = [own.stop for kind, own in self.columns.items() if kind.whole_batches]
        self.batches = [
            part
            for start, stop in pairwise([0, *cuts, ends[-1]])
            for part in chunks(stop, WIDTH, start)
        ]
        self._held: list[tuple[slice, np.ndarray]] | None = None

    def _load(self, part: slice, b: np.ndarray) -> None:
        clear(b)
        for kind, own in self.columns.items():
            start, stop = max(own.start, part.start), min(own.stop, part.stop)
            if start < stop:
                some = slice(start - own.start, stop - own.start)
                kind.add_loads(some, b[:, start - part.start :])
        grid, areas, inflow = self.grid, self.grid.wall_areas, self.inflow[:, part]
        # What does not balance leaves evenly, as a density that is alike everywhere.
        inflow = inflow - (areas @ inflow + self.net[part]) / areas.sum()

        def add(rows: slice) -> None:
            b[grid.wall_nodes[rows], : inflow.shape[1]] += (
                grid.wall_loads[rows] @ inflow
            )

        parallel_map(add, chunks(len(grid.wall_nodes), 1 << 14))

    def _solved(self) -> Iterator[tuple[slice, np.ndarray]]:
        solver = self.grid.matrix.solver()
        with progress("Voxels") as advance:
            for part in self.batches:
                self._load(part, solver.loads)
                try:
                    x = solver.solve(_TOLERANCE)
                except ArithmeticError as error:
                    raise RuntimeError(
                        "The equations on the voxels do not converge. The likely cause "
                        "is conductivities that are orders of magnitude apart."
                    ) from error
                yield part, x
                advance((part.stop - part.start) / len(self.net))

    def hold(self) -> None:
        """Keep all the potentials, so that later calls need no solve."""
        self._held = []
        for part, x in self._solved():
            self._held.append((part, zeros(*x.shape)))
            self._held[-1][1][:] = x

    def gain(self, points: np.ndarray) -> np.ndarray:
        """Return the gain (n, 3, n_columns), along the MRI's axes."""
        grid, on_grid = self.grid, self.grid.within(points)
        boxes = Boxes.around(grid.sigma, on_grid)
        out = np.empty((len(points), 3, len(self.net)))
        batches: Iterable[tuple[slice, np.ndarray]] = self._held or self._solved()
        for part, x in batches:
            found = boxes.gradients(grid.matrix.nodes, x)
            out[:, :, part] = grid.to_world @ found[:, :, : part.stop - part.start]
        reading = Reading(points, on_grid, boxes, boxes.uniform_response())
        for kind, own in self.columns.items():
            kind.to_gain(out[:, :, own], reading)
        return out

    def quick_gain(self, indices: np.ndarray) -> np.ndarray:
        """Return the gain at the middles of some voxels, from their corners alone."""
        assert self._held is not None
        grid, out = self.grid, np.empty((len(indices), 3, len(self.net)), np.float32)
        corners = grid.matrix.numbers(indices[:, None] + CORNERS)
        weights = (grid.to_world @ (CORNERS - 0.5).T / 2).astype(np.float32)
        for part, x in self._held:
            values = x.take(corners.T, 0)
            values -= values[0].copy()  # the level would cost digits
            found = np.tensordot(weights, values, 1).swapaxes(0, 1)
            out[:, :, part] = found[:, :, : part.stop - part.start]
        for kind, own in self.columns.items():
            kind.to_quick_gain(out[:, :, own], grid.voxels.centres(indices))
        return out
