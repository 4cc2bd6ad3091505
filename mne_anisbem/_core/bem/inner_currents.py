"""Currents that enter within surface domains, whose own field eq. (3) leaves out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.threads import chunks
from .surface_domains import Domains
from .triangle_integrals import FOUR_PI

_PAIRS = 1 << 18  # of a point and a ball, in a chunk


class InnerCurrents(NamedTuple):
    """Small balls, each with a current for every column that enters it evenly."""

    domain: np.ndarray
    centres: np.ndarray
    volumes: np.ndarray
    currents: np.ndarray  # (n_balls, n_columns)

    def _pairs(
        self, domains: Domains, domain: np.ndarray, points: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield some points, and of the balls in their domain what eq. (2) makes.

        That is the offsets, the radii, the currents over 4 pi c, and the map itself.
        """
        for d in np.intersect1d(domain, self.domain):
            rows, balls = np.flatnonzero(domain == d), np.flatnonzero(self.domain == d)
            mapping, c = domains.mapping[d], domains.c[d]
            radii = np.cbrt(3 * self.volumes[balls] / (FOUR_PI * c))
            currents = self.currents[balls] / (FOUR_PI * c)
            for chunk in chunks(len(rows), 1 + _PAIRS // len(balls)):
                offsets = (points[rows[chunk], None] - self.centres[balls]) @ mapping
                yield rows[chunk], offsets, radii, currents, mapping

    def add_potentials(
        self, domains: Domains, domain: np.ndarray, points: np.ndarray, out: np.ndarray
    ) -> None:
        """Add to the potentials (n, n_columns) at points, each in its own domain."""
        for rows, offsets, radii, currents, _ in self._pairs(domains, domain, points):
            distance = np.linalg.norm(offsets, axis=2)
            reach = np.maximum(distance, radii)
            out[rows] += (3 - (distance / reach) ** 2) / (2 * reach) @ currents

    def add_gradients(
        self, domains: Domains, domain: np.ndarray, points: np.ndarray, out: np.ndarray
    ) -> None:
        """Add likewise to the gradients (n, 3, n_columns)."""
        pairs = self._pairs(domains, domain, points)
        for rows, offsets, radii, currents, mapping in pairs:
            reach = np.maximum(np.linalg.norm(offsets, axis=2), radii)
            kernel = (offsets / reach[:, :, None] ** 3) @ mapping
            out[rows] -= np.tensordot(kernel, currents, (1, 0))
