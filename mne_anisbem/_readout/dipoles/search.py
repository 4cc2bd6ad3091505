"""Least-squares dipoles, for many time points at once, in the MRI frame."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._base.threads import chunks
from ..._core.mesh.measures import Surface, unit
from ..._core.mesh.meshing import lattice_points
from ..._core.mesh.search import TriangleSearch

# Takes points (n, 3) to their whitened gain (n, 3, n_channels).
Gain = Callable[[np.ndarray], np.ndarray]
_DAMPINGS = np.array([1e-9, 1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0])
_MOST_STEPS = 100
_NEIGHBOURS = 6  # a start explains more than so many of the nearest guesses
_STARTS = 12  # at most, for a time point
# A descent ends if so many steps like its last would not make it a rival of the best.
_PATIENCE, _RIVAL = 5, 4.0
_TIMES = 32  # time points fitted together


class Moments(NamedTuple):
    """The best moments at given positions."""

    moment: np.ndarray
    residual: np.ndarray
    n_directions: np.ndarray


class Found(NamedTuple):
    """For each time point, the places at which a search ended, and its choice."""

    points: np.ndarray  # (n, k, 3)
    costs: np.ndarray  # (n, k): what is left of the whitened data, squared
    chosen: np.ndarray

    @property
    def pos(self) -> np.ndarray:
        """The chosen places."""
        return self.points[np.arange(len(self.chosen)), self.chosen]

    @property
    def cost(self) -> np.ndarray:
        """Their costs."""
        return self.costs[np.arange(len(self.chosen)), self.chosen]


class Allowed:
    """Where a dipole may be: inside a surface, and clear of its vertices."""

    def __init__(self, surface: Surface, least: float) -> None:
        self.surface, self.least = surface, least
        self.search = TriangleSearch(surface.rr, surface.tris)
        self.vertices = cKDTree(surface.rr)
        self.size = float(np.ptp(surface.rr, axis=0).max())

    def margin(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is from being forbidden; negative if it is."""
        sign = np.where(self.search.winding(points) == 1, 1, -1)
        return sign * self.vertices.query(points)[0] - self.least

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Say whether each point is allowed."""
        distance = self.vertices.query(points, distance_upper_bound=self.least)[0]
        return (self.search.winding(points) == 1) & (distance >= self.least)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Move forbidden points towards allowed ones nearby."""
        points, outside = points.copy(), self.search.winding(points) != 1
        foot = self.search.closest(points[outside]).point
        depth = max(self.least, 1e-4 * self.size)
        points[outside] = foot + depth * unit(foot - points[outside])
        for _ in range(8):
            distance, vertex = self.vertices.query(points)
            near = distance < self.least
            away = unit(points[near] - self.surface.rr[vertex[near]])
            points[near] += (1.002 * self.least - distance[near, None]) * away
        return points

    def guesses(self, contacts: np.ndarray) -> np.ndarray:
        """Return starting points, about 1 cm apart in an adult; closer at contacts."""
        points = lattice_points(self.surface, self.size / 14)
        if len(contacts):
            fine = lattice_points(self.surface, self.size / 42)
            near = cKDTree(contacts).query(fine)[0] < self.size / 14
            points = np.r_[points, fine[near]]
        return points[self.holds(points)]

    def centre(self) -> np.ndarray:
        """Return the centre of the sphere that fits the surface best."""
        rr = self.surface.rr
        terms = np.c_[2 * rr, np.ones(len(rr))]
        return np.linalg.lstsq(terms, (rr**2).sum(1), rcond=None)[0][:3]


def unit_fields(gain: np.ndarray, weak: float) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal fields (n, 3, channels), and the moments that make them.

    A third direction is left out if it is below ``weak`` times the strongest.
    """
    power, directions = np.linalg.eigh(gain @ gain.swapaxes(1, 2))
    used = power > 1e-14 * power[:, 2:]
    used[:, 0] = power[:, 0] > weak**2 * power[:, 2]
    scales = used / np.sqrt(np.where(used, power, 1))
    moments = directions.swapaxes(1, 2) * scales[:, :, None]
    return moments @ gain, moments


def best_moments(gain: np.ndarray, data: np.ndarray, weak: float) -> Moments:
    """Fit a moment to each row of the data, with one gain for each or for all."""
    fields, moments = unit_fields(gain, weak)
    weights = (fields @ data[:, :, None]).swapaxes(1, 2)
    n_directions = np.broadcast_to(moments.any(2).sum(1), len(data))
    return Moments(
        (weights @ moments)[:, 0], data - (weights @ fields)[:, 0], n_directions
    )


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
        for chunk in chunks(len(data), _TIMES):
            batch = data[chunk]
            explained = ((self.fields @ batch.T) ** 2).sum(1)
            explained[explained < explained[self.neighbours].max(1)] = -1
            best = np.argsort(-explained, axis=0)[:_STARTS].T
            tried = np.take_along_axis(explained.T, best, 1) >= 0
            points, costs = self.guesses[best], np.full(best.shape, np.inf)
            times = np.nonzero(tried)[0]
            points[tried], costs[tried] = self._descend(points[tried], batch, times)
            yield chunk, Found(points, costs, costs.argmin(1))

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
        allowed, pos = self.allowed, start.copy()
        active = np.arange(len(start))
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
            gained = costs[:, 0] - cost[active]
            active = active[moving & (_PATIENCE * gained > behind)]
            if not len(active):
                break
        return pos, cost
