"""Registering a brain's tensors to that in a T1, with DIPY. Lengths are in mm."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from ..._base.checks import import_extra
from ..._base.messages import logger, warn
from ..._base.threads import chunks
from ..._core.grid.image import (
    Grid,
    Image,
    apply_affine,
    orthogonal_part,
    same_box,
    voxel_sizes,
)
from ..._core.maths import algebra
from ..._core.mesh.search import TriangleSearch
from ..._formats.mne_dicts.subject_surfaces import read_surfaces
from ..._formats.volumes.image_files import image_grid, image_values, open_image
from ..._formats.volumes.tensor_image import TensorImage, require_volume_memory
from ..dwi.field_of_view import FieldOfView
from ..dwi.scan_brain import Scan, blur, close_sulci, millilitres

PURPOSE = "Registering tensors"
# DIPY's optimiser steps alike in radians and in lengths, and turns about the origin. So
# it is given images that are centred, in units of about the brain's radius.
_UNIT = 50.0
_LEVELS = (10.0, 5.0, 2.5)  # voxel sizes
_STRETCH = (0.65, 1.5)  # from an adult's atlas to an infant, and back
_WARP_VOXEL = 2.5
_WARP_MARGIN = 10.0  # that a warp may move the brain outwards
_T1_VOXEL = 2.0
_T1_MARGIN = 10.0  # around the brain
_MASKS = ("aseg.mgz", "brain.mgz", "brainmask.mgz")
_LARGEST_ML = 2300.0  # of a brain; a head has more


def _blurred(image: Image, size: float) -> Image:
    """Blur to the resolution of voxels of this size."""
    ratios = size / voxel_sizes(image.affine)
    widths = 0.45 * np.sqrt(np.maximum(ratios**2 - 1, 0))
    return image._replace(values=ndimage.gaussian_filter(image.values, widths))


def downsample(image: Image, grid: Grid) -> np.ndarray:
    """Resample, after blurring what the new voxels are too large to show."""
    return _blurred(image, voxel_sizes(grid.affine).mean()).interpolate(grid.centres())


def _coarse(image: Image, size: float) -> Image:
    """Resample to voxels of this size, in the same box."""
    ratios = size / voxel_sizes(image.affine)
    shape = np.ceil(image.values.shape / ratios).astype(int)
    grid = Grid(tuple(shape.tolist()), image.affine * [*ratios, 1])
    return Image(downsample(image, grid), grid.affine)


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
    from_moving, from_static = (
        from_matvec(np.eye(3) / _UNIT, -centre / _UNIT)
        for centre in _matching_centres(moving, view, static)
    )
    steps = [(size, transforms.RigidTransform3D()) for size in _LEVELS]
    if affine:
        steps[1:] = [(size, transforms.AffineTransform3D()) for size in _LEVELS]
    matrix = np.eye(4)
    # With empty voxels all round, a cut at the image's edge is like any.
    margin = np.ceil(2 * _LEVELS[0] / voxel_sizes(moving.affine))
    grid = moving.grid.box(-margin, moving.grid.shape + margin)
    seen = view.holds(grid.centres())
    shown = Image(moving.resample(grid) * seen, grid.affine)
    for size, transform in steps:
        fixed = _coarse(static, size)
        # The emptiness beyond a cut must not be blurred into the brain.
        weights = _blurred(Image(seen.astype(float), grid.affine), size).values
        source = _blurred(shown, size).values / np.maximum(weights, 0.01)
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
            source,
            transform,
            None,
            static_grid2world=from_static @ fixed.affine,
            moving_grid2world=from_moving @ grid.affine,
            starting_affine=matrix,
            static_mask=inner,
            moving_mask=seen.astype(np.int32),
        ).affine
    matrix = np.linalg.inv(matrix @ from_static) @ from_moving
    most, _, least = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if np.linalg.det(matrix) < 0 or not _STRETCH[0] < least <= most < _STRETCH[1]:
        raise RuntimeError(
            f"The registration failed: it stretches the tensors by {least:.2f} to "
            f"{most:.2f}. Check that they hold a whole brain, with its affine in mm, "
            "and that it faces the way that the T1 does."
        )
    return matrix


def _matching_centres(
    moving: Image, view: FieldOfView, static: Image
) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of a slab, and that of the part of a brain which it shows."""
    centre = apply_affine(moving.affine, np.argwhere(moving.values > 0).mean(axis=0))
    voxels = np.argwhere(static.values > 0)
    points = apply_affine(static.affine, voxels[::17])
    found = apply_affine(static.affine, voxels.mean(axis=0))
    for _ in range(30):
        if (seen := view.holds(points - found + centre)).any():
            found = points[seen].mean(axis=0)
    return centre, found


