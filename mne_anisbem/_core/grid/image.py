"""Voxel grids and the 4 x 4 matrices that place them, in millimetres."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np


class Grid(NamedTuple):
    """The size of an image in voxels, and its voxel-to-world matrix."""

    shape: tuple[int, ...]
    affine: np.ndarray


def check_affine(matrix: Any, name: str) -> np.ndarray:
    """Return a copy of an invertible 4 x 4 affine matrix."""
    try:
        affine = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a 4 x 4 array in mm, got {type(matrix).__name__}."
        ) from None
    if affine.shape != (4, 4):
        raise ValueError(f"{name} must be 4 x 4 (in mm), got shape {affine.shape}.")
    if not (np.abs(affine) < 1e12).all():
        raise ValueError(f"{name} must be finite and in mm, got\n{affine}")
    if not np.allclose(affine[3], [0, 0, 0, 1], rtol=0, atol=1e-5):
        raise ValueError(
            f"{name} must have 0 0 0 1 as its last row, got {affine[3]}. If the "
            "translation is there, transpose the matrix."
        )
    stretch = np.linalg.svd(affine[:3, :3], compute_uv=False)
    if stretch[2] <= max(1e-6 * stretch[0], 1e-12):
        raise ValueError(f"{name} is singular: it flattens the image.\n{affine}")
    affine[3] = 0, 0, 0, 1
    return affine


def apply_affine(affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move (..., 3) points."""
    return points @ affine[:3, :3].T + affine[:3, 3]


def voxel_sizes(affine: np.ndarray) -> np.ndarray:
    """Return the lengths of a voxel's three edges."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def orthogonal_part(linear: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix nearest to a 3 x 3 one (its polar factor)."""
    left, _, right = np.linalg.svd(linear)
    return left @ right


def voxel_axes(affine: np.ndarray) -> np.ndarray:
    """Return the directions of the voxel axes in the world, as orthogonal columns."""
    return orthogonal_part(affine[:3, :3] / voxel_sizes(affine))


def corners(grid: Grid) -> np.ndarray:
    """Return the eight outer corners of an image, in the world."""
    box = product(*((-0.5, n - 0.5) for n in grid.shape))
    return apply_affine(grid.affine, np.array(list(box)))


def same_box(a: Grid, b: Grid) -> bool:
    """Tell whether two images fill one box to a voxel, in any order of axes."""
    gaps = np.linalg.norm(corners(a)[:, None] - corners(b), axis=-1).min(axis=1)
    return bool(gaps.max() <= max(*voxel_sizes(a.affine), *voxel_sizes(b.affine)))


def same_grid(a: Grid, b: Grid) -> bool:
    """Tell whether two images have the same voxels in the same order."""
    tolerance = 0.01 * voxel_sizes(a.affine).min()
    return a.shape == b.shape and np.allclose(corners(a), corners(b), 0, tolerance)


def nearest(values: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Look up an image at (..., 3) voxel coordinates, with zero outside it."""
    inside, index = np.ones(voxels.shape[:-1], bool), []
    for axis, size in enumerate(values.shape[:3]):
        rounded = np.floor(voxels[..., axis] + 0.5)
        clipped = np.clip(rounded, 0, size - 1)
        inside &= clipped == rounded
        index.append(clipped.astype(np.intp))
    found = values[tuple(index)]
    found[~inside] = 0
    return found


def resample(values: np.ndarray, affine: np.ndarray, target: Grid) -> np.ndarray:
    """Give each voxel of ``target`` the value of the image at its centre."""
    to_source = np.linalg.solve(affine, target.affine)
    plane = apply_affine(
        to_source, np.moveaxis(np.indices((1, *target.shape[1:])), 0, -1)[0]
    )
    result = np.empty(target.shape + values.shape[3:], values.dtype)
    for i in range(target.shape[0]):
        result[i] = nearest(values, plane + i * to_source[:3, 0])
    return result
