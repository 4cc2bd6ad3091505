"""Scans that were joined from runs of different intensity."""

import numpy as np

from ..._base.messages import join_names, logger, warn
from .gradient_shells import UNWEIGHTED, Table

_SAME = 0.04  # unweighted volumes within this share of each other are of one run
_HARMLESS = 0.08  # a doubt about this share of the unweighted signal is only logged


def run_gains(levels: np.ndarray, table: Table) -> np.ndarray:
    """Return the factor that brings each volume to the main run, or 0 to leave it out.

    ``levels`` holds the brain's median signal in each volume of ``table``. A run is
    known by the level of its unweighted volumes, which count only if some of its
    weighted ones are fitted too.
    """
    low, levels = table.bvals <= UNWEIGHTED, levels.astype(float).clip(1e-30)
    runs, tops = _runs(levels, low, table.volumes)
    if ((levels >= tops[runs]) & (table.bvals > 0.5 * table.bvals.max())).any():
        raise ValueError(
            "The b-values do not fit the scan: a volume that they call unweighted is "
            "no brighter than a weighted one. Check that they are this scan's, in the "
            "order of its volumes."
        )

    def diffusivity(run: int, top: float) -> float:
        own = ~low & (runs == run)
        return np.sum(np.log(top / levels[own])) / np.sum(table.bvals[own])

    counts, gains = np.bincount(runs[~low]), np.ones(len(levels))
    main = int(np.flatnonzero(counts == counts.max())[-1])  # in a tie, the brightest
    wanted, kept = diffusivity(main, tops[main]), table.volumes[low & (runs == main)]
    for run in sorted(set(range(len(tops))) - {main}):
        own, ratio = runs == run, tops[run] / tops[main]
        if fitted := (own & ~low).any():
            gaps = [abs(diffusivity(run, tops[k]) - wanted) for k in (run, main)]
            if gaps[0] < gaps[1]:
                gains[own] = 1 / ratio
                logger.info(f"    A run with {ratio:.2f} of the intensity is rescaled")
                continue
        # Weighted volumes that do not follow their unweighted one leave a doubt, and so
        # does a scan that is sorted by b-value.
        gains[own & low] = 0
        adjacent = (abs(table.volumes[own & low][:, None] - kept) == 1).any()
        _report_strays(table.volumes[own & low], ratio, bool(fitted or adjacent))
    return gains


def _runs(
    levels: np.ndarray, low: np.ndarray, volumes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the run of each volume, and each run's unweighted level."""
    runs, unweighted = np.zeros(len(levels), int), np.flatnonzero(low)
    rising = unweighted[np.argsort(levels[unweighted])]
    runs[rising[1:]] = np.cumsum(np.diff(np.log(levels[rising])) > _SAME)
    # A run starts with an unweighted volume, unless the scan shows that it ends so.
    after = np.searchsorted(unweighted, np.flatnonzero(~low))
    owner = after - 1 if volumes[unweighted[0]] == 0 else after
    runs[~low] = runs[unweighted[owner.clip(0, len(unweighted) - 1)]]
    tops = [np.median(levels[low & (runs == run)]) for run in range(runs.max() + 1)]
    return runs, np.array(tops)


def _report_strays(volumes: np.ndarray, ratio: float, doubt: bool) -> None:
    message = (
        f"The unweighted volumes {join_names(volumes.tolist())} (counted from 0) have "
        f"{ratio:.2f} times the intensity of the others, and are left out"
    )
    if doubt and abs(ratio - 1) > _HARMLESS:
        warn(
            f"{message}. If they are the ones that belong to the weighted volumes, the "
            "diffusivity is wrong: remove the others, or keep each run together."
        )
    else:
        logger.info(f"    {message}")
