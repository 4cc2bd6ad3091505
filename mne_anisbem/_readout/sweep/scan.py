"""What one dipole leaves of each map, at each trial conductivity."""

from typing import NamedTuple

import numpy as np

from ..._base.threads import chunks, parallel_map
from ..._core.mesh.measures import unit
from ..dipoles.search import best_moments

_ALIKE = 0.9  # the correlation of neighbouring samples of one peak
_SMOOTH = 20  # of the gain's strongest patterns, at most
_FITTED = 6  # of those, which a dipole's position and moment take up
_SOURCES = 512  # in a chunk


class Misfits(NamedTuple):
    """The fractions (n_maps, n_trials) of whitened maps that are left, and by whom."""

    eeg: np.ndarray
    meg: np.ndarray  # zero without MEG
    joint: np.ndarray  # both together, as a fraction of the EEG's power
    smooth: np.ndarray  # of the EEG, what looks like further sources and not like noise
    source: np.ndarray

    def take(self, maps: np.ndarray) -> "Misfits":
        """Return those of some maps."""
        return Misfits(*(each[maps] for each in self))


def peaks(maps: np.ndarray) -> np.ndarray:
    """Mark the samples that have no stronger neighbour of much the same shape."""
    power, shapes = (maps**2).sum(1), unit(maps)
    alike = abs((shapes[1:] * shapes[:-1]).sum(1)) > _ALIKE
    rising = power[1:] > power[:-1]
    return ~(np.r_[alike & rising, False] | np.r_[False, alike & ~rising])


def scan(
    gains: np.ndarray,
    whitener: np.ndarray,
    weights: np.ndarray,
    maps: np.ndarray,
    is_eeg: np.ndarray,
) -> Misfits:
    """Try every source for every whitened map, with the gain of each row of weights.

    The whitener takes the rows of the solved gains to the maps' channels.
    """
    n_solved, n_rows = gains.shape[:2]
    gains = gains.reshape(n_solved, n_rows, -1, 3)

    def whitened(sources: slice | np.ndarray) -> np.ndarray:
        """Return the solved gains as (n_sources, n_solved, 3, n_channels)."""
        return np.tensordot(gains[:, :, sources].transpose(2, 0, 3, 1), whitener.T, 1)

    def best_of(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        # The products are linear in each gain, so they are formed once for all trials.
        solved = whitened(chunk).reshape(-1, 3 * n_solved, maps.shape[1])
        grams, seen = solved @ solved.swapaxes(1, 2), solved @ maps.T
        explained = []
        for row in weights:
            blend = np.kron(row, np.eye(3))
            gram = blend @ grams @ blend.T
            gram += (1e-10 * gram.max((1, 2), keepdims=True) + 1e-100) * np.eye(3)
            to_unit = np.linalg.inv(np.linalg.cholesky(gram)) @ blend
            parts = to_unit @ seen
            explained.append(np.einsum("skm,skm->sm", parts, parts))
        return np.max(explained, 1), chunk.start + np.argmax(explained, 1)

    found = parallel_map(best_of, chunks(gains.shape[2], _SOURCES))
    explained, sources = map(np.array, zip(*found, strict=True))
    source = np.take_along_axis(sources, explained.argmax(0)[None], 0)[0]
    residuals = [
        best_moments(np.tensordot(row, whitened(best), (0, 1)), maps, 0).residual
        for row, best in zip(weights, source, strict=True)
    ]
    types = np.c_[is_eeg, ~is_eeg]
    left, power = np.square(residuals) @ types, np.maximum(maps**2 @ types, 1e-100)
    eeg, meg = (left / power).T
    sample = whitened(np.s_[:: 1 + gains.shape[2] // _SOURCES])[:, n_solved // 2]
    smooth = _smooth_power(np.array(residuals)[..., is_eeg], sample[..., is_eeg])
    joint, smooth = np.array([left.sum(2), smooth]) / power[:, 0]
    return Misfits(eeg, meg, joint.T, smooth.T, source.T)


def _smooth_power(residuals: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return the power in a gain's strongest patterns, beyond white noise's share."""
    strengths, patterns = np.linalg.svd(np.concatenate(gain), full_matrices=False)[1:]
    rank = int(np.sum(strengths > 1e-6 * strengths[0]))
    n = min(rank // 2, _SMOOTH)
    within = ((residuals @ patterns[:n].T) ** 2).sum(-1)
    beyond = (residuals**2).sum(-1) - within
    return within - beyond * (n - _FITTED) / (rank - n)
