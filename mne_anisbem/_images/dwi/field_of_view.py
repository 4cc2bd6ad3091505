"""The part of the world that a scan shows. Lengths are in mm."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from ..._core.grid.image import Image, apply_affine, voxel_sizes
from .scan_brain import slices_for

_VOXEL = 3.0  # at least, to find cuts
_LEAST_CUT = 4500.0  # mm², at that size; a brain's flattest side has up to 3500
_FACETS = 40


class FieldOfView(NamedTuple):
    """Planes (n, 4) whose product with a point (x, y, z, 1) in view is not positive."""

    planes: np.ndarray

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Tell which of (..., 3) points are in view."""
        inside = np.ones(points.shape[:-1], bool)
        for plane in self.planes:
            inside &= points @ plane[:3] <= -plane[3]
        return inside

    def moved(self, matrix: np.ndarray) -> "FieldOfView":
        """Follow the scan through a registration."""
        return FieldOfView(self.planes @ np.linalg.inv(matrix))


def field_of_view(brain: np.ndarray, affine: np.ndarray) -> FieldOfView:
    """Bound a scan by its image's box, and by the planes that cut its brain off.

    A slab that was resampled, or whose end slices were emptied, stops short of its box.
    The emptiness beyond it is then no sign that there is no brain.
    """
    lower = np.c_[-np.eye(3), np.full(3, -0.5)]
    upper = np.c_[np.eye(3), 0.5 - np.array(brain.shape)]
    box = FieldOfView(np.r_[lower, upper]).moved(affine)
    coarse = Image(brain, affine).crop(slices_for(_VOXEL, affine))
    return FieldOfView(np.vstack([box.planes, *_cuts(*coarse)]))


def _cuts(brain: np.ndarray, affine: np.ndarray) -> list[np.ndarray]:
    """Return the faces of a brain's convex hull on which much of its surface lies."""
    points = apply_affine(affine, np.argwhere(brain & ~ndimage.binary_erosion(brain)))
    try:
        hull = ConvexHull(points)
    except (QhullError, ValueError):  # flat or empty
        return []
    a, b, c = points[hull.simplices].swapaxes(0, 1)
    largest = np.argsort(-np.linalg.norm(np.cross(b - a, c - a), axis=1))[:_FACETS]
    cuts = []
    for plane in np.unique(hull.equations[largest], axis=0):
        layer = abs(plane[:3] @ affine[:3, :3]).max()  # of the surface's voxels
        depths = -(points @ plane[:3] + plane[3])
        area = np.sum(depths < 1.5 * layer) * voxel_sizes(affine).prod() / layer
        if area > _LEAST_CUT * max(layer / _VOXEL, 1):
            cuts.append(plane - [0, 0, 0, layer / 2])
    return cuts
