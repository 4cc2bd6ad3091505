"""Masks on any grid."""

import os
from typing import Any

import nibabel
import numpy as np

from ..._base.messages import warn
from ..._core.grid.image import Grid, resample, same_box, same_grid
from ..._formats.volumes.image_files import image_grid, image_values, open_image
from ..._formats.volumes.tensor_image import TensorImage


def mask_on_grid(mask: Any, tensors: TensorImage, target: Grid) -> np.ndarray:
    """Tell which voxels of ``target`` have their centre where the mask exceeds 1/2."""
    if isinstance(mask, str | os.PathLike | nibabel.spatialimages.SpatialImage):
        with open_image(mask) as (image, name):
            grid, values = image_grid(image, name), image_values(image, name)
        if values.size != np.prod(grid.shape):
            raise ValueError(f"The mask must be one volume, got shape {values.shape}.")
        if not same_grid(grid, tensors.grid):
            _check_placement(image, grid, tensors)
    else:
        grid, values = tensors.grid, np.asarray(mask)
        if values.dtype.kind not in "biuf":
            raise TypeError(
                "mask must be an array of numbers, a nibabel image or a path, got "
                f"{type(mask).__name__}."
            )
        if values.shape != grid.shape:
            raise ValueError(
                f"An array as mask must have the tensors' shape {grid.shape}, got "
                f"{values.shape}. For another grid, pass a nibabel image or a path."
            )
    return resample(values.reshape(grid.shape) > 0.5, grid.affine, target)


def _check_placement(image: Any, grid: Grid, tensors: TensorImage) -> None:
    """Catch the two ways in which a mask and tensors end up in different worlds."""
    if same_box(grid, tensors.grid):
        return
    if tensors.coord_frame == "mri":
        if isinstance(image, nibabel.MGHImage):
            raise ValueError(
                "The mask is a FreeSurfer image in scanner RAS, but the tensors are in "
                "the MRI frame. Bring them to scanner RAS with register_tensors, or "
                "use a mask on their grid."
            )
        warn(
            "The tensors have coord_frame='mri', so the mask's affine is taken to lead "
            "to that frame too. If it leads to scanner RAS, the mask is misplaced."
        )
    elif grid.shape == tensors.grid.shape:
        warn(
            "The mask has the tensors' shape but lies elsewhere. If it was drawn on "
            "the diffusion scan, apply it before .transform(), or pass it as an array."
        )
