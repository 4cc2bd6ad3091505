"""The picture of where two solutions of a head differ."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..._head.head import Head
from .head import head_slices
from .sensitivity import paint_sources
from .slices import finish


def plot_differences(
    head: Head,
    sources: np.ndarray,
    differences: np.ndarray,
    position: Any,
    subjects_dir: Any,
    show: bool,
) -> Figure:
    """Colour each place by its nearest source's difference. Positions are in mm."""
    percent = 100 * differences
    if position is None:
        position = sources[np.nanargmax(percent)]
    fig, slices = head_slices(
        head, position, subjects_dir, "the formulations' difference"
    )
    scale = ScalarMappable(Normalize(0, np.nanpercentile(percent, 99.5)), "inferno")
    paint_sources(slices, sources, scale.to_rgba(percent, 0.9))
    label = "Difference of the gains (%)"
    fig.colorbar(scale, ax=fig.axes, shrink=0.6, extend="max", label=label)
    return finish(fig, show)
