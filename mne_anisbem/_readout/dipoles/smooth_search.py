"""The best dipole in a head whose gain is smooth, by descents from several starts."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from ..._base.threads import chunks
from .search import Allowed, Found, Gain, best_moments, unit_fields

_DAMPINGS = np.array([1e-9, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0])
_MOST_STEPS = 100
_NEIGHBOURS = 6  # a start explains more than so many of the nearest guesses
_STARTS = 12  # at most, for a time point
# A descent ends if so many steps like its last would not make it a rival of the best.
_PATIENCE, _RIVAL = 5, 4.0
_TIMES = 32  # time points fitted together


class SmoothSearch:
    """Dipoles wherever they are allowed. Each basin that the guesses show is tried."""

    resolution = 0.0

    def __init__(
        self, allowed: Allowed, guesses: np.ndarray, gain: Gain, weak: float, tol: float
    ) -> None:
        self.allowed, self.guesses, self.gain = allowed, guesses, gain
        self.weak, self.tol = weak, tol
        self.fields = unit_fields(gain(guesses), weak)[0]
        nearest = range(1, min(_NEIGHBOURS + 1, len(guesses)) + 1)
        self.neighbours = cKDTree(guesses).query(guesses, list(nearest))[1]

    def __call__(self, data: np.ndarray) -> Iterator[tuple[slice, Found]]:
        """Yield what is found for some rows of the data at a time."""
        for part in chunks(len(data), _TIMES):
            own = data[part]
            explained = ((self.fields @ own.T) ** 2).sum(1)
            explained[explained < explained[self.neighbours].max(1)] = -1
            best = np.argsort(-explained, axis=0)[:_STARTS].T
            tried = np.take_along_axis(explained.T, best, 1) >= 0
            points, costs = self.guesses[best], np.full(best.shape, np.inf)
            times = np.nonzero(tried)[0]
            points[tried], costs[tried] = self._descend(points[tried], own, times)
            yield part, Found(points, costs, costs.argmin(1))

    def _residuals(self, points: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return what dipoles at points (n, k, 3) leave of each row of the data."""
        gain, rows = self.gain(points.reshape(-1, 3)), data.repeat(points.shape[1], 0)
        left = best_moments(gain, rows, self.weak).residual
        return left.reshape(*points.shape[:2], -1)

    def _descend(
        self, start: np.ndarray, data: np.ndarray, times: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Improve positions by Levenberg-Marquardt steps, until those fall below tol.

        The moments are solved for at every position, and all dampings tried at once.
        ``times`` is each start's row of the data. Returns the positions and costs.
        """
        allowed, pos, active = self.allowed, start.copy(), np.arange(len(start))
        cost, least = np.zeros(len(start)), np.full(len(data), np.inf)
        data, delta = data[times], 1e-3 * allowed.size
        stencil = delta * np.r_[np.zeros((1, 3)), np.eye(3), -np.eye(3)]
        for _ in range(_MOST_STEPS):
            around = self._residuals(pos[active, None] + stencil, data[active])
            jacobian = (around[:, 1:4] - around[:, 4:]) / (2 * delta)
            normal = jacobian @ jacobian.swapaxes(1, 2)
            scale = np.trace(normal, axis1=1, axis2=2)[:, None] * _DAMPINGS + 1e-300
            damped = normal[:, None] + scale[:, :, None, None] * np.eye(3)
            slope = jacobian @ around[:, 0, :, None]
            steps = -np.linalg.solve(damped, slope[:, None])[..., 0]
            length = np.linalg.norm(steps, axis=2, keepdims=True)
            steps *= np.minimum(1, allowed.size / 8 / (length + 1e-300))
            trials = allowed.nearest((pos[active, None] + steps).reshape(-1, 3))
            legal = allowed.holds(trials).reshape(*steps.shape[:2], 1)
            trials = np.where(legal, trials.reshape(steps.shape), pos[active, None])
            trials = np.concatenate([pos[active, None], trials], axis=1)
            costs = (self._residuals(trials, data[active]) ** 2).sum(2)
            chosen = trials[np.arange(len(active)), costs.argmin(1)]
            moving = np.linalg.norm(chosen - pos[active], axis=1) > self.tol / 4
            pos[active], cost[active] = chosen, costs.min(1)
            np.minimum.at(least, times[active], cost[active])
            behind = cost[active] - least[times[active]] - _RIVAL
            active = active[
                moving & (_PATIENCE * (costs[:, 0] - cost[active]) > behind)
            ]
            if not len(active):
                break
        return pos, cost
