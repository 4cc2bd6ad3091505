"""How far from a fitted dipole the true one may be."""

import numpy as np

from ..._core.mesh.measures import unit
from .search import Allowed, Found, Gain

_POSITION = "long", "trans", "depth"
_SIGMAS = 1.96  # for 95 %


def dipole_axes(allowed: Allowed, pos: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """Return the axes along each dipole, across it, and outwards from the centre."""
    along, outwards = unit(moment), pos - allowed.centre()
    outwards = unit(outwards - along * (along * outwards).sum(1, keepdims=True))
    return np.stack([along, np.cross(outwards, along), outwards], 1)


def linear_limits(
    gain: Gain, allowed: Allowed, pos: np.ndarray, moment: np.ndarray
) -> dict[str, np.ndarray]:
    """Return MNE's 95 % limits, from the model linearised about each dipole."""
    axes, delta = dipole_axes(allowed, pos, moment), 1e-3 * allowed.size
    ahead, behind = (
        gain((pos[:, None] + s * axes).reshape(-1, 3)).reshape(len(pos), 3, 3, -1)
        for s in (delta, -delta)
    )
    by_position = np.einsum("nk,nakc->nac", moment, ahead - behind) / (2 * delta)
    jacobian = np.concatenate([by_position, axes @ gain(pos)], axis=1)
    sizes = np.linalg.norm(jacobian.reshape(len(pos), 2, -1), axis=2).repeat(3, 1)
    jacobian /= sizes[:, :, None]
    covariance = np.linalg.pinv(
        jacobian @ jacobian.swapaxes(1, 2), 1e-14, hermitian=True
    )
    covariance /= sizes[:, :, None] * sizes[:, None]
    limits = _SIGMAS * np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    chi_squared = 7.81  # three degrees of freedom
    volume = np.sqrt(chi_squared**3 * np.abs(np.linalg.det(covariance[:, :3, :3])))
    names = *_POSITION, "qlong", "qtrans"
    return dict(zip(names, limits[:5], strict=True), vol=4 * np.pi / 3 * volume)


def widened(
    limits: dict[str, np.ndarray],
    axes: np.ndarray,
    found: Found,
    n_free: np.ndarray,
    resolution: float,
) -> dict[str, np.ndarray]:
    """Widen the limits to the search's resolution, and to places that fit as well.

    A place fits as well if noise could make up the difference, or the misfit that
    comes of being up to ``resolution`` metres from the source.
    """
    linear = np.maximum([limits[name] for name in _POSITION], 1e-12).T
    off_grid = (_SIGMAS * resolution / linear.min(1)) ** 2
    slack = _SIGMAS**2 + np.clip(found.cost - n_free, 0, off_grid)
    rivals = found.costs <= (found.cost + slack)[:, None]
    offsets = (found.points - found.pos[:, None]) @ axes.swapaxes(1, 2)
    reach = (abs(offsets) * rivals[:, :, None]).max(1)
    wide = np.maximum(linear, reach) + resolution
    volume = limits["vol"] * (wide / linear).prod(1)
    return limits | dict(zip(_POSITION, wide.T, strict=True), vol=volume)
