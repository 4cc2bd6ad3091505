"""The conductivity of a skull that conducts better along itself than across."""

import numpy as np

from ..geometry.mesh import Surface, unit
from ..geometry.search import TriangleSearch

# The radial conductivity is the scalar one times the ratio to this power.
CONSTRAINTS = {"volume": -2 / 3, "wang": -1 / 2, "radial": 0.0}


def skull_conductivities(
    scalar: float, ratio: float, constraint: str
) -> tuple[float, float]:
    """Return the radial and tangential conductivity."""
    radial = scalar * ratio ** CONSTRAINTS[constraint]
    return radial, radial * ratio


def radial_directions(inner: Surface, outer: Surface, points: np.ndarray) -> np.ndarray:
    """Blend the normals at the closest points of two surfaces, by inverse distance."""
    normals, distances = [], []
    for _, rr, tris in (inner, outer):
        foot = TriangleSearch(rr, tris).closest(points)
        normals.append(foot.normals(rr, tris))
        distances.append(foot.distance[:, None])
    return unit(normals[0] * distances[1] + normals[1] * distances[0])


def skull_tensors(normals: np.ndarray, radial: float, tangential: float) -> np.ndarray:
    """Return the tensor about each unit normal."""
    along = normals[:, :, None] * normals[:, None, :]
    return tangential * np.eye(3) + (radial - tangential) * along
