"""Registering one image of a brain to another, with DIPY. Lengths are in mm."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..._base.checks import import_extra
from ..._core.grid.image import Grid, apply_affine, voxel_sizes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.field_of_view import FieldOfView
from ..dwi.scan_brain import Scan

PURPOSE = "Registering tensors"
# DIPY's optimiser steps alike in radians and in lengths, and turns about the origin. So
# it is given images that are centred, in units of about the brain's radius.
_UNIT = 50.0
_LEVELS = (10.0, 5.0, 2.5)  # voxel sizes
_WARP_VOXEL = 2.5


class Image(NamedTuple):
    """Values on a grid, and its matrix from voxels to the world."""

    values: np.ndarray
    affine: np.ndarray

    @property
    def grid(self) -> Grid:
        """The voxels."""
        return Grid(self.values.shape, self.affine)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate trilinearly at (..., 3) points, with zero beyond the image."""
        voxels = np.moveaxis(apply_affine(np.linalg.inv(self.affine), points), -1, 0)
        return ndimage.map_coordinates(
            self.values, voxels, float, order=1, mode="grid-constant"
        )

    def on(self, grid: Grid) -> "Image":
        """Resample, after blurring what the new voxels are too large to show."""
        blurred = self.blurred(voxel_sizes(grid.affine).mean())
        return Image(blurred.at(voxel_centres(grid)), grid.affine)

    def blurred(self, size: float) -> "Image":
        """Blur to the resolution of voxels of this size."""
        ratios = size / voxel_sizes(self.affine)
        widths = 0.45 * np.sqrt(np.maximum(ratios**2 - 1, 0))
        return self._replace(values=ndimage.gaussian_filter(self.values, widths))

    def coarse(self, size: float) -> "Image":
        """Resample to voxels of this size, in the same box."""
        ratios = size / voxel_sizes(self.affine)
        shape = np.ceil(self.values.shape / ratios).astype(int)
        return self.on(Grid(tuple(shape.tolist()), self.affine @ np.diag([*ratios, 1])))

    @property
    def centre(self) -> np.ndarray:
        """The middle of what is not zero."""
        return apply_affine(self.affine, np.argwhere(self.values > 0).mean(axis=0))


def voxel_centres(grid: Grid) -> np.ndarray:
    """Return the (X, Y, Z, 3) positions of a grid's voxels."""
    return apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))


def like_t1(tensors: TensorImage, scan: Scan) -> Image:
    """Paint tensors as a T1 shows the brain: CSF dark, and white matter bright."""
    shown = scan.fitted & scan.surroundings()
    # Where a fit fails within the brain, it is mostly in the densest bundles.
    values = 0.8 * scan.brain
    if tensors.kind == "diffusion":
        mean = algebra.mean_eigenvalue(tensors.data)
        ratio = mean / np.median(mean[scan.brain & scan.measured])
        shown &= scan.measured | (ratio > 3)
        tissue = np.clip((3 - ratio[shown]) / 2, 0, 1)
    else:  # a rule has erased the CSF
        shown, tissue = scan.brain, np.ones(1)
    values[shown] = tissue * (0.55 + np.minimum(scan.anisotropy[shown], 0.45))
    return Image(values, tensors.affine)


