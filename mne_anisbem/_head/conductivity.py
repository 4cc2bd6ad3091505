"""Checks on the conductivities and sizes that users give."""

from typing import Any

import numpy as np

from .._compute.algebra import is_isotropic
from .._support.messages import warn


def as_tensors(conductivity: Any, n: int, each: str) -> np.ndarray:
    """Return a positive definite tensor (n, 3, 3) for each layer, domain or cell."""
    wanted = f"conductivity must have a number or a 3 x 3 tensor for each {each} ({n})"
    try:
        values = np.array(conductivity, float)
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

    refuse(~np.isfinite(values.reshape(n, -1)).all(1), "finite and positive")
    if values.ndim == 1:
        refuse(values <= 0, "positive")
        return values[:, None, None] * np.eye(3)
    skew = np.abs(values - values.swapaxes(1, 2)).max((1, 2))
    refuse(skew > 1e-5 * np.abs(values).max((1, 2)), "symmetric")
    values = (values + values.swapaxes(1, 2)) / 2
    eigenvalues = np.linalg.eigvalsh(values)
    refuse(eigenvalues[:, 0] <= 1e-12 * np.abs(eigenvalues[:, 2]), "positive definite")
    return values


def check_size(rr: np.ndarray) -> None:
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
