"""Checks on the conductivities and sizes that users give."""

from typing import Any

import numpy as np

from .._base.messages import warn
from .._base.threads import chunks, parallel_map
from .._core.maths.algebra import is_isotropic, positive_definite

_CHUNK = 1 << 13
_DEMANDS = ("finite and positive", "symmetric", "positive definite")


def as_tensors(
    conductivity: Any, n: int, each: str, *, zero: bool = False
) -> np.ndarray:
    """Return a positive definite tensor (n, 3, 3) for each part of a head.

    With ``zero``, a tensor may also be all zero.
    """
    wanted = f"conductivity must have a number or a 3 x 3 tensor for each {each} ({n})"
    try:
        values = np.array(conductivity, float, order="C")
    except (TypeError, ValueError):  # numbers and tensors may be mixed
        try:
            parts = [np.array(part, float) for part in conductivity]
            values = np.array([p * np.eye(3) if p.ndim == 0 else p for p in parts])
        except (TypeError, ValueError):
            raise ValueError(f"{wanted}, got {conductivity!r:.200}.") from None
    if values.shape not in ((n,), (n, 3, 3)):
        raise ValueError(f"{wanted}, got the shape {values.shape}.")

    def refuse(bad: np.ndarray, demand: str) -> None:
        if bad.any():
            raise ValueError(
                f"conductivity must be {demand}, in S/m, but that of {each} "
                f"{bad.argmax()} is {values[bad.argmax()].tolist()}"
                + (f" ({bad.sum()} are wrong in all)." if bad.sum() > 1 else ".")
            )

    if values.ndim == 1:
        refuse(~np.isfinite(values), "finite and positive")
        refuse(values < 0 if zero else values <= 0, "positive")
        return values[:, None, None] * np.eye(3)
    faults = np.zeros((3, n), bool)
    parallel_map(
        lambda part: _inspect(values[part], faults[:, part], zero), chunks(n, _CHUNK)
    )
    for bad, demand in zip(faults, _DEMANDS, strict=True):
        refuse(bad, demand)
    return values


def _inspect(sigma: np.ndarray, faults: np.ndarray, zero: bool) -> None:
    """Note which demands each tensor fails, and make the sound ones fully symmetric."""
    flat = np.ascontiguousarray(sigma.reshape(-1, 9).T)
    above, below = [1, 2, 5], [3, 6, 7]
    with np.errstate(all="ignore"):
        size = np.abs(flat).max(0)
        faults[0] = ~np.isfinite(size)
        faults[1] = np.abs(flat[above] - flat[below]).max(0) > 1e-5 * size
        flat[above] = flat[below] = (flat[above] + flat[below]) / 2
        if not faults[:2].any():
            sigma[:] = flat.T.reshape(-1, 3, 3)
        flat[::4] -= 1e-12 * size
        faults[2] = ~positive_definite(flat.T.reshape(-1, 3, 3))
    if zero:
        faults[2] &= size != 0


def check_units(rr: np.ndarray) -> None:
    """Warn of a head whose size suggests other units. A unit sphere passes."""
    size = np.ptp(rr, axis=0).max()
    if not 0.005 < size < 10:
        warn(
            f"The head is {size:.3g} m across. The likely cause is units (millimetres "
            "for metres): positions must be in metres."
        )


def listed(sigma: np.ndarray) -> list[Any]:
    """Write tensors for the settings of a head, isotropic ones as numbers."""
    scalar = is_isotropic(sigma)
    return [(s[0, 0] if scalar[i] else s).tolist() for i, s in enumerate(sigma)]
