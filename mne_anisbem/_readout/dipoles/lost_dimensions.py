"""Sums of channels that are zero in the data, but not in the model."""

import mne
import numpy as np
from scipy.linalg import null_space, orth

from ..._base.messages import join_names, warn
from ..._formats.mne_dicts.electric_channels import (
    common_references,
    is_electric,
    shaft_of,
)

_ZERO = 1e-5  # of a sum beside its terms, which were stored in single precision
_GAP = 1e3  # between two singular values, of which the lower is rounding
_MOST_LOST = 0.05  # of the model's field; an interpolated channel takes less


def _vanishing(sums: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Keep the rows of weights that give zero at all times."""
    terms = np.linalg.norm(abs(sums) @ abs(data), axis=1)
    return sums[np.linalg.norm(sums @ data, axis=1) <= _ZERO * terms]


def _beyond_rank(data: np.ndarray) -> np.ndarray:
    """Return the few sums that vanish in data which otherwise fill their space."""
    live = np.flatnonzero(data.any(1))
    if len(live) < 3 or data.shape[1] < 2 * len(live):
        return np.zeros((0, len(data)))
    norms = np.linalg.norm(data[live], axis=1)
    vectors, values, _ = np.linalg.svd(data[live] / norms[:, None], False)
    values = np.maximum(values, 1e-3 * _ZERO * values[0])
    rank = np.argmax(values[:-1] / values[1:]) + 1
    sums = np.zeros((len(live) - rank, len(data)))
    sums[:, live] = vectors[:, rank:].T / norms
    sharp = values[rank - 1] > _GAP * values[rank] and 2 * rank > len(live)
    return _vanishing(sums, data) if sharp else sums[:0]


def _by_shaft(names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums that each shaft loses to its average, and to its Laplacian."""
    shafts = np.array([shaft_of(name) for name in names])
    averages = (np.unique(shafts)[:, None] == shafts).astype(float)
    averages = averages[averages.sum(1) > 1]
    laplacians = averages.copy()
    for row in laplacians:
        row[np.flatnonzero(row)[[0, -1]]] = 0.5
    return averages, laplacians


def _fraction_lost(
    sums: np.ndarray, groups: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    """Return each channel's fraction of the fields that lies along some sums.

    A common reference explains one sum in each group, and that is left out.
    """
    lost = orth(sums.T, 1e-6) if len(sums) else sums.T
    if lost.size and len(groups):
        offsets = groups @ lost
        lost = lost @ null_space(np.where(abs(offsets) > 1e-4, offsets, 0), 1e-4)
    fields = fields / np.maximum(np.linalg.norm(fields, axis=1, keepdims=True), 1e-300)
    return ((fields @ lost @ lost.T) ** 2).mean(0)


def check_dimensions(
    evoked: mne.Evoked, names: list[str], whitener: np.ndarray, gain: np.ndarray
) -> None:
    """Warn if the data were given a reference, or a cleaning, that the model was not.

    ``gain`` (n, 3, n_channels) is the model's at the dipoles, for the channels named.
    """
    chs = {ch["ch_name"]: ch for ch in evoked.info["chs"]}
    picks = np.flatnonzero([is_electric(chs[name]) for name in names])
    if len(picks) < 3 or not len(gain):
        return
    names, fields = [names[k] for k in picks], gain[:, :, picks].reshape(-1, len(picks))
    data, groups = evoked.get_data(names), common_references(evoked.info, names)
    averages, laplacians = _by_shaft(names)
    projected = np.r_[_vanishing(averages, data), _beyond_rank(data)]
    # A whitener that is blind to those takes them from the model too. But these come
    # of references that change the other dimensions as well.
    seen = orth(whitener[:, picks].T, 1e-8)
    lost = _fraction_lost(projected, groups, fields @ seen @ seen.T)
    if evoked.info["custom_ref_applied"]:
        sheared = _vanishing(np.r_[laplacians, np.eye(len(picks))], data)
        lost = lost + _fraction_lost(sheared, groups, fields)
    if lost.sum() > _MOST_LOST**2:
        worst = [names[k] for k in np.flatnonzero(lost > 0.1 * lost.max())]
        warn(
            "The data have lost dimensions that the model has not: some sums of "
            f"{join_names(worst, 8)} are zero throughout. The dipoles can be far off. "
            "If each shaft or group has a reference of its own, pass that as "
            "reference. If components were removed, estimate cov from data cleaned "
            "alike."
        )
