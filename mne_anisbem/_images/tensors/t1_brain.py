"""The brain in a subject's T1, as the target of a registration."""

from pathlib import Path

import numpy as np

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, apply_affine, resample, voxel_sizes
from ..._core.mesh.search import TriangleSearch
from ..._formats.mne_dicts.subject_surfaces import read_surfaces
from ..._formats.volumes.image_files import image_grid, image_values, open_image
from ..dwi.scan_brain import blur, close_sulci, millilitres
from .registration import Image

_VOXEL = 2.0  # mm
_MARGIN = 10.0  # mm around the brain
_MASKS = ("aseg.mgz", "brain.mgz", "brainmask.mgz")
_LARGEST_ML = 2300.0  # of a brain; a head has more


def read_t1_brain(folder: Path, ras_to_mri: np.ndarray) -> Image:
    """Return the T1 without skull and scalp, on a grid along the scanner's axes."""
    t1 = read_volume(folder / "mri" / "T1.mgz")
    mask = _brain_mask(folder, t1, ras_to_mri)
    points = apply_affine(mask.affine, np.argwhere(mask.values)[::7])
    low, high = points.min(axis=0) - _MARGIN, points.max(axis=0) + _MARGIN
    affine = np.diag([_VOXEL] * 3 + [1.0])
    affine[:3, 3] = low
    grid = Grid(tuple(np.ceil((high - low) / _VOXEL).astype(int).tolist()), affine)
    brain, sizes = resample(mask.values, mask.affine, grid), voxel_sizes(affine)
    closed = close_sulci(brain, sizes, 3.0)
    values = t1.on(grid).values * blur(closed, sizes, 1.0)
    if not values.max() > 0:
        raise ValueError(f"The T1.mgz of {folder} is empty in the brain. Restore it.")
    return Image(np.minimum(values / np.percentile(values[brain], 99), 1), affine)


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
    affine = np.diag([_VOXEL] * 3 + [1.0])
    affine[:3, 3] = 1e3 * skull.rr.min(axis=0)
    shape = np.ceil(1e3 * np.ptp(skull.rr, axis=0) / _VOXEL).astype(int) + 1
    points = apply_affine(affine, np.indices(shape).reshape(3, -1).T) / 1e3
    inside = TriangleSearch(skull.rr, skull.tris).winding(points) != 0
    return Image(inside.reshape(shape), np.linalg.solve(ras_to_mri, affine))
