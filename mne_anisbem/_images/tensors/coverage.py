"""Whether a tensor image has the place and the size of a model's brain."""

import numpy as np

from ..._base.messages import format_mm, logger, warn
from ..._core.grid.image import Grid, apply_affine, corners, nearest
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.scan_brain import Scan, millilitres
from .diffusion_rules import Rule

_LEAST_COVERED = 0.5  # of the brain, by a diffusion scan
_LEAST_EFFECT = 0.01  # of the brain
# A scan that is merely cropped passes this for the brain or for itself.
_LEAST_OVERLAP = 0.75
_SIZES = (0.82, 1.12)  # the scan's brain over the model's, with its CSF or without
_MOST_BEYOND = 0.11  # of the scan's brain
_MARGIN = 4.0  # mm
_SAMPLES = 3000
CURE = (
    "Place them on this subject's T1 with register_tensors (for an atlas with "
    "pipeline='affine'), or check their registration, and that their affine is in mm."
)


def report_coverage(
    tensors: TensorImage, scan: Scan, points: np.ndarray, weights: np.ndarray, cure: str
) -> tuple[dict[str, float], bool]:
    """Log how much of the brain the tensors reach, and refuse them if none.

    ``scan`` is placed in the MRI frame. ``points`` is (n, 3), in metres in that frame,
    and ``weights`` holds their volumes in m³. The result gives the shares of the
    brain, from 0 to 1, whose nearest voxel has real data (``"covered"``) and is
    ``"anisotropic"``, and whether all was well.
    """
    voxels = apply_affine(np.linalg.inv(scan.affine), 1e3 * points)
    covered, anisotropic = (
        float(weights @ nearest(mask, voxels) / weights.sum())
        for mask in (scan.measured, _anisotropic(tensors, scan.measured))
    )
    if covered == 0:
        box = corners(Grid(scan.brain.shape, scan.affine)) / 1e3
        raise ValueError(
            "The tensors miss the head: no part of the brain has data. In the MRI "
            f"frame the image spans {_span(box)}, the brain {_span(points)}. {cure}"
        )
    logger.info(
        f"    The tensors cover {covered:.1%} of the brain, and {anisotropic:.1%} of "
        "it is anisotropic"
    )
    from_scan, fault = tensors.from_scan, None
    inside = 1e6 * covered * weights.sum() / millilitres(scan.measured, scan.affine)
    shares = abs(weights) / abs(weights).sum()
    drawn = 1e3 * np.random.default_rng(0).choice(points, _SAMPLES, p=shares)
    whole = from_scan and scan.is_whole
    if whole and (why := misfit(scan, drawn, _SIZES, _MOST_BEYOND)):
        fault = f"The tensors cover {covered:.1%} of the brain, but {why}. {cure}"
    elif covered < (_LEAST_COVERED if from_scan else _LEAST_EFFECT):
        fault = f"The tensors cover only {covered:.1%} of the brain. {cure}"
    elif from_scan and max(covered, inside) < _LEAST_OVERLAP:
        fault = (
            f"The tensors cover only {covered:.1%} of the brain, while "
            f"{1 - inside:.0%} of them lie outside it. {cure}"
        )
    elif from_scan and anisotropic < _LEAST_EFFECT:
        fault = (
            f"Only {anisotropic:.1%} of the brain is anisotropic, so the diffusion "
            "tensors do next to nothing. Check the fit, and any mask or FA threshold."
        )
    if fault:
        warn(fault)
    return {"covered": covered, "anisotropic": anisotropic}, fault is None


def _anisotropic(tensors: TensorImage, measured: np.ndarray) -> np.ndarray:
    """Tell which of the voxels with data are anisotropic in the model."""
    chosen = measured.copy()
    least = Rule().fa_threshold if tensors.kind == "diffusion" else 1e-3
    chosen[chosen] = algebra.fractional_anisotropy(tensors.data[chosen]) > least
    return chosen


def misfit(
    scan: Scan, points: np.ndarray, sizes: tuple[float, float], most_beyond: float
) -> str | None:
    """Say if a scan's brain is not the size of random points (mm), or juts out.

    Both go by extents along many directions, so the points may fill the white matter
    alone. A slab is as wide as the brain along some, so the widest ones count.
    """
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    own = apply_affine(scan.affine, rng.choice(np.argwhere(scan.brain), _SAMPLES))
    own, model = directions @ own.T, directions @ points[:_SAMPLES].T
    widths = [np.ptp(np.percentile(rr, [1, 99], axis=1), axis=0) for rr in (own, model)]
    size = np.percentile(widths[0] / np.maximum(widths[1], 1e-3), 90)
    low, high = model.min(axis=1, keepdims=True), model.max(axis=1, keepdims=True)
    beyond = ((own < low - _MARGIN) | (own > high + _MARGIN)).any(axis=0).mean()
    if not sizes[0] < size < sizes[1]:
        return f"they are of the wrong size, {size:.2f} times as wide as the brain"
    if beyond > most_beyond:
        return f"{beyond:.0%} of the brain in them lies well outside the subject's"
    return None


def _span(points: np.ndarray) -> str:
    return f"{format_mm(points.min(axis=0))} to {format_mm(points.max(axis=0))}"