def register_linear(
    moving: Image, view: FieldOfView, static: Image, affine: bool
) -> np.ndarray:
    """Return the matrix from the world of ``moving`` to that of ``static``.

    Mutual information is raised from coarse to fine, starting with the centres joined.
    What lies beyond ``view``, which is that of ``moving``, does not count.
    """
    imaffine = import_extra("dipy.align.imaffine", "dwi", PURPOSE)
    transforms = import_extra("dipy.align.transforms", "dwi", PURPOSE)
    from_moving = _centring(moving.centre)
    from_static = _centring(_matching_centre(static, view, moving.centre))
    steps = [(size, transforms.RigidTransform3D()) for size in _LEVELS]
    if affine:
        steps[1:] = [(size, transforms.AffineTransform3D()) for size in _LEVELS]
    matrix = np.eye(4)
    moving = _padded(moving, 2 * _LEVELS[0])
    seen = view.holds(voxel_centres(moving.grid))
    for size, transform in steps:
        fixed, source = static.coarse(size), _blurred_within(moving, seen, size)
        inner = None
        if size == _LEVELS[-1]:  # no two masks agree on the outline: go by the folds
            inner = ndimage.binary_erosion(fixed.values > 0.2).astype(np.int32)
        search = imaffine.AffineRegistration(
            metric=imaffine.MutualInformationMetric(nbins=32 if size < 8 else 16),
            level_iters=[200 if size > 4 else 25],
            sigmas=[0],
            factors=[1],
            options=dict(gtol=1e-4, ftol=1e-6),
            verbosity=0,
        )
        matrix = search.optimize(
            fixed.values,
            source.values,
            transform,
            None,
            static_grid2world=from_static @ fixed.affine,
            moving_grid2world=from_moving @ source.affine,
            starting_affine=matrix,
            static_mask=inner,
            moving_mask=seen.astype(np.int32),
        ).affine
    return np.linalg.inv(matrix @ from_static) @ from_moving


def _padded(image: Image, margin: float) -> Image:
    """Add empty voxels all round, so that a cut at the image's edge is like any."""
    counts = np.ceil(margin / voxel_sizes(image.affine)).astype(int)
    affine = image.affine.copy()
    affine[:3, 3] = apply_affine(image.affine, -counts)
    return Image(np.pad(image.values, np.c_[counts, counts]), affine)


def _blurred_within(image: Image, seen: np.ndarray, size: float) -> Image:
    """Blur an image, but not with the emptiness beyond a cut."""
    values, weights = (
        Image(part, image.affine).blurred(size).values
        for part in (image.values * seen, seen.astype(float))
    )
    return Image(values / np.maximum(weights, 0.01), image.affine)


def _matching_centre(
    static: Image, view: FieldOfView, centre: np.ndarray
) -> np.ndarray:
    """Return the middle of the part of a brain that a slab with this centre shows."""
    points = apply_affine(static.affine, np.argwhere(static.values > 0)[::17])
    found = static.centre
    for _ in range(30):
        if (seen := view.holds(points - found + centre)).any():
            found = points[seen].mean(axis=0)
    return found


def _centring(centre: np.ndarray) -> np.ndarray:
    matrix = np.diag([1 / _UNIT] * 3 + [1])
    matrix[:3, 3] = -centre / _UNIT
    return matrix


def register_warp(
    moving: Image, view: FieldOfView, static: Image
) -> tuple[np.ndarray, np.ndarray]:
    """Warp images that are in one world, by symmetric diffeomorphic registration.

    Return the (X, Y, Z, 3) steps from points of ``static`` to the matching ones of
    ``moving``, and the affine of their grid.
    """
    imwarp = import_extra("dipy.align.imwarp", "dwi", PURPOSE)
    metrics = import_extra("dipy.align.metrics", "dwi", PURPOSE)
    fixed = static.coarse(_WARP_VOXEL)
    grid = fixed.grid
    search: Any = imwarp.SymmetricDiffeomorphicRegistration(
        metrics.CCMetric(3, sigma_diff=2.5, radius=3), level_iters=[30, 20]
    )
    search.verbosity = 0
    found = search.optimize(
        fixed.values * view.holds(voxel_centres(grid)),
        moving.on(grid).values,
        static_grid2world=grid.affine,
        moving_grid2world=grid.affine,
    )
    return np.array(found.get_forward_field(), float), grid.affine


def correlation(moved: np.ndarray, static: Image) -> float:
    """Correlate values on the grid of ``static`` with it, where both show a brain."""
    both = (moved > 0) & (static.values > 0)
    if both.sum() < 2 or not np.ptp(moved[both]) or not np.ptp(static.values[both]):
        return 0.0
    return float(np.corrcoef(moved[both], static.values[both])[0, 1])
