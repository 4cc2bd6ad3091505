"""Dipoles over a range of the skull's conductivity, and limits that hold them all."""

import numpy as np

from .fit import POSITION, DipoleFit

_STEP = 2.0  # the largest ratio of neighbouring values


def values_over(low: float, middle: float, high: float) -> np.ndarray:
    """Return those three values, and enough between them to follow a dipole."""
    halves = (
        np.geomspace(
            start, stop, 1 + int(np.ceil(np.log(stop / start) / np.log(_STEP)))
        )
        for start, stop in ((low, middle), (middle, high))
    )
    return np.unique(np.concatenate([*halves]))


def reaching(fit: DipoleFit, others: list[DipoleFit]) -> dict[str, np.ndarray]:
    """Return a fit's limits, widened to reach those of the fits with other values."""
    limits = fit.statistics["conf"]
    wide = dict(limits)
    for other in others:
        theirs = other.statistics["conf"]
        shift = fit.axes @ (other.pos - fit.pos)[:, :, None]
        radii = np.transpose([theirs[name] for name in POSITION])
        turned = fit.axes @ other.axes.swapaxes(1, 2) * radii[:, None]
        along = abs(shift[:, :, 0]) + np.linalg.norm(turned, axis=2)
        reach = dict(zip(POSITION, along.T, strict=True))

        amplitude = np.linalg.norm(fit.moment, axis=1)
        change = other.moment - fit.moment
        lengthwise = (change * fit.moment).sum(1) / np.maximum(amplitude, 1e-100)
        across = np.sqrt(np.maximum((change**2).sum(1) - lengthwise**2, 0))
        reach["qlong"] = abs(lengthwise) + theirs["qlong"]
        reach["qtrans"] = across + theirs["qtrans"]
        wide |= {name: np.maximum(wide[name], reach[name]) for name in reach}
    growth = [wide[name] / np.maximum(limits[name], 1e-100) for name in POSITION]
    return wide | dict(vol=limits["vol"] * np.prod(growth, axis=0))
