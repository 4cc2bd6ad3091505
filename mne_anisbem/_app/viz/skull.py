"""The picture by which a skull is judged: slices over the T1, and its thickness."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._core.mesh.measures import unit
from ..._core.mesh.search import TriangleSearch
from ..._head.head import Head
from ..._head.layers.surfaces import layer_surfaces
from ..._images.labels.head_axes import head_axes
from ..._images.labels.label_image import LabelImage
from .slices import VIEWS, WIDTH, Slice, finish
from .t1_background import t1_of

SKULL_HEIGHT = 8.6  # inches
_COLOURS = {"inner skull": "#00c8ff", "outer skull": "gold", "skin": "#ff6e6e"}
_LEVELS = (0.15, 0.38, 0.62, 0.85)  # of the inner skull's extent along each axis
_LOWEST = np.radians(125)  # from the top of the head, to which the map reaches


def _draw_thickness(fig: Any, ax: Any, head: Head, inner: dict, outer: dict) -> None:
    """Map the distance between two surfaces as seen from above, like a topography."""
    rr, tris = inner["rr"], inner["tris"]
    thickness = 1e3 * TriangleSearch(outer["rr"], outer["tris"]).closest(rr).distance
    rays = unit(rr - (rr.max(0) + rr.min(0)) / 2)
    if (voxels := head.voxels) is not None and voxels.tissue.size:
        labels = LabelImage(voxels.tissue, 1e3 * voxels.affine, extra=voxels.extra)
        rays = rays @ head_axes(labels).T
    down = np.arccos(np.clip(rays[:, 2], -1, 1))
    x, y = (down[:, None] * unit(rays[:, :2])).T
    shown = tris[(down[tris] < _LOWEST).all(1)]
    colours = ax.tripcolor(x, y, shown, thickness, shading="gouraud", vmin=0, vmax=12)
    for text, *where in (("front", 0, 1), ("back", 0, -1), ("L", -1, 0), ("R", 1, 0)):
        ax.text(*1.08 * _LOWEST * np.array(where), text, ha="center", va="center")
    reach = 1.15 * _LOWEST * np.array([-1, 1])
    median = np.median(thickness[rays[:, 2] > 0])
    title = f"Thickness, from above\nMedian of the vault: {median:.1f} mm"
    ax.set(aspect="equal", xlim=reach, ylim=reach, title=title)
    ax.title.set_size("medium")
    ax.set_axis_off()
    fig.colorbar(
        colours, ax=ax, location="bottom", label="mm", extend="max", shrink=0.8
    )


def _skull_and_skin(head: Head) -> list[dict]:
    surfs = layer_surfaces(head)[::-1]
    if head.layers is None or not (bone := head.layers.skull):
        raise ValueError("This model has no skull to draw.")
    return [surfs[bone[0] - 1], surfs[bone[-1]], surfs[-1]]


def draw_skull(fig: Any, head: Head, subjects_dir: Any) -> None:
    """Fill a figure with four slices along each axis, and the map."""
    surfs = _skull_and_skin(head)
    t1 = t1_of(head, subjects_dir)
    inner, _, skin = (1e3 * surf["rr"] for surf in surfs)
    margin = 0.02 * np.ptp(skin, axis=0).max()
    box = np.array([skin.min(0) - margin, skin.max(0) + margin])
    box[0, 2] = max(box[0, 2], inner[:, 2].min() - 4 * margin)
    grid = fig.add_gridspec(
        3, len(_LEVELS) + 1, width_ratios=[1] * len(_LEVELS) + [1.2]
    )
    for row, (name, normal, *plane) in enumerate(VIEWS):
        levels = inner[:, normal].min() + np.ptp(inner[:, normal]) * np.array(_LEVELS)
        for column, level in enumerate(levels):
            ax = fig.add_subplot(grid[row, column], facecolor="black")
            view = Slice(ax, normal, plane, level, box)
            if t1 is not None:
                view.paint(t1, 300, cmap="gray", vmin=0, vmax=1)
            for surf, colour in zip(surfs, _COLOURS.values(), strict=True):
                view.outline(
                    1e3 * surf["rr"][surf["tris"]], color=colour, linewidth=0.6
                )
            ax.set_title(f"{name}, {'xyz'[normal]} = {level:.0f} mm", size="small")
            ax.set(xlim=box[:, plane[0]], ylim=box[:, plane[1]], aspect="equal")
            ax.set(xticks=[], yticks=[])
    _draw_thickness(fig, fig.add_subplot(grid[:2, -1]), head, *surfs[:2])
    key = fig.add_subplot(grid[2, -1])
    key.set_axis_off()
    lines = [Line2D([], [], color=colour, label=t) for t, colour in _COLOURS.items()]
    key.legend(handles=lines, loc="center", frameon=False, title="Left is on the left")


def plot_skull(head: Head, subjects_dir: Any, show: bool) -> Figure:
    """Draw that as a figure of its own."""
    _skull_and_skin(head)  # so that an error leaves no figure open
    fig = plt.figure(figsize=(WIDTH, SKULL_HEIGHT), layout="constrained")
    title = f"{head.frame.subject or 'Head model'}: the skull"
    fig.suptitle(title, parse_math=False)
    draw_skull(fig, head, subjects_dir)
    return finish(fig, show)
