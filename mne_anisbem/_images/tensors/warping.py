"""Carrying tensors through a deformation. Lengths are in mm."""

import numpy as np
from scipy import ndimage

from ..._core.grid.image import Grid, apply_affine, voxel_sizes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage, require_volume_memory
from .registration import Image, voxel_centres

_MARGIN = 10.0  # that the brain may move outwards
_CHUNK = 1 << 17


def displaced(points: np.ndarray, field: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Add to (..., 3) points a field of displacements, zero beyond its grid."""
    steps = [Image(field[..., axis], affine).at(points) for axis in range(3)]
    return points + np.stack(steps, axis=-1)


def warp_tensors(
    tensors: TensorImage, usable: np.ndarray, field: np.ndarray, affine: np.ndarray
) -> TensorImage:
    """Give each point x the tensor at x + field(x), turned by the local rotation.

    Only the ``usable`` tensors are blended, with positive weights, so the result is
    positive definite or zero. Its voxels are those of ``tensors``, around the brain.
    """
    grid = _box(usable, tensors.affine)
    require_volume_memory(grid.shape, "Warping tensors")
    origins = displaced(voxel_centres(grid), field, affine)
    weights = Image(usable.astype(float), tensors.affine).at(origins)
    inside = weights >= 0.5
    origins, weights = origins[inside], weights[inside]
    voxels = apply_affine(np.linalg.inv(tensors.affine), origins).T
    parts = [
        ndimage.map_coordinates(
            np.where(usable, tensors.data[..., i, j], 0),
            voxels,
            order=1,
            mode="grid-constant",
        )
        for i, j in zip(*np.triu_indices(3), strict=True)
    ]
    values = algebra.unpack(np.transpose(parts) / weights[:, None], "upper")
    points = apply_affine(grid.affine, np.argwhere(inside))
    for start in range(0, len(points), _CHUNK):
        part = slice(start, start + _CHUNK)
        turns = _rotations(points[part], field, affine)
        values[part] = turns.swapaxes(1, 2) @ values[part] @ turns
    data = np.zeros((*grid.shape, 3, 3))
    data[inside] = values
    return TensorImage(data, grid.affine, tensors.kind, tensors.coord_frame)


def _box(mask: np.ndarray, affine: np.ndarray) -> Grid:
    """Return the voxels around a mask, which may reach beyond its image."""
    voxels, margin = np.argwhere(mask), np.ceil(_MARGIN / voxel_sizes(affine))
    low, high = voxels.min(axis=0) - margin, voxels.max(axis=0) + margin
    moved = affine.copy()
    moved[:3, 3] = apply_affine(affine, low)
    return Grid(tuple((high - low + 1).astype(int).tolist()), moved)


def _rotations(points: np.ndarray, field: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the polar factor of the Jacobian of x + field(x) at (n, 3) points."""
    columns = [
        displaced(points + step, field, affine)
        - displaced(points - step, field, affine)
        for step in voxel_sizes(affine).mean() * np.eye(3)
    ]
    left, _, right = np.linalg.svd(np.stack(columns, axis=-1))
    return left @ right
