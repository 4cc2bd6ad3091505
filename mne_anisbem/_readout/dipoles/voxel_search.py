"""The best dipole among the voxels of a head with tissues.

Its gain is rough on the scale of a voxel, so no descent from a few starts can be
trusted. Every voxel is tried with a gain that is quick to read, and the best of them
with the true one.
"""

from collections.abc import Iterator

import numpy as np

from ..._base.threads import chunks, parallel_map
from ..._core.grid.image import nearest
from ..._core.maths.points import spatial_order
from ..._head.voxel_grid import Voxels
from ..._images.labels.label_image import WHITE
from ..cortical_sources import holds_sources, surrounded
from .search import Allowed, Found, Gain, unit_fields

_RUN = 64  # neighbouring voxels, of which the scan keeps the best
_CANDIDATES = 48  # of those, which are tried with the true gain
_STARTS = 4  # of those, from which to descend
_REACH = 2.3  # voxels, of a step of the descent
_SCANNED, _DESCENDED = 1024, 16  # time points at once
_ROUNDING = 3e-3  # a weaker direction is lost in single precision


def open_voxels(voxels: Voxels, allowed: Allowed) -> np.ndarray:
    """Mark those that are allowed, and well within grey or white matter."""
    mask = surrounded(holds_sources(voxels)) | surrounded(voxels.tissue == WHITE)
    mask[mask] = allowed.holds(voxels.centres(np.argwhere(mask)))
    if not mask.any():
        raise ValueError("No grey or white matter is min_dist from the inner skull.")
    return mask


class VoxelSearch:
    """Dipoles at the centres of some voxels."""

    def __init__(
        self, voxels: Voxels, mask: np.ndarray, gain: Gain, quick: Gain, weak: float
    ) -> None:
        """Take the whitened gain at points, and the quick one at voxels' indices."""
        self.voxels, self.mask, self.weak = voxels, mask, weak
        self.gain, self.quick = gain, quick
        self.resolution = float(voxels.sizes.max())
        indices = np.argwhere(mask)
        order = np.pad(spatial_order(indices), (0, -len(indices) % _RUN), "edge")
        self.runs = indices[order].reshape(-1, _RUN, 3)
        offsets = np.indices((5, 5, 5)).reshape(3, -1).T - 2
        lengths = np.linalg.norm(offsets, axis=1)
        order = np.argsort(lengths, kind="stable")  # so that a tie is no step
        self.offsets = offsets[order[lengths[order] < _REACH]]

    def __call__(self, data: np.ndarray) -> Iterator[tuple[slice, Found]]:
        """Yield what is found for some rows of the data at a time."""
        for many in chunks(len(data), _SCANNED):
            winners, costs = self._scan(data[many])
            for chunk in chunks(len(costs), _DESCENDED):
                rows = slice(many.start + chunk.start, many.start + chunk.stop)
                at = self.runs[np.arange(len(self.runs)), winners[chunk]]
                yield rows, self._settle(at, costs[chunk], data[rows])

    def _scan(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best voxel of each run and its cost, for each row of the data."""
        norms = np.linalg.norm(data, axis=1, keepdims=True)
        units = (data / norms).T.astype(np.float32)
        winners = np.empty((len(data), len(self.runs)), np.uint8)
        explained = np.empty(winners.shape)

        def scan(chunk: slice) -> None:
            gain = self.quick(self.runs[chunk].reshape(-1, 3))
            fields = unit_fields(gain, max(self.weak, _ROUNDING))[0]
            power = fields.reshape(-1, len(units)) @ units
            power = (power**2).reshape(-1, _RUN, 3, len(data)).sum(2)
            winners[:, chunk], explained[:, chunk] = power.argmax(1).T, power.max(1).T

        parallel_map(scan, chunks(len(self.runs), 32))
        return winners, norms**2 * (1 - explained)

    def _settle(self, at: np.ndarray, costs: np.ndarray, data: np.ndarray) -> Found:
        """Put true costs in place of the least quick ones, and descend from those."""
        rows = np.arange(len(data))[:, None]
        best = np.argsort(costs, axis=1)[:, :_CANDIDATES]
        costs[rows, best] = self._costs(at[rows, best], data)
        best = best[rows, np.argsort(costs[rows, best], axis=1)[:, :_STARTS]]
        ends, least = self._descend(
            at[rows, best].reshape(-1, 3), data.repeat(best.shape[1], 0)
        )
        at[rows, best] = ends.reshape(*best.shape, 3)
        costs[rows, best] = least.reshape(best.shape)
        chosen = best[rows[:, 0], costs[rows, best].argmin(1)]
        return Found(self.voxels.centres(at), costs, chosen)

    def _descend(
        self, at: np.ndarray, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step to the best voxel nearby, for each row of the data, until it stays."""
        active, least = np.arange(len(at)), np.full(len(at), np.inf)
        while len(active):
            costs = self._costs(at[active, None] + self.offsets, data[active])
            step, better = costs.argmin(1), costs.min(1) < least[active]
            at[active[better]] += self.offsets[step[better]]
            least[active[better]] = costs.min(1)[better]
            active = active[better & (step > 0)]
        return at, least

    def _costs(self, trials: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return what dipoles in voxels (n, k, 3) leave of each row of the data."""
        distinct, which = np.unique(trials.reshape(-1, 3), axis=0, return_inverse=True)
        is_open, which = nearest(self.mask, distinct), which.reshape(trials.shape[:2])
        fields = np.zeros((len(distinct), 3, data.shape[1]))
        gain = self.gain(self.voxels.centres(distinct[is_open]))
        fields[is_open] = unit_fields(gain, self.weak)[0]
        costs = [
            row @ row - ((fields[tried] @ row) ** 2).sum(1)
            for tried, row in zip(which, data, strict=True)
        ]
        return np.where(is_open[which], costs, np.inf)
