"""What the misfits of some maps say of the skull, beside what the population does.

The noise covariance cannot tell how far to trust a map, since the model's faults and
weaker sources are not in it. So the trust is measured: by how well the maps agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._core.mesh.measures import unit
from .interpolation import Limits
from .scan import Misfits

# 95 % of a log-normal distribution of 8.4 +- 4.8 mS/m (Antonakakis et al. 2020).
POPULATION = (0.0026, 0.021)
# Of a map's power, what a dipole that explains it may leave: more if all are noisy.
_MOST_LEFT, _MOST_IN_NOISE = 0.1, 0.25
# What it may leave as a smooth pattern. Some of the rest passes for one by chance.
_MOST_SMOOTH, _BY_CHANCE = 0.01, 0.2
_LEAST_LEFT = 1e-3  # a smaller misfit is the grid's luck
_SAME_SHAPE, _SAME_PLACE = 0.98, 0.012  # a correlation, and metres
_FEWEST_MAPS = 5  # without MEG
# Until they show better, maps are taken to disagree as real ones do on a template.
_USUAL_DISCORD = 0.15
_SHARED = 20  # maps; errors that all share weigh as much as the scatter of so many
_LEAST_CONTRAST = 2.5  # the rise of the misfit over the range, in units of the discord
_MOST_APART = 3.0  # the usual ratio of a single map's best value to that of all
# How far other faults move the value's logarithm, as benchmarks/conductivity.py finds:
# the skull's shape and the cap; each map's own; further sources, for each unit of the
# smooth residual's relative amplitude; and the scalp's conductivity.
_OF_SHAPE, _OF_EACH, _OF_SMOOTH, _OF_SCALP = 0.12, 0.3, 3.0, 0.18
_WIDEST = 3.8  # the ratio of an interval's ends; the population's is 8
_STEP = 0.01  # of the logarithm


class Verdict(NamedTuple):
    """A value and its 95 % interval and, if those are the population's, the reason."""

    value: float
    interval: Limits
    doubt: str = ""


def trial_values(limits: Limits) -> np.ndarray:
    """Return the conductivities to try."""
    return np.geomspace(*limits, 21)


def select(maps: np.ndarray, misfits: Misfits, positions: np.ndarray) -> np.ndarray:
    """Return the numbers of the maps that a dipole explains: one for each source."""
    best = np.arange(len(maps)), misfits.joint.argmin(1)
    left = np.maximum(misfits.eeg[best], misfits.meg[best])
    smooth = misfits.smooth[best]
    allowed = _MOST_SMOOTH + _BY_CHANCE * (misfits.eeg[best] - smooth)
    most = np.clip(3 * np.percentile(left, 25), _MOST_LEFT, _MOST_IN_NOISE)
    explained = (left < most) & (smooth < allowed)
    shapes, places = unit(maps), positions[misfits.source[best]]
    # The stronger of two that are explained alike has the less noise.
    order = np.lexsort((-np.linalg.norm(maps, axis=1), left.round(6)))
    kept: list[int] = []
    for k in order[explained[order]]:
        near = np.linalg.norm(places[kept] - places[k], axis=1) < _SAME_PLACE
        if not (near | (abs(shapes[kept] @ shapes[k]) > _SAME_SHAPE)).any():
            kept.append(k)
    return np.sort(np.array(kept, int))


def weigh(misfits: Misfits, trials: np.ndarray, population: Limits) -> Verdict:
    """Join the evidence of distinct maps with the population's spread."""
    n, usual = len(misfits.eeg), float(f"{np.sqrt(np.prod(population)):.2g}")
    unknown = Verdict(float(np.clip(usual, trials[0], trials[-1])), population)
    if n < (1 if misfits.meg.any() else _FEWEST_MAPS):
        return unknown._replace(
            doubt=f"one dipole explains the maps of only {n} distinct sources, and it "
            f"takes {_FEWEST_MAPS}, or one with MEG"
        )
    # With noise of unknown level, a map's log-likelihood goes as the log of its misfit.
    best = np.arange(n), misfits.joint.argmin(1)
    excess = misfits.joint - misfits.joint[best][:, None]
    least = misfits.eeg[best] + _LEAST_LEFT
    rise = np.log1p(excess / least[:, None]).mean(0)
    # What the maps lose by sharing one value is one over their degrees of freedom.
    discord = rise.min() + _USUAL_DISCORD / n
    contrast = (rise - rise.min()) / discord
    apart = np.log(trials[best[1]] / trials[rise.argmin()])
    if contrast.max() < _LEAST_CONTRAST or np.mean(apart**2) > np.log(_MOST_APART) ** 2:
        return unknown._replace(doubt="the misfit is flat, or the maps disagree")
    if contrast.argmin() in (0, len(trials) - 1):
        return unknown._replace(doubt="the misfit is least at a limit of the sweep")
    smooth = np.average(misfits.smooth[best], weights=1 / least)
    further = _OF_SMOOTH * np.sqrt(max(smooth, 0))
    low, value, high = _quantiles(
        np.log(trials),
        -contrast / 2 / (1 / n + 1 / _SHARED),
        np.sqrt(_OF_SHAPE**2 + _OF_EACH**2 / n + further**2),
        np.log(population),
    )
    if high / low > _WIDEST:
        return unknown._replace(doubt=f"all from {low:.2g} to {high:.2g} S/m would do")
    # The population's values were found with an assumed scalp too, so they cannot
    # narrow that part.
    below, above = np.exp(
        np.hypot(np.log([value / low, high / value]), 1.96 * _OF_SCALP)
    )
    interval = float(value / below), float(value * above)
    value = float(f"{value:.3g}")
    return Verdict(float(np.clip(value, trials[0], trials[-1])), interval)


def _quantiles(
    trials: np.ndarray, log_likelihood: np.ndarray, blur: float, population: np.ndarray
) -> list[float]:
    """Return the posterior's 2.5, 50 and 97.5 % in S/m, from logarithms of S/m.

    Beyond the trials, the likelihood is taken to stay as it is at their ends.
    """
    x = np.arange(trials[0] - 3, trials[-1] + 3, _STEP)
    likelihood = np.exp(np.interp(x, trials, log_likelihood))
    likelihood = gaussian_filter1d(likelihood, blur / _STEP, mode="nearest")
    deviation = (x - population.mean()) / (np.ptp(population) / 2 / 1.96)
    below = np.cumsum(likelihood * np.exp(-(deviation**2) / 2))
    return np.exp(np.interp([0.025, 0.5, 0.975], below / below[-1], x)).tolist()
