"""The picture of a head model."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from nibabel.affines import from_matvec

from ..._core.maths.algebra import mean_conductivity
from ..._core.mesh.search import TetSearch
from ..._head.head import Head
from ..._images.labels.label_image import WHITE, LabelImage
from .skull import SKULL_HEIGHT, draw_skull
from .slices import DIRECTION_KEY, HEIGHT, WIDTH, Slice, finish, three_slices
from .t1_background import t1_of
from .tissues import paint_tissues, tissue_key

_WALL: dict[str, Any] = dict(color="gold", linewidth=1.0)
_SPOT: dict[str, Any] = dict(
    color="magenta", marker="x", linestyle="none", markersize=6
)


def head_slices(
    head: Head,
    position: Any,
    subjects_dir: Any,
    shown: str,
    search: TetSearch | None = None,
    fig: Any = None,
) -> tuple[Figure, list[Slice]]:
    """Start a figure with the T1, or else the conductivity, and tissues' boundaries."""
    subject = head.frame.subject
    t1 = t1_of(head, subjects_dir)
    sample = head.tet_sigma[:: 1 + len(head.tets) // 100_000, 0]
    scalars = mean_conductivity(np.r_[sample, head.region_sigma])
    low, high = np.log(scalars.min() / 3), np.log(scalars.max() * 20)

    def grey(rr: np.ndarray) -> np.ndarray:
        sigma = mean_conductivity(head.conductivity_at(rr / 1e3, search))
        return (np.log(sigma + 1e-300) - low) / (high - low)

    rr = 1e3 * head.rr
    margin = 30 * np.ptp(head.rr, axis=0).max()
    walls = rr[np.r_[head.tris, head.tet_borders(head.tet_compartment)[0]]]
    if position is None:
        position = 1e3 * head.source_bounds.rr.mean(0)
        if head.voxels is not None:  # between the hemispheres there is only CSF
            position[0] -= 150 * np.ptp(head.source_bounds.rr[:, 0])
    behind = "the T1" if t1 else "conductivity (grey)"
    frame = "scanner RAS" if head.frame.coord_frame == "ras" else "MRI frame"
    box = np.array([rr.min(0) - margin, rr.max(0) + margin])
    no_neck = 1e3 * head.source_bounds.rr[:, 2].min() - 4 * margin
    box[0, 2] = max(box[0, 2], no_neck)
    title = f"{subject or 'Head model'}: {shown} over {behind}, {frame}"
    fig, slices = three_slices(box, position, title, fig)
    for view in slices:
        view.paint(t1 or grey, cmap="gray", vmin=0, vmax=1.7 if t1 else 1)
        view.outline(walls, **_WALL)
    return fig, slices


def _spots(head: Head, view: Slice) -> np.ndarray:
    """Return the places to mark: all that moved, and other repairs near the slice."""
    spots = [np.zeros((0, 3))]
    for repair in head.repairs:
        points = 1e3 * repair.points
        if repair.kind in ("segmentation", "brain outside"):
            points = points[abs(points[:, view.normal] - view.level) < 2]
            spots.append(points[:: 1 + len(points) // 25])
        elif repair.largest_move > 0:
            spots.append(points)
    return np.concatenate(spots)[:, view.plane]


def plot_head(head: Head, position: Any, subjects_dir: Any, show: bool) -> Figure:
    """Draw the tissues and their boundaries, the model's tensors, and repairs."""
    voxels = head.voxels
    search = TetSearch(head.rr, head.tets) if len(head.tets) else None

    def tensors(rr: np.ndarray) -> np.ndarray:
        if voxels is None:
            return head.conductivity_at(rr / 1e3, search)
        white = voxels.tissue_at(rr / 1e3) == WHITE  # other tensors are laminates
        return voxels.tensors_at(rr / 1e3) * white[:, None, None]

    shown = "tissues" if voxels else "anisotropy"
    whole = top = None
    if head.layers and head.layers.origin in ("T1", "labels"):  # judge the skull too
        heights = HEIGHT, SKULL_HEIGHT
        whole = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
        grid = whole.add_gridspec(2, height_ratios=heights)
        top, bottom = whole.add_subfigure(grid[0]), whole.add_subfigure(grid[1])
        draw_skull(bottom, head, subjects_dir)
    fig, slices = head_slices(head, position, subjects_dir, shown, search, top)
    labels = None
    if voxels is not None:
        centred = voxels.affine @ from_matvec(np.eye(3), np.full(3, 0.5))
        affine = np.diag([1e3, 1e3, 1e3, 1]) @ centred
        labels = LabelImage(voxels.tissue, affine, extra=voxels.extra)
    for view in slices:
        if labels is not None:
            paint_tissues(view, labels)
        view.draw_tensors(tensors, 0.9)
        view.ax.plot(*_spots(head, view).T, **_SPOT)
    key = [
        *(DIRECTION_KEY if head.coverage or not voxels else []),
        Line2D([], [], label="boundary", **_WALL),
    ]
    key += tissue_key(labels) if labels else []
    if any(len(_spots(head, view)) for view in slices):
        key.append(
            Line2D([], [], label="repaired (projected onto each slice)", **_SPOT)
        )
    fig.legend(handles=key, loc="outside lower center", ncols=5, frameon=False)
    return finish(whole or fig, show)
