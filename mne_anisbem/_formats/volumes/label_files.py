"""Images of one volume, such as labels, and masks."""

import os
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage
from scipy import ndimage

from ..._base.messages import warn
from ..._core.grid.image import Grid, Image, check_affine, same_box
from ..._core.grid.morphology import box_around
from .image_files import image_grid, image_values, open_image

_TEMPLATES = {3: "Talairach space", 4: "MNI space", 5: "a template's space"}  # NIfTI's
_MOST_LABELS = 20  # a mask that was blurred and rounded had a higher value than this


def read_volume(
    source: Any, bytes_per_value: int = 10, advice: str = ""
) -> tuple[np.ndarray, Grid, str]:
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
                + (advice or "Save the one that you mean in a file of its own.")
            )
        values = image_values(image, name, bytes_per_value)
    return values.squeeze(tuple(range(3, values.ndim))), grid, name


def template_of(source: Any) -> str | None:
    """Name the template in whose space an image's header says that it lies, if any."""
    with open_image(source) as (image, _):
        if not isinstance(image, nibabel.Nifti1Pair):
            return None
        header = image.header
        return _TEMPLATES.get(int(header["sform_code"] or header["qform_code"]))


def _is_blurred(values: np.ndarray) -> bool:
    """Tell whether the values in between all lie on an edge from near 0 to near 1."""
    between = (values > 0.15) & (values < 0.7)
    low = ndimage.minimum_filter(values, 5)[between]
    high = ndimage.maximum_filter(values, 5)[between]
    on_edge = np.mean(low < values[between] / 2) if between.any() else 0.0
    return bool(on_edge > 0.95 and np.median(high) > 0.62)


def _is_solid(values: np.ndarray) -> bool:
    """Tell whether the values are even like labels, or lack the dark air of a scan."""
    positive = values[values > 0]
    cross = ndimage.generate_binary_structure(3, 1)
    even = ndimage.maximum_filter(values, footprint=cross)[values > 0] == positive
    dark = positive < 0.2 * np.percentile(positive, 90)
    return bool(even.mean() > 0.55 or dark.mean() < 0.12)


def _threshold(values: np.ndarray, name: str) -> float:
    """Return the value above which a voxel is in a mask, or refuse what is no mask.

    Probabilities count above a half, and a blurred mask above half its height. Labels
    count whole, and so does a scan that was masked.
    """
    if not (top := float(values.max())) > 0:
        raise ValueError(f"The mask is empty. Check {name}.")
    has_background = np.mean(abs(values) < 0.02 * top) > 0.1
    values = values[box_around(values != 0, 1)].astype(np.float32)
    if (
        np.ptp(values[values > 0]) == 0
        or top <= _MOST_LABELS
        and not np.any(values % 1)
    ):
        return 0.0
    if top > 0.5 and values.min() > -top / 2:  # splines undershoot, but by less
        if top < 1.5:
            return 0.5
        if has_background and _is_blurred(values / top):
            return float(top + values.min()) / 2  # and overshoot by as much
        if has_background and _is_solid(values):
            return 0.0
    raise ValueError(
        f"The mask is no mask: its values, from {values.min():.3g} to {top:.3g}, are "
        f"neither labels nor probabilities that reach a half. Check {name}, or "
        "threshold it to 0 and 1."
    )


def read_mask(source: Any, grid: Grid, whose: str, template: Any = None) -> Image:
    """Read a mask for an image on ``grid``, which an array must lie on too.

    ``whose`` names that image in messages, and ``template`` says if it is in the space
    of one.
    """
    if isinstance(source, str | os.PathLike | SpatialImage):
        values, found, name = read_volume(source)
        if not (template or same_box(found, grid)) and (space := template_of(source)):
            warn(
                f"The header of the mask, {name}, says that it is in {space}, but it "
                f"is laid on the {whose} coordinates as it is. Unless those are in "
                "that space too, register it to the subject's T1 first."
            )
    else:
        values, found, name = np.asarray(source), grid, "the array"
        if values.dtype.kind not in "biuf":
            raise TypeError(
                "mask must be an array of numbers, a nibabel image or a path, got "
                f"{type(source).__name__}."
            )
        if values.shape != grid.shape:
            raise ValueError(
                f"An array as mask must have the {whose} shape {grid.shape}, got "
                f"{values.shape}. For another grid, pass a nibabel image or a path."
            )
    values = np.nan_to_num(values, posinf=0, neginf=0)
    return Image(values > _threshold(values, name), found.affine)