def register_warp(moving: Image, view: FieldOfView, static: Image) -> Image:
    """Warp images that are in one world, by symmetric diffeomorphic registration.

    Return the steps from points of ``static`` to the matching ones of ``moving``.
    """
    imwarp = import_extra("dipy.align.imwarp", "dwi", PURPOSE)
    metrics = import_extra("dipy.align.metrics", "dwi", PURPOSE)
    fixed = _coarse(static, _WARP_VOXEL)
    grid = fixed.grid
    search: Any = imwarp.SymmetricDiffeomorphicRegistration(
        metrics.CCMetric(3, sigma_diff=2.5, radius=3), level_iters=[30, 20]
    )
    search.verbosity = 0
    found = search.optimize(
        fixed.values * view.holds(grid.centres()),
        downsample(moving, grid),
        static_grid2world=grid.affine,
        moving_grid2world=grid.affine,
    )
    return Image(np.array(found.get_forward_field(), float, order="C"), grid.affine)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's correlation, or 0 where it has no value."""
    if len(first) < 2 or not np.ptp(first) or not np.ptp(second):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def correlation_with(image: Image, t1: Image) -> float:
    """Correlate an image with a T1, where both show a brain."""
    values = downsample(image, t1.grid)
    both = (values > 0) & (t1.values > 0)
    return correlation(values[both], t1.values[both])


def warp_tensors(tensors: TensorImage, usable: np.ndarray, field: Image) -> TensorImage:
    """Give each point x the tensor at x + field(x), turned by the local rotation.

    Only the ``usable`` tensors are blended, with positive weights, so the result is
    positive definite or zero. Its voxels are those of ``tensors``, around the brain.
    """
    voxels = np.argwhere(usable)
    margin = np.ceil(_WARP_MARGIN / voxel_sizes(tensors.affine))
    grid = tensors.grid.box(voxels.min(0) - margin, voxels.max(0) + margin + 1)
    require_volume_memory(grid.shape, "Warping tensors")
    points = grid.centres()
    origins = points + field.interpolate(points)
    weights = Image(usable, tensors.affine).interpolate(origins)
    inside = weights >= 0.5
    source = Image(np.where(usable[..., None, None], tensors.data, 0), tensors.affine)
    values = source.interpolate(origins[inside]) / weights[inside, None, None]
    points = points[inside]
    for chunk in chunks(len(points), 1 << 17):
        turns = _rotations(points[chunk], field)
        values[chunk] = turns.swapaxes(1, 2) @ values[chunk] @ turns
    data = np.zeros((*grid.shape, 3, 3))
    data[inside] = values
    return TensorImage(data, grid.affine, tensors.kind, tensors.coord_frame)


def _rotations(points: np.ndarray, field: Image) -> np.ndarray:
    """Return the polar factor of the Jacobian of x + field(x) at (n, 3) points."""
    columns = [
        2 * step + field.interpolate(points + step) - field.interpolate(points - step)
        for step in voxel_sizes(field.affine).mean() * np.eye(3)
    ]
    return orthogonal_part(np.stack(columns, axis=-1))


