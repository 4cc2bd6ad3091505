"""What one tensor for each domain leaves out of the field at a source.

Where the true tensor departs from its domain's by d, a field E drives the further
current d E. To first order, that current's own field is added to E. The departures
cancel within each domain, so only those near the source count.
"""

import math

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from ..._base.jit import kernel
from ..maths.quadrature import TETRAHEDRON_4
from ..maths.vectors import axpy, dot, matvec, put, row, scale, sub
from .triangle_integrals import FOUR_PI

_REACH = 12.0  # beyond a source's ball, in radii of the volume of a Gauss point
# A density that falls as 1 - r^2 / a^2 spreads like a ball if a^2 is this much larger.
_WIDER = 7 / 5


@kernel
def _add_responses(
    points: np.ndarray,
    inverses: np.ndarray,
    cores: np.ndarray,
    reaches: np.ndarray,
    gauss: np.ndarray,
    departures: np.ndarray,
    pairs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the Hessian of 4 pi G times the departure, for (source, tetrahedron).

    G is that of the source's tensor, whose inverse is given, and is smoothed within the
    mapped distance whose square is in ``cores``. The sum fades out towards the reach.
    """
    for k in range(len(pairs)):
        i, t = pairs[k, 0], pairs[k, 1]
        inverse, total = inverses[i], out[i]
        for g in range(4):
            y, d = sub(row(gauss[t], g), row(points, i)), departures[t, g]
            z = matvec(inverse, y)
            fraction, square = min(dot(y, z) / cores[i], 1.0), max(dot(y, z), cores[i])
            fade = min(max(2 - 2 * math.sqrt(dot(y, y)) / reaches[i], 0.0), 1.0)
            cube = fade / (square * math.sqrt(square))
            along = matvec(d, z)
            for j in range(3):
                plain = matvec(d, row(inverse, j))
                term = scale((1.5 * fraction - 2.5) * cube, plain)
                term = axpy(3 * cube / square * z[j], along, term)
                put(total, j, axpy(1.0, term, row(total, j)))


class TensorDetail:
    """The tensors of one compartment, beside those of its domains."""

    def __init__(
        self,
        corners: np.ndarray,
        volumes: np.ndarray,
        true: np.ndarray,
        taken: np.ndarray,
    ) -> None:
        """Take tetrahedra, with tensors at their Gauss points and their domains'."""
        self.gauss = TETRAHEDRON_4 @ corners
        self.taken = taken
        self.tree = cKDTree(corners.mean(1))
        self.volumes = volumes
        weights = np.repeat(volumes[:, None] / 4, 4, 1)
        self.departures = (true - taken[:, None]) * weights[:, :, None, None]
        usual = volumes @ volumes / volumes.sum()
        self.grain = float(np.cbrt(usual / 4 * 3 / FOUR_PI))

    def factors(self, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the matrices (n, 3, 3) that correct the mean fields over balls."""
        spread = radii**2 + self.grain**2
        reaches = radii + _REACH * self.grain
        found = cKDTree(points).sparse_distance_matrix(
            self.tree, reaches.max(), output_type="ndarray"
        )
        source, tet = found["i"], found["j"]
        weights = self.volumes[tet] / (1 + found["v"] ** 2 / spread[source] / 8) ** 6
        weights *= np.maximum(1 - found["v"] / reaches[source], 0)
        near = csr_array((weights, (source, tet)), (len(points), len(self.volumes)))
        total = near.sum(1)[:, None, None]
        sigma = (near @ self.taken.reshape(-1, 9)).reshape(-1, 3, 3)
        sigma = np.divide(sigma, total, out=sigma + np.eye(3), where=total > 0)
        c = np.sqrt(np.linalg.det(sigma))
        out = np.zeros((len(points), 3, 3))
        cores = _WIDER * spread / c ** (2 / 3)
        sources = np.ascontiguousarray(points), np.linalg.inv(sigma), cores, reaches
        _add_responses(*sources, self.gauss, self.departures, np.c_[source, tet], out)
        return np.eye(3) + out / (FOUR_PI * c[:, None, None])
