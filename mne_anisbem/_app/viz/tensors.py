"""The pictures of a tensor image, and of its registration."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.grid.image import Image, apply_affine, corners, voxel_sizes
from ..._core.maths.algebra import mean_eigenvalue, positive_definite
from ..._formats.volumes.tensor_image import TensorImage
from ..._images.dwi.scan_brain import scan_of
from .slices import DIRECTION_KEY, finish, three_slices

_OUTLINED = 0.25


def plot_tensors(tensors: TensorImage, title: str, position: Any, show: bool) -> Figure:
    """Draw the tensors that count as data, over their mean eigenvalue."""
    data, affine = tensors.data, tensors.affine
    usable = positive_definite(data)
    if tensors.kind == "diffusion":
        usable = scan_of(tensors).measured
        data = np.where(usable[..., None, None], data, 0)
    if not usable.any():
        raise ValueError("The image has no positive definite tensor to draw.")
    points = apply_affine(affine, np.argwhere(usable))
    margin = voxel_sizes(affine).max()
    box = np.array([points.min(0) - margin, points.max(0) + margin])
    size = np.where(usable, mean_eigenvalue(data), 0)
    fig, slices = three_slices(box, position, title)
    brightest = 5 * np.median(size[usable])
    for view in slices:
        view.paint(Image(size, affine).nearest, cmap="gray", vmin=0, vmax=brightest)
        view.draw_tensors(Image(data, affine).nearest, 1.0)
    fig.legend(
        handles=DIRECTION_KEY, loc="outside lower center", ncols=3, frameon=False
    )
    return finish(fig, show)


def plot_registration(
    t1: Image, anisotropy: Image, title: str, position: Any, show: bool
) -> Figure:
    """Draw the outline of high FA over the brain of a T1."""
    ends = corners(t1.grid)
    box = np.array([ends.min(axis=0), ends.max(axis=0)])
    if position is None:  # clear of the cleft between the hemispheres
        position = box.mean(axis=0) + np.ptp(box, axis=0) * [0.15, 0, 0.1]
    fig, slices = three_slices(box, position, title)
    for view in slices:
        view.paint(t1.interpolate, cmap="gray", vmin=0, vmax=1)
        points, shape, _ = view.grid(150)
        values = anisotropy.interpolate(points).reshape(shape)
        if values.max() > _OUTLINED:
            across, up = points[:, view.plane].T.reshape(2, *shape)
            view.ax.contour(
                across, up, values, [_OUTLINED], colors="red", linewidths=0.8
            )
    key = Line2D([], [], color="red", label=f"FA = {_OUTLINED}")
    fig.legend(handles=[key], loc="outside lower center", frameon=False)
    return finish(fig, show)
