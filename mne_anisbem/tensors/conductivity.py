"""From diffusion to conductivity."""

from typing import Any

import mne
import numpy as np

from .._compute import algebra
from .._conductivity.masks import mask_on_grid
from .._conductivity.plausibility import diffusion_size_problem
from .._files.grids import Grid, resample
from .._support.checks import check_number, check_option
from .._support.messages import logger, warn
from .volume import TensorVolume, check_volume, occupied, require_volume_memory

_TUCH_SLOPE = 844.0  # S/m per mm²/s
_TUCH_OFFSET = 0.124e-3  # mm²/s


@mne.verbose
def dti_to_conductivity(
    tensors: TensorVolume,
    conductivity: float | TensorVolume = 0.3,
    *,
    method: str = "volume",
    fa_threshold: float = 0.2,
    max_ratio: float = 10.0,
    mask: Any = None,
    verbose: Any = None,
) -> TensorVolume:
    r"""Turn diffusion tensors into conductivity tensors.

    Where the tensor is positive definite, its fractional anisotropy (FA) exceeds the
    threshold and the mask allows, the eigenvectors are kept and ``method`` sets the
    eigenvalues. Every other voxel is isotropic at ``conductivity``.

    Parameters
    ----------
    tensors : TensorVolume
        Diffusion tensors, in mm²/s. Only ``"tuch"`` depends on their unit.
    conductivity : float | TensorVolume
        The scalar conductivity :math:`c`, in S/m: one number, or one per voxel from
        :func:`make_tissue_conductivity`. The result is then on the tissues' grid,
        each voxel with the nearest diffusion tensor, and zero where they are.
    method : "volume" | "tuch" | "direct" | "ratio"
        The rule; see Notes.
    fa_threshold : float
        The FA that a voxel must exceed, at least 0 and below 1.
    max_ratio : float
        The largest ratio :math:`r` between eigenvalues, at least 1. With
        ``method="ratio"`` it is the ratio itself.
    mask : array, shape (X, Y, Z) | path-like | nibabel image | None
        Where anisotropy is allowed: values above 0.5. An array is on the tensors'
        grid. An image may be on any grid in the same world, and is looked up at the
        voxel centres. See :func:`make_white_matter_mask`.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    conductivity : TensorVolume
        Conductivity in S/m, in the same frame.

    Notes
    -----
    With diffusion eigenvalues :math:`d_1 \ge d_2 \ge d_3`, and
    :math:`\tilde d_i = \max(d_i, d_1 / r)`:

    ``"volume"``
        :math:`\sigma_i = c\,\tilde d_i / (\tilde d_1 \tilde d_2 \tilde d_3)^{1/3}`.
    ``"tuch"``
        :math:`\sigma_i = 844\,(d_i - 0.000124)`, raised to at least
        :math:`\sigma_1 / r`. A voxel with :math:`\sigma_1 \le 0` is isotropic.
    ``"direct"``
        :math:`\sigma_i = s\,\tilde d_i`, with one factor :math:`s^3 = \sum c^3 / \sum
        \tilde d_1 \tilde d_2 \tilde d_3`, summed over the anisotropic voxels.
    ``"ratio"``
        :math:`\sigma_1 = c\,r^{2/3}` and :math:`\sigma_2 = \sigma_3 = c\,r^{-1/3}`.
    """
    _check_arguments(tensors, method, fa_threshold, max_ratio)
    scalars, grid = _scalars(conductivity, tensors)
    require_volume_memory(grid.shape, "Converting to conductivity")
    logger.info(f"Converting diffusion to conductivity with the {method!r} rule")
    diffusion, measured = tensors.data, _usable(tensors, method)
    if isinstance(conductivity, TensorVolume):
        diffusion = resample(diffusion, tensors.affine, grid)
        measured = resample(measured, tensors.affine, grid) & (scalars > 0)
        _require_overlap(measured, "The tissue volume")
    chosen = measured.copy()
    if mask is not None:
        chosen &= mask_on_grid(mask, tensors, grid)
        _require_overlap(chosen, "The mask")
    chosen[chosen] = algebra.fractional_anisotropy(diffusion[chosen]) > fa_threshold
    data = scalars[..., None, None] * np.eye(3)
    if chosen.any():
        data[chosen] = _convert(diffusion[chosen], scalars[chosen], method, max_ratio)
    else:
        warn(
            f"No voxel has an FA above fa_threshold={fa_threshold:g}, so the "
            "conductivity is isotropic everywhere."
        )
    result = TensorVolume(
        data, grid.affine, kind="conductivity", coord_frame=tensors.coord_frame
    )
    result._measured = measured
    return result


