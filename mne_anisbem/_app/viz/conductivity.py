"""Pictures of what changes with a conductivity."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .slices import finish


def _along_conductivity(ax: Axes, values: np.ndarray, label: str) -> None:
    ax.set(xscale="log", xlabel="Conductivity (S/m)", ylabel=label)
    ticks = [float(f"{tick:.2g}") for tick in np.geomspace(values[0], values[-1], 5)]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()


def plot_path(
    values: np.ndarray,
    shift: np.ndarray,
    sizes: dict[str, np.ndarray],
    title: str,
    show: bool,
) -> Figure:
    """Draw a source's shift in mm along the head's axes, and its sizes by label."""
    n = 1 + len(sizes)
    fig, axes = plt.subplots(1, n, figsize=(3.6 * n, 3.2), layout="constrained")
    axes[0].plot(values, shift, "o-", label=["right", "forward", "up"])
    axes[0].plot(values, np.linalg.norm(shift, axis=1), "k:", label="distance")
    axes[0].legend(frameon=False, fontsize="small")
    _along_conductivity(axes[0], values, "Shift (mm)")
    for ax, (label, size) in zip(axes[1:], sizes.items(), strict=True):
        ax.plot(values, size, "ko-")
        _along_conductivity(ax, values, label)
        ax.set_ylim(0, 1.1 * size.max() or None)
    fig.suptitle(title)
    return finish(fig, show)


def plot_misfit(
    values: np.ndarray,
    misfit: np.ndarray,
    value: float,
    interval: tuple[float, float],
    determined: bool,
    show: bool,
) -> Figure:
    """Draw each map's misfit (n_maps, n_values), their mean, and what was concluded."""
    fig, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
    origin = "Fitted" if determined else "Not determined. The population has"
    ax.set_title("{}: {:.2g} S/m ({:.2g} to {:.2g})".format(origin, value, *interval))
    ax.axvspan(*interval, color="C0" if determined else "C1", alpha=0.15, lw=0)
    ax.axvline(value, color="C0" if determined else "C1")
    if len(misfit):
        each = ax.plot(values, 100 * misfit.T, color="0.6", lw=0.7)
        ax.plot(values[misfit.argmin(1)], 100 * misfit.min(1), ".", color="0.4")
        mean = ax.plot(values, 100 * misfit.mean(0), "k", lw=2)
        ax.legend([each[0], *mean], ["each map, and its least", "mean"], frameon=False)
    _along_conductivity(ax, values, "EEG that a dipole leaves (%)")
    ax.set(xlim=(values[0], values[-1]), ylim=(0, None))
    return finish(fig, show)
