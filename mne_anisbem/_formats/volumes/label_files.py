"""Images of labels, of masks, and of the probability of each tissue."""

import os
from collections.abc import Sequence
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._core.grid.image import Grid, Image, check_affine, same_grid
from .image_files import image_grid, image_values, open_image


def read_volume(source: Any, bytes_per_value: int = 10) -> tuple[np.ndarray, Grid, str]:
    """Return the values of an image of one volume, its grid, and a name for it."""
    with open_image(source) as (image, name):
        if isinstance(image, nibabel.Minc1Image):  # which always says how it lies
            affine = check_affine(image.affine, f"The affine of {name}")
            grid = Grid(tuple(map(int, image.shape[:3])), affine)
        else:
            grid = image_grid(image, name)
        if np.prod(image.shape[3:]) != 1:
            raise ValueError(
                f"{name} must be one volume, but has the shape {image.shape}. "
                "Probability maps take the convention 'spm', with a file for each."
            )
        values = image_values(image, name, bytes_per_value)
    return values.squeeze(tuple(range(3, values.ndim))), grid, name


def read_mask(
    source: Any, grid: Grid | None = None, threshold: float | None = None
) -> Image:
    """Read a mask from a path or an image, or from an array on the tensors' ``grid``.

    It is where the values exceed ``threshold``. Without one, it is where they are
    positive or, if they are fractions, above half the largest.
    """
    is_image = isinstance(source, str | os.PathLike | SpatialImage)
    if is_image or grid is None:
        values, grid, name = read_volume(source)
    else:
        values, name = np.asarray(source), "an array"
        if values.dtype.kind not in "biuf":
            raise TypeError(
                "mask must be an array of numbers, a nibabel image or a path, got "
                f"{type(source).__name__}."
            )
        if values.shape != grid.shape:
            raise ValueError(
                f"An array as mask must have the tensors' shape {grid.shape}, got "
                f"{values.shape}. For another grid, pass a nibabel image or a path."
            )
    if threshold is None:
        values = np.nan_to_num(values)
        if not values.max() > 0:
            raise ValueError(f"The mask, {name}, is empty. Check the file.")
        whole = values.dtype.kind != "f" or (values == np.round(values)).all()
        threshold = 0 if whole else values.max() / 2
    return Image(values > threshold, grid.affine)


def likeliest(sources: Sequence[Any], n_classes: int) -> tuple[np.ndarray, Grid]:
    """Return the likeliest of some maps at each voxel.

    What the maps leave unexplained counts for the last of ``n_classes``, the
    background.
    """
    for k, source in enumerate(sources):
        values, its_grid, name = read_volume(source, bytes_per_value=28)
        values = np.nan_to_num(values.astype(np.float32), copy=False)
        if not (values.min() > -0.01 and 0.5 < values.max() < 1.01):
            raise ValueError(
                f"{name} is not a map of probabilities from 0 to 1: it runs from "
                f"{values.min():g} to {values.max():g}. Give SPM's c1, c2, c3... files."
            )
        if not k:
            grid, classes = its_grid, np.zeros_like(values, np.uint8)
            best, left = np.zeros_like(values), np.ones_like(values)
        if not same_grid(its_grid, grid):
            raise ValueError(
                f"{name} is on another grid than the first map. Give the maps of one "
                "run of SPM."
            )
        left -= values
        if k < n_classes - 1:
            classes[values > best] = k
            np.maximum(best, values, out=best)
        else:
            background = values
    if np.mean(left < -0.5) > 1e-3:
        raise ValueError(
            "The maps add up to much more than 1. Give each tissue's map once, all "
            "from one run of SPM."
        )
    classes[left + (background if len(sources) == n_classes else 0) > best] = (
        n_classes - 1
    )
    return classes, grid
