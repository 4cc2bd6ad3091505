"""Three orthogonal slices through a field of tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._core.maths.algebra import fractional_anisotropy, positive_definite

# Takes points (n, 3) in mm to a value or a tensor at each.
Sampler = Callable[[np.ndarray], np.ndarray]

WIDTH, HEIGHT = 13.0, 5.6  # of three slices, in inches
_PIXELS = 180  # along the longest side
_ELLIPSES = 32
VIEWS = (("Sagittal", 0, 1, 2), ("Coronal", 1, 0, 2), ("Axial", 2, 0, 1))
_AXES = ("left to right", "back to front", "down to up")
DIRECTION_KEY = [
    Patch(color=colour, label=name)
    for colour, name in zip(("red", "lime", "blue"), _AXES, strict=True)
]


class Slice(NamedTuple):
    """A plane across one world axis, and the box that it is cut to, in mm."""

    ax: Axes
    normal: int
    plane: list[int]
    level: float
    box: np.ndarray

    def grid(self, count: int) -> tuple[np.ndarray, tuple[int, int], float]:
        """Return the centres of square tiles that cover it, their shape and side."""
        side = float(np.ptp(self.box, axis=0).max() / count)
        ticks = [
            np.arange(self.box[0, k] + side / 2, self.box[1, k] + side / 2, side)
            for k in self.plane
        ]
        points = np.full((len(ticks[1]), len(ticks[0]), 3), self.level)
        points[..., self.plane] = np.stack(np.meshgrid(*ticks), -1)
        return points.reshape(-1, 3), points.shape[:2], side

    def paint(self, sample: Sampler, pixels: int = _PIXELS, **style: Any) -> None:
        """Fill the slice with the grey value or colour of each point."""
        points, shape, side = self.grid(pixels)
        values = sample(points)
        left, bottom = self.box[0, self.plane]
        extent = left, left + side * shape[1], bottom, bottom + side * shape[0]
        image = values.reshape(*shape, *values.shape[1:])
        self.ax.imshow(image, origin="lower", extent=extent, **style)

    def outline(self, corners: np.ndarray, **style: Any) -> None:
        """Draw the lines in which the slice cuts triangles (n, 3, 3)."""
        height = corners[:, :, self.normal] - self.level
        triangle, start = np.nonzero((height > 0) != np.roll(height > 0, -1, 1))
        a, b = (triangle, start), (triangle, (start + 1) % 3)
        fraction = (height[a] / (height[a] - height[b]))[:, None]
        ends = ((1 - fraction) * corners[a] + fraction * corners[b])[:, self.plane]
        self.ax.add_collection(LineCollection(list(ends.reshape(-1, 2, 2)), **style))

    def draw_tensors(self, sample: Sampler, opacity: float) -> None:
        """Colour anisotropy by its direction, and outline the tensors' shadows."""
        self.paint(lambda points: _colours(sample(points), opacity))
        points, _, side = self.grid(_ELLIPSES)
        tensors = sample(points)
        shown = positive_definite(tensors)
        shown[shown] = fractional_anisotropy(tensors[shown]) > 0.15
        tensors = tensors[shown]
        values, vectors = np.linalg.eigh(tensors[:, self.plane][:, :, self.plane])
        sizes = 1.05 * side * values / np.linalg.eigvalsh(tensors)[:, 2:]
        ellipses = EllipseCollection(
            sizes[:, 1],
            sizes[:, 0],
            np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1])),
            units="xy",
            offsets=points[shown][:, self.plane],
            offset_transform=self.ax.transData,
            facecolors="none",
            edgecolors="white",
            linewidths=0.9,
        )
        self.ax.add_collection(ellipses, autolim=False)


def _colours(tensors: np.ndarray, opacity: float) -> np.ndarray:
    """Return RGBA: the principal direction or, for a flat disc, its normal."""
    colours = np.zeros((len(tensors), 4))
    usable = positive_definite(tensors)
    values, vectors = np.linalg.eigh(tensors[usable])
    disc = values[:, 2] - values[:, 1] < 1e-6 * values[:, 2]
    direction = np.abs(np.where(disc[:, None], vectors[:, :, 0], vectors[:, :, 2]))
    colours[usable, :3] = 0.85 * direction  # dark enough for white ellipses
    anisotropy = fractional_anisotropy(tensors[usable])
    colours[usable, 3] = opacity * np.minimum(anisotropy / 0.7, 1)
    return colours


def three_slices(
    box: np.ndarray, position: Any, title: str, fig: Any = None
) -> tuple[Figure, list[Slice]]:
    """Make a figure, or fill one, with slices through a position, or the middle."""
    centre = box.mean(0) if position is None else np.array(position, float)
    if centre.shape != (3,) or not ((box[0] <= centre) & (centre <= box[1])).all():
        raise ValueError(
            f"position must be three numbers in mm, between {box[0].round()} and "
            f"{box[1].round()}, got {position!r}."
        )
    widths = np.ptp(box, axis=0)[[1, 0, 0]] / np.ptp(box, axis=0)[[2, 2, 1]]
    fig = fig or plt.figure(figsize=(WIDTH, HEIGHT), layout="constrained")
    axes = fig.subplots(1, 3, width_ratios=widths)
    fig.suptitle(title, parse_math=False)
    slices = []
    for ax, (name, normal, *plane) in zip(axes, VIEWS, strict=True):
        labels = [f"{'xyz'[k]} (mm), {_AXES[k]}" for k in plane]
        ax.set_title(f"{name}, {'xyz'[normal]} = {centre[normal]:.0f} mm")
        ax.set_facecolor("black")
        ax.set(xlabel=labels[0], xlim=box[:, plane[0]])
        ax.set(ylabel=labels[1], ylim=box[:, plane[1]])
        slices.append(Slice(ax, normal, plane, centre[normal], box))
    return fig, slices


def finish(fig: Figure, show: bool) -> Figure:
    """Show a figure, if that is wanted and there is a screen to show it on."""
    if show and plt.get_backend().lower() not in ("agg", "pdf", "ps", "svg"):
        plt.show()
    return fig
