"""Quadrature rules. Points are barycentric, and the weights of a rule sum to 1."""

import numpy as np


def _orbit(a: float, weight: float) -> np.ndarray:
    """Return the three points (1 - 2a, a, a), each followed by its weight."""
    return np.c_[a + (1 - 3 * a) * np.eye(3), np.full(3, weight)]


def _graded_rule(n: int) -> np.ndarray:
    """Return 3 n^2 points that crowd towards the edges and corners of a triangle.

    Each third of the triangle, between an edge and the centroid, gets a product
    Gauss rule. The distance from the edge goes as the square of its variable,
    which flattens the x log x that a neighbour's potential has there.
    """
    x, w = np.polynomial.legendre.leggauss(n)
    up, along = (grid.ravel() for grid in np.meshgrid((x + 1) / 2, (x + 1) / 2))
    weights = np.outer(w, w).ravel() * up * (1 - up**2) / 3
    edge = np.c_[along, 1 - along, np.zeros(n * n)]
    points = (1 - up**2)[:, None] * edge + up[:, None] ** 2 / 3
    return np.vstack([np.c_[np.roll(points, k, 1), weights] for k in range(3)])


def _ball_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of an icosahedron and its dual: degree 9 on the sphere."""
    golden = (1 + np.sqrt(5)) / 2
    signs = np.mgrid[-1:2:2, -1:2:2, -1:2:2].reshape(3, -1).T
    corners = [0, 1, golden], [0, golden, 1 / golden]
    turned = [np.roll(signs[:4] * each, k, 1) for each in corners for k in range(3)]
    points = np.vstack([*turned, signs])
    weights = np.repeat([25 / 840, 27 / 840], [12, 20])
    return points / np.linalg.norm(points, axis=1, keepdims=True), weights


# Triangles, a row for each point: three coordinates and the weight.
TRIANGLE_7 = np.vstack(  # degree 5 (Radon)
    [[1 / 3, 1 / 3, 1 / 3, 9 / 40]]
    + [_orbit((6 + s) / 21, (155 + s) / 1200) for s in (-np.sqrt(15), np.sqrt(15))]
)
TRIANGLE_GRADED = _graded_rule(3)

# Tetrahedra: four points of equal weight, degree 2.
TETRAHEDRON_4 = (5 - np.sqrt(5)) / 20 + np.eye(4) / np.sqrt(5)

BALL_POINTS, BALL_WEIGHTS = _ball_rule()
