"""The picture of what some contacts can see."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from ..._head.head import Head
from .head import head_slices
from .slices import Slice, finish

_NEAR = 5.0  # mm from a slice, within which a contact counts as on it


def paint_sources(slices: list[Slice], sources: np.ndarray, rgba: np.ndarray) -> None:
    """Give each place the colour of its nearest source, if one is near."""
    tree = cKDTree(sources)
    reach = min(1.1 * np.median(tree.query(sources, 2)[0][:, 1]), 15.0)
    colours = np.r_[rgba, np.zeros((1, 4))]
    for view in slices:
        view.paint(lambda rr: colours[tree.query(rr, distance_upper_bound=reach)[1]])


def plot_seen(
    head: Head,
    sources: np.ndarray,
    seen: np.ndarray,
    contacts: np.ndarray,
    *,
    position: Any,
    subjects_dir: Any,
    show: bool,
) -> Figure:
    """Colour each place by its nearest source's value. Positions are in mm."""
    if position is None:
        off_centre = np.linalg.norm(contacts - contacts.mean(0), axis=1)
        position = contacts[off_centre.argmin()]
    fig, slices = head_slices(head, position, subjects_dir, "sensitivity")
    low, high = np.percentile(seen[seen > 0], [1, 99.5])
    scale = ScalarMappable(LogNorm(low, max(high, 2 * low), clip=True), "inferno")
    paint_sources(slices, sources, scale.to_rgba(seen, 0.9))
    for view in slices:
        near = abs(contacts[:, view.normal] - view.level) <= _NEAR
        for selected, size, alpha, label in (
            (~near, 2, 0.5, "other contacts, projected"),
            (near, 5, 1.0, f"contacts within {_NEAR:g} mm"),
        ):
            view.ax.plot(
                *contacts[selected][:, view.plane].T,
                "o",
                color="cyan",
                markeredgecolor="none",
                markersize=size,
                alpha=alpha,
                label=label,
            )
    fig.colorbar(
        scale, ax=fig.axes, shrink=0.6, label="Largest reading of 10 nA m (µV)"
    )
    fig.legend(
        handles=slices[0].ax.lines, loc="outside lower center", ncols=2, frameon=False
    )
    return finish(fig, show)
