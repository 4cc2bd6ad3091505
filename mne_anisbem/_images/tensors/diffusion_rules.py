"""The published rules from diffusion to conductivity."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from nibabel import MGHImage

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, Image, same_box
from ..._core.maths import algebra
from ..._formats.volumes.label_files import read_mask
from ..._formats.volumes.tensor_image import TensorImage, require_volume_memory
from ..dwi.scan_brain import Scan, fitted_values, scan_of
from .magnitude import diffusion_magnitude_problem

_LEAST_POSITIVE = 0.75
_MGH = (".mgh", ".mgz")
_TUCH_SLOPE = 844.0  # S/m per mm²/s
_TUCH_OFFSET = 0.124e-3  # mm²/s


class Rule(NamedTuple):
    """The arguments of ``dti_to_conductivity`` that choose the tensors."""

    method: str = "volume"
    fa_threshold: float = 0.2
    max_ratio: float = 10.0


def to_conductivity(
    tensors: TensorImage,
    conductivity: float | TensorImage,
    rule: Rule,
    mask: Any = None,
) -> TensorImage:
    """Apply a rule to diffusion tensors, about one scalar or an image of them."""
    method, fa_threshold, _ = rule
    scalars, grid = _scalars(conductivity, tensors)
    require_volume_memory(grid.shape, "Converting to conductivity")
    logger.info(f"Converting diffusion to conductivity with the {method!r} rule")
    scan = scan_of(tensors)
    _report(tensors, scan, method)
    diffusion, measured, scan_fa = tensors.data, scan.measured, scan.packed()
    if isinstance(conductivity, TensorImage):
        diffusion = Image(diffusion, tensors.affine).resample(grid)
        scan_fa = Image(scan_fa, tensors.affine).resample(grid)
        measured = Image(measured, tensors.affine).resample(grid) & (scalars > 0)
        _require_overlap(measured, "The tissue volume")
    chosen = measured.copy()
    if mask is not None:
        chosen &= mask_beside(mask, tensors).resample(grid)
        _require_overlap(chosen, "The mask")
    chosen[chosen] = algebra.fractional_anisotropy(diffusion[chosen]) > fa_threshold
    data = scalars[..., None, None] * np.eye(3)
    if chosen.any():
        data[chosen] = _convert(diffusion[chosen], scalars[chosen], rule)
    else:
        warn(
            f"No voxel has an FA above fa_threshold={fa_threshold:g}, so the "
            "conductivity is isotropic everywhere. Check the tensors, or lower that."
        )
    return replace(
        tensors,
        data=data,
        affine=grid.affine,
        kind="conductivity",
        measured=measured,
        scan_fa=scan_fa,
    )


def mask_beside(source: Any, tensors: TensorImage) -> Image:
    """Read a mask, and catch one from another world than tensors'."""
    mask = read_mask(source, tensors.grid, "tensors'")
    if same_box(mask.grid, tensors.grid):
        return mask
    if tensors.coord_frame == "mri":
        if isinstance(source, MGHImage) or str(source).lower().endswith(_MGH):
            raise ValueError(
                "The mask is a FreeSurfer image in scanner RAS, but the tensors are in "
                "the MRI frame. Bring them to scanner RAS with `register_tensors`, or "
                "use a mask on their grid."
            )
        warn(
            "The tensors have coord_frame='mri', so the mask's affine is taken to lead "
            "to that frame too. If it leads to scanner RAS, the mask is misplaced."
        )
    elif mask.grid.shape == tensors.grid.shape:
        warn(
            "The mask has the tensors' shape but lies elsewhere. If it was drawn on "
            "the diffusion scan, apply it before `TensorVolume.transform`, or pass it "
            "as an array."
        )
    return mask


def _scalars(conductivity: Any, tensors: TensorImage) -> tuple[np.ndarray, Grid]:
    """Return the scalar conductivity of each voxel of the result, and their grid."""
    if not isinstance(conductivity, TensorImage):
        return np.full(tensors.grid.shape, conductivity), tensors.grid
    if conductivity.coord_frame != tensors.coord_frame:
        raise ValueError(
            f"The tissues have coord_frame={conductivity.coord_frame!r} and the "
            f"tensors {tensors.coord_frame!r}. Give both in the same frame."
        )
    values = conductivity.data[algebra.nonzero(conductivity.data)]
    if (
        conductivity.kind != "conductivity"
        or not len(values)
        or not algebra.positive_definite(values).all()
        or algebra.fractional_anisotropy(values).max() > 1e-6
    ):
        raise ValueError(
            "A volume given as conductivity must hold isotropic, positive "
            "conductivities, as make_tissue_conductivity returns."
        )
    return conductivity.data[..., 0, 0], conductivity.grid


def _report(tensors: TensorImage, scan: Scan, method: str) -> None:
    """Count the voxels that cannot be used, and refuse what the rule cannot take."""
    values, faults = fitted_values(tensors, scan)
    positive = algebra.positive_definite(values)
    cure = "Check the order of the components, and mask the fit to the brain."
    if not positive.any():
        raise ValueError(f"{faults}: none is usable. {cure}")
    if positive.mean() < _LEAST_POSITIVE:
        warn(f"{faults}: these are made isotropic. {cure}")
    else:
        logger.info(f"    {faults}: these are made isotropic")
    typical = algebra.typical_magnitude(tensors.data[scan.measured])
    problem = diffusion_magnitude_problem(typical)
    if problem and method == "tuch":
        raise ValueError(f"{problem} method='tuch' needs mm²/s: rescale the tensors.")
    if problem:
        logger.info(f"    {problem} This rule does not depend on the unit.")


def _require_overlap(voxels: np.ndarray, name: str) -> None:
    if not voxels.any():
        raise ValueError(
            f"{name} is empty, or has no voxel in common with the tensors. If they "
            "come from different scans, place the tensors with `register_tensors` "
            "first."
        )


def _convert(diffusion: np.ndarray, scalars: np.ndarray, rule: Rule) -> np.ndarray:
    """Apply a rule to (n, 3, 3) positive definite tensors."""
    method, _, max_ratio = rule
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
        values *= np.cbrt(np.sum(scalars**3) / values.prod(axis=1).sum())
    elif method != "tuch":
        values /= values[:, 2:]
        values *= (scalars / np.cbrt(values.prod(axis=1)))[:, None]
    logger.info(
        f"    {len(values)} voxels are anisotropic, {n_limited} of them limited to a "
        f"ratio of {max_ratio:g}; eigenvalues from {values.min():.3g} to "
        f"{values.max():.3g} S/m"
    )
    return algebra.compose(values, vectors)