def read_t1_brain(folder: Path, ras_to_mri: np.ndarray) -> Image:
    """Return the T1 without skull and scalp, on a grid along the scanner's axes."""
    t1 = read_volume(folder / "mri" / "T1.mgz")
    mask = _brain_mask(folder, t1, ras_to_mri)
    points = apply_affine(mask.affine, np.argwhere(mask.values)[::7])
    grid = _grid_between(points.min(0) - _T1_MARGIN, points.max(0) + _T1_MARGIN)
    sizes = voxel_sizes(grid.affine)
    brain = close_sulci(mask.resample(grid), sizes, 3.0)
    values = downsample(t1, grid) * blur(ndimage.binary_fill_holes(brain), sizes, 1.0)
    if not values.max() > 0:
        raise ValueError(f"The T1.mgz of {folder} is empty in the brain. Restore it.")
    return Image(np.minimum(values / np.percentile(values[brain], 99), 1), grid.affine)


def _grid_between(low: np.ndarray, high: np.ndarray, extra: int = 0) -> Grid:
    shape = np.ceil((high - low) / _T1_VOXEL).astype(int) + extra
    return Grid(tuple(shape.tolist()), from_matvec(_T1_VOXEL * np.eye(3), low))


def read_volume(source: object) -> Image:
    """Read an image of one volume, with zero for what is not finite."""
    with open_image(source) as (image, name):
        grid = image_grid(image, name)
        if np.prod(image.shape[3:]) != 1:
            raise ValueError(
                f"{name} must be one volume, but has the shape {image.shape}. Give a "
                "b = 0, FA or T1 image."
            )
        values = image_values(image, name).reshape(grid.shape)
    single = values.astype(np.float32)
    if values.dtype.kind == "f":
        np.nan_to_num(single, copy=False, posinf=0, neginf=0)
    return Image(single, grid.affine)


def _brain_mask(folder: Path, t1: Image, ras_to_mri: np.ndarray) -> Image:
    """Take the brain from the first image that is zero around it, or from the BEM."""
    for path in (folder / "mri" / name for name in (*_MASKS, "T1.mgz")):
        if path.is_file():
            values, affine = t1 if path.name == "T1.mgz" else read_volume(path)
            if 100 < millilitres(values > 0, affine) < _LARGEST_ML:
                logger.info(f"    The subject's brain is where {path.name} is not zero")
                return Image(values > 0, affine)
    try:
        (skull,) = read_surfaces(folder, 1)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"Registration needs the outline of the brain, but {folder} has none in "
            f"mri/{', '.join(_MASKS)} or bem/inner_skull.surf. FreeSurfer's recon-all "
            "makes the first three."
        ) from None
    warn(
        "The subject has no segmentation or brain mask, so its inner skull stands in. "
        "That is less exact: look at the picture of the registration."
    )
    grid = _grid_between(1e3 * skull.rr.min(axis=0), 1e3 * skull.rr.max(axis=0), 1)
    points = grid.centres().reshape(-1, 3) / 1e3
    inside = TriangleSearch(skull.rr, skull.tris).winding(points) != 0
    return Image(inside.reshape(grid.shape), np.linalg.solve(ras_to_mri, grid.affine))


def read_moving(moving: Any, scan: Scan) -> Image:
    """Read the image that stands in for the tensors, and keep the brain in it."""
    values, affine = read_volume(moving)
    grid, scanned = Grid(values.shape, affine), Grid(scan.brain.shape, scan.affine)
    around = Image(scan.surroundings(), scan.affine)
    brain = around.interpolate(grid.centres()) * (values > 0)
    alike = np.allclose(voxel_sizes(affine), voxel_sizes(scan.affine), rtol=0.01)
    displaced = alike and grid.shape == scanned.shape and not same_box(grid, scanned)
    if displaced or millilitres(brain, affine) < 0.6 * scan.millilitres:
        raise ValueError(
            "The moving image is empty, or lies elsewhere than the tensors. It must be "
            "in their world: give the tensors before any transform, or leave it out."
        )
    top = np.percentile(values[brain > 0.5], 99)
    return Image(brain * np.minimum(values / top, 1), affine)
