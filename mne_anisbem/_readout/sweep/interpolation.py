"""Interpolating a gain between conductivities, and estimating the error of that.

The gain has its poles at negative conductivities. So it is close to a polynomial in
s / (s + m), which takes those far away; m is the geometric mean of the limits.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

Limits = tuple[float, float]
_TRIALS = 17


def first_values(limits: Limits) -> list[float]:
    """Return the Chebyshev points of the logarithm, from the highest down.

    They are lowered a little, since errors count most where EEG is weak.
    """
    ratio = limits[1] / limits[0]
    n = 3 + (ratio > 4) + (ratio > 25)
    points = np.cos(np.pi * (np.arange(n) + 0.5) / n)
    return (limits[0] * ratio ** ((1 + points) / 2) ** 1.12).tolist()


def _abscissae(values: Sequence[float] | np.ndarray, limits: Limits) -> np.ndarray:
    """Take conductivities to the polynomial's variable, which is 1 at the top."""
    middle, sigma = np.sqrt(limits[0] * limits[1]), np.r_[limits[1], values]
    x = (sigma - middle) / (sigma + middle)
    return x[1:] / x[0]


def _to_terms(solved: Sequence[float], limits: Limits) -> np.ndarray:
    """Return the matrix from the solved gains to their Chebyshev coefficients."""
    return np.linalg.inv(chebvander(_abscissae(solved, limits), len(solved) - 1))


def weights(
    wanted: Sequence[float] | np.ndarray, solved: Sequence[float], limits: Limits
) -> np.ndarray:
    """Return the weight of each solved gain, in a row for each wanted value."""
    terms = chebvander(_abscissae(wanted, limits), len(solved) - 1)
    return terms @ _to_terms(solved, limits)


def worst_error(
    gains: Iterable[np.ndarray], solved: Sequence[float], limits: Limits
) -> tuple[float, float]:
    """Estimate the largest median relative error, and the value at which it lies.

    Each gain is (n_solved, n_sources, n), for one type of channel. The first term that
    the polynomial lacks shrinks by a ratio between its last one and the slowest that
    poles at negative values allow, which later terms approach.
    """
    trials = np.geomspace(*limits, _TRIALS)
    offsets = _abscissae(trials, limits)[:, None] - _abscissae(solved, limits)
    reach = abs(2 * offsets).prod(1) / 2  # of that term, once it is zero where solved
    rows = np.r_[_to_terms(solved, limits)[-2:], weights(trials, solved, limits)]
    root = (limits[1] / limits[0]) ** 0.25
    slowest, errors = (root - 1) / (root + 1), np.zeros(_TRIALS)
    for gain in gains:
        norms = [np.linalg.norm(np.tensordot(row, gain, 1), axis=1) for row in rows]
        before, last, *sizes = np.maximum(norms, 1e-100)
        lacking = last * np.sqrt(slowest * np.minimum(last / before, 1))
        errors = np.maximum(errors, reach * np.median(lacking / sizes, axis=1))
    return float(errors.max()), float(trials[errors.argmax()])
