"""Images of one volume, such as labels, and masks."""

import os
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage

from ..._core.grid.image import Grid, Image, check_affine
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
