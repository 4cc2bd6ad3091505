"""Tissues as colours."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._core.grid.image import Image, apply_affine
from ..._images.labels.label_image import GRAY, ExtraTissue, LabelImage, tissue_colours
from .slices import Slice, finish, three_slices


def _colours(extra: tuple[ExtraTissue, ...]) -> np.ndarray:
    """Return RGBA for each code. Air is clear."""
    colours = tissue_colours(extra) / 255
    return np.c_[colours, np.arange(len(colours)) > 0]


def paint_tissues(view: Slice, image: LabelImage) -> None:
    """Colour a slice by the tissues of an image."""
    codes = Image(image.codes, image.affine)
    colours = _colours(image.extra)
    view.paint(lambda rr: colours[codes.nearest(rr)], 400)


def tissue_key(image: LabelImage) -> list[Patch]:
    """Return a legend's entry for each tissue that there is."""
    colours = dict(zip(image.names, _colours(image.extra), strict=True))
    # Matplotlib would read dollars as mathematics, and hide a leading underscore.
    labels = {t: re.sub("^_", " _", t).replace("$", r"\$") for t in image.millilitres()}
    return [Patch(facecolor=colours[t], edgecolor="k", label=labels[t]) for t in labels]


def plot_labels(image: LabelImage, position: Any, show: bool) -> Figure:
    """Draw a segmentation along the world's axes."""
    codes = image.codes[::2, ::2, ::2]
    if not codes.any():
        raise ValueError("The segmentation has no tissue to draw.")
    points = apply_affine(image.affine, 2 * np.argwhere(codes))
    if position is None and (codes == GRAY).any():
        position = points[codes[codes > 0] == GRAY].mean(0)
    frame = {"ras": "scanner RAS", "mri": "MRI frame"}[image.coord_frame]
    box = np.array([points.min(0) - 4, points.max(0) + 4])
    fig, slices = three_slices(box, position, f"Tissues, {frame}")
    for view in slices:
        paint_tissues(view, image)
    fig.legend(
        handles=tissue_key(image), loc="outside lower center", ncols=7, frameon=False
    )
    return finish(fig, show)
