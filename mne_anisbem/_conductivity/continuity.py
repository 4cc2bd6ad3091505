"""Telling a flipped axis from the way that fibres continue."""

from itertools import permutations

import numpy as np

from .._compute import algebra
from .._files.grids import nearest, voxel_axes, voxel_sizes
from .._files.tensor_image import TensorImage
from .._support.messages import logger, warn

_LEAST_FA = 0.3
_MOST_SEEDS = 3000
_LEAST_STEPS = 500
_LEAST_STEP = 4.0  # mm
# Another reading is clearly better if it gains this much, and this many standard
# errors. In real scans of 2.5 to 6 mm a flip costs 0.08 to 0.19.
_LEAST_GAIN = 0.06
_LEAST_ERRORS = 5.0
# Fibres that continue this well are a synthetic field, which may well be smoother
# yet under another reading: circles become straight rays.
_SMOOTH = 0.8


def _readings() -> dict[str, np.ndarray]:
    """Name each way to flip and exchange axes, up to reversing all three."""
    readings = {}
    for order in permutations("ijk"):
        for flipped in (None, "i", "j", "k"):
            name = ",".join("-" * (axis == flipped) + axis for axis in order)
            signs = np.diag([-1.0 if axis == flipped else 1.0 for axis in "ijk"])
            readings[name] = signs[["ijk".index(axis) for axis in order]]
    return readings


def _seeds(tensors: TensorImage, usable: np.ndarray) -> np.ndarray:
    """Draw, the same way each time, voxels that have a clear principal direction."""
    seeds = np.argwhere(usable)
    count = min(len(seeds), 10 * _MOST_SEEDS)
    seeds = seeds[np.random.default_rng(0).choice(len(seeds), count, replace=False)]
    anisotropy = algebra.fractional_anisotropy(tensors.data[*seeds.T])
    return seeds[anisotropy > _LEAST_FA][:_MOST_SEEDS]


def _continuity(tensors: TensorImage) -> dict[str, np.ndarray]:
    """Score a step each way from each seed, per reading; NaN where there is no data.

    A reading turns all tensors alike, so it changes only where the step leads.
    """
    usable = algebra.positive_definite(tensors.data)
    seeds = _seeds(tensors, usable)
    own = tensors.data[*seeds.T]
    fibres = np.linalg.eigh(own)[1][:, :, 2]
    dyads = fibres[:, :, None] * fibres[:, None, :]

    def excess(found: np.ndarray) -> np.ndarray:
        along = np.einsum("...ij,...ij->...", found, dyads)
        return along / algebra.mean_eigenvalue(found) - 1

    sizes = voxel_sizes(tensors.affine)
    length = max(_LEAST_STEP, 1.2 * sizes.mean())
    steps = length * fibres @ voxel_axes(tensors.affine)
    scores = {}
    with np.errstate(all="ignore"):
        scale = excess(own).sum() / len(seeds)
        for name, reading in _readings().items():
            step = steps @ reading.T / sizes
            ends = np.stack([seeds + step, seeds - step])
            score = excess(nearest(tensors.data, ends)) / scale
            scores[name] = np.where(nearest(usable, ends), score, np.nan).ravel()
    return scores


def _clearly_beats(first: np.ndarray, second: np.ndarray) -> bool:
    """Compare two readings on the steps where both find data."""
    gains = first - second
    gains = gains[np.isfinite(gains)]
    if len(gains) < _LEAST_STEPS:
        return False
    error = gains.std() / np.sqrt(len(gains))
    return bool(gains.mean() > max(_LEAST_GAIN, _LEAST_ERRORS * error))


def _better_readings(steps: dict[str, np.ndarray]) -> list[str]:
    """List the flips that beat the given reading, and an exchange that beats all."""
    better = []
    for name in steps:
        is_flip = name.replace("-", "") == "i,j,k"
        rivals = ["i,j,k"] if is_flip else [other for other in steps if other != name]
        if all(_clearly_beats(steps[name], steps[other]) for other in rivals):
            better.append(name)
    return better


def check_orientation(tensors: TensorImage) -> dict[str, float]:
    """Score each reading, and warn if another is clearly better than the given one."""
    steps = _continuity(tensors)
    if np.isfinite(steps["i,j,k"]).sum() < _LEAST_STEPS:
        logger.info("    Too few anisotropic voxels to check the orientation")
        return {}
    scores = {
        name: float(np.nansum(found) / max(np.isfinite(found).sum(), 1))
        for name, found in steps.items()
    }
    if scores["i,j,k"] < _SMOOTH and (better := _better_readings(steps)):
        best = max(better, key=lambda name: scores[name])
        warn(
            "The orientation of the tensors looks wrong: fibres continue better with "
            f"voxel axes flipped or exchanged, as ({best}) instead of (i,j,k), with a "
            f"score of {scores[best]:.2f} against {scores['i,j,k']:.2f}. Check the "
            "convention and bvec_frame; if they are right, correct the b-vectors and "
            "fit again."
        )
    else:
        rival = max(score for name, score in scores.items() if name != "i,j,k")
        logger.info(
            f"    Fibre continuity is {scores['i,j,k']:.2f} as read, and at most "
            f"{rival:.2f} with axes flipped or exchanged"
        )
    return scores
