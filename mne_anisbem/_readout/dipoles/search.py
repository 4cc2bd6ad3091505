"""Least-squares dipoles, for many time points at once, in the MRI frame."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._core.mesh.measures import Surface, unit
from ..._core.mesh.meshing import lattice_points
from ..._core.mesh.search import TriangleSearch

# Takes points (n, 3) to their whitened gain (n, 3, n_channels).
Gain = Callable[[np.ndarray], np.ndarray]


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
    """Where a dipole may be: inside a surface, and some way from its vertices."""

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
    shares = (fields @ data[:, :, None]).swapaxes(1, 2)
    n_directions = np.broadcast_to(moments.any(2).sum(1), len(data))
    return Moments(
        (shares @ moments)[:, 0], data - (shares @ fields)[:, 0], n_directions
    )
