"""The picture of a tensor image."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._compute.algebra import mean_eigenvalue, positive_definite
from .._files.grids import apply, nearest, voxel_sizes
from .slices import DIRECTION_KEY, finish, three_slices


def plot_tensors(
    data: np.ndarray, affine: np.ndarray, title: str, position: Any, show: bool
) -> Figure:
    """Draw tensors (X, Y, Z, 3, 3) along the world's axes, over their mean size."""
    usable, to_voxels = positive_definite(data), np.linalg.inv(affine)
    if not usable.any():
        raise ValueError("The image has no positive definite tensor to draw.")
    points, margin = apply(affine, np.argwhere(usable)), voxel_sizes(affine).max()
    box = np.array([points.min(0) - margin, points.max(0) + margin])
    size = np.where(usable, mean_eigenvalue(data), 0)
    fig, slices = three_slices(box, position, title)
    for view in slices:
        view.paint(
            lambda rr: nearest(size, apply(to_voxels, rr)),
            cmap="gray",
            vmin=0,
            vmax=5 * np.median(size[usable]),
        )
        view.draw_tensors(lambda rr: nearest(data, apply(to_voxels, rr)), 1.0)
    fig.legend(
        handles=DIRECTION_KEY, loc="outside lower center", ncols=3, frameon=False
    )
    return finish(fig, show)
