"""Three-vectors as tuples, which compiled code keeps in registers."""

import math

import numpy as np
from numba.extending import register_jitable

from ..._base.jit import kernel

Vector = tuple[float, float, float]


# As kernels, these two would be compiled anew for each constant index.
@register_jitable
def row(points: np.ndarray, i: int) -> Vector:
    """Take one row of an (n, 3) array."""
    return points[i, 0], points[i, 1], points[i, 2]


@register_jitable
def put(points: np.ndarray, i: int, a: Vector) -> None:
    """Write one row of an (n, 3) array."""
    points[i, 0], points[i, 1], points[i, 2] = a


@kernel
def sub(a: Vector, b: Vector) -> Vector:
    """Return a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def scale(s: float, a: Vector) -> Vector:
    """Return s a."""
    return s * a[0], s * a[1], s * a[2]


@kernel
def axpy(s: float, a: Vector, b: Vector) -> Vector:
    """Return s a + b."""
    return s * a[0] + b[0], s * a[1] + b[1], s * a[2] + b[2]


@kernel
def dot(a: Vector, b: Vector) -> float:
    """Return a . b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@register_jitable
def matvec(matrix: np.ndarray, a: Vector) -> Vector:
    """Return a 3 x 3 matrix times a."""
    return dot(row(matrix, 0), a), dot(row(matrix, 1), a), dot(row(matrix, 2), a)


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    """Return a x b."""
    return (
        a[1] * b[2] - a[2] * b[1],
        a[2] * b[0] - a[0] * b[2],
        a[0] * b[1] - a[1] * b[0],
    )


@kernel
def norm(a: Vector) -> float:
    """Return the length of a."""
    return math.sqrt(dot(a, a))