def _check_arguments(
    tensors: TensorVolume, method: str, fa_threshold: float, max_ratio: float
) -> None:
    check_volume(tensors)
    if tensors.kind != "diffusion":
        raise ValueError(
            "These tensors are conductivity already. Pass them straight to the model."
        )
    check_option("method", method, ("volume", "tuch", "direct", "ratio"))
    if check_number("fa_threshold", fa_threshold, zero=True) >= 1:
        raise ValueError(f"fa_threshold must be below 1, got {fa_threshold!r}.")
    if check_number("max_ratio", max_ratio) < 1:
        raise ValueError(f"max_ratio must be at least 1, got {max_ratio!r}.")


def _scalars(conductivity: Any, tensors: TensorVolume) -> tuple[np.ndarray, Grid]:
    """Return the scalar conductivity of each voxel of the result, and their grid."""
    if not isinstance(conductivity, TensorVolume):
        value = check_number("conductivity", conductivity)
        return np.full(tensors._grid.shape, value), tensors._grid
    if conductivity.coord_frame != tensors.coord_frame:
        raise ValueError(
            f"The tissues have coord_frame={conductivity.coord_frame!r} and the "
            f"tensors {tensors.coord_frame!r}. Give both in the same frame."
        )
    values = occupied(conductivity)[1]
    if (
        conductivity.kind != "conductivity"
        or not algebra.positive_definite(values).all()
        or algebra.fractional_anisotropy(values).max() > 1e-6
    ):
        raise ValueError(
            "A volume given as conductivity must hold isotropic, positive "
            "conductivities, as make_tissue_conductivity returns."
        )
    return conductivity.data[..., 0, 0], conductivity._grid


def _usable(tensors: TensorVolume, method: str) -> np.ndarray:
    """Tell which voxels hold a positive definite tensor, and report the others."""
    usable, values = occupied(tensors)
    positive = algebra.positive_definite(values)
    faults = f"Of {len(values)} non-zero voxels, {algebra.describe_faults(values)}"
    cure = "Check the order of the components, and mask the fit to the brain."
    if not positive.any():
        raise ValueError(f"{faults}: none is usable. {cure}")
    if positive.mean() < 0.75:
        warn(f"{faults}: these are made isotropic. {cure}")
    else:
        logger.info(f"    {faults}: these are made isotropic")
    problem = diffusion_size_problem(algebra.typical_size(values))
    if problem and method == "tuch":
        raise ValueError(f"{problem} method='tuch' needs mm²/s: rescale the tensors.")
    if problem:
        logger.info(f"    {problem} This rule does not depend on the unit.")
    usable[usable] = positive
    return usable


def _require_overlap(voxels: np.ndarray, name: str) -> None:
    if not voxels.any():
        raise ValueError(
            f"{name} is empty, or has no voxel in common with the tensors. If they "
            "come from different scans, register the tensors with .transform() first."
        )


def _convert(
    diffusion: np.ndarray, scalars: np.ndarray, method: str, max_ratio: float
) -> np.ndarray:
    """Apply a rule to (n, 3, 3) positive definite tensors."""
    values, vectors = np.linalg.eigh(diffusion)
    if method == "tuch":
        values = _TUCH_SLOPE * (values - _TUCH_OFFSET)
        slow = values[:, 2] <= 0
        values[slow] = scalars[slow, None]
        logger.info(f"    {slow.sum()} voxels below the rule's offset stay isotropic")
    elif method == "ratio":
        values[:] = 1, 1, max_ratio
    floor = values[:, 2:] / max_ratio
    n_limited = np.sum(values[:, :1] < floor)
    values = np.maximum(values, floor)
    if method == "direct":
        values /= np.median(values)
        values *= np.cbrt(np.sum(scalars**3) / np.sum(values.prod(axis=1)))
    elif method != "tuch":
        values /= values[:, 2:]
        values *= (scalars / np.cbrt(values.prod(axis=1)))[:, None]
    logger.info(
        f"    {len(values)} voxels are anisotropic, {n_limited} of them limited to a "
        f"ratio of {max_ratio:g}; eigenvalues from {values.min():.3g} to "
        f"{values.max():.3g} S/m"
    )
    return algebra.compose(values, vectors)
