"""The picture of how two forward solutions differ with depth."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .slices import finish


def plot_by_depth(
    depth: np.ndarray,
    rdm: np.ndarray,
    magnitude: np.ndarray,
    label: str,
    ch_type: str,
    show: bool,
) -> Figure:
    """Scatter both measures, with their medians over groups of like depth."""
    fig, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    groups = np.array_split(np.argsort(depth), np.clip(len(depth) // 20, 1, 12))
    for ax, values, unchanged, name in (
        (axes[0], rdm, 0, "Topography: RDM"),
        (axes[1], magnitude, 1, "Amplitude: ratio to the reference"),
    ):
        ax.plot(depth, values, ".", markersize=3, alpha=0.4, label="sources")
        medians = [(np.median(depth[g]), np.nanmedian(values[g])) for g in groups]
        ax.plot(*np.transpose(medians), "o-", markersize=4, label="median")
        ax.axhline(unchanged, color="grey", linestyle="--", label="no change")
        ax.set(xlabel=label, title=f"{name} ({ch_type})")
    axes[0].legend()
    return finish(fig, show)
