"""Images in which no skull can be found, and why."""

import numpy as np

from ..._core.grid.image import apply_affine, nearest, voxel_sizes
from ..labels.label_image import GRAY, WHITE, LabelImage
from .labels_on_t1 import fit_of, report_fit

_COARSEST = 2.05  # mm: the vault is about three such voxels thick
_BRAIN = 250.0, 2500.0  # ml, from a newborn's to more than any adult's
_LEAST_COVER = 5.0  # mm: the CSF, skull and scalp of a newborn take more
_LEAST_GAP = 2.5  # voxels from brain to scalp, in which a skull can be told
_NOISIEST = 0.3  # air, over cortex
_OTHERWISE = "Or give labels of the skull and scalp from another program."


def without_offset(values: np.ndarray) -> np.ndarray:
    """Return an image in single precision, from 0 up, with 0 for what is no number."""
    values = values.astype(np.float32)
    sample = values[::3, ::3, ::3]
    sample = sample[np.isfinite(sample)]
    if not len(sample) or not np.ptp(sample):
        raise ValueError("The T1 is empty: all its voxels are alike. Check the file.")
    values -= np.percentile(sample, 0.5, method="lower")
    values[~np.isfinite(values)] = 0
    return np.maximum(values, 0, out=values)


def _check_sizes(affine: np.ndarray, brain: LabelImage) -> None:
    if (size := voxel_sizes(affine).max()) > _COARSEST:
        raise ValueError(
            f"The T1 has voxels of {size:.2g} mm, too coarse to show the skull. Use a "
            "scan of about 1 mm, and at most 2 mm."
        )
    volumes = brain.millilitres()
    if missing := [name for name in ("gray", "white") if name not in volumes]:
        raise ValueError(
            f"The labels of the brain have no {' or '.join(missing)} matter. Check "
            "their convention."
        )
    if not _BRAIN[0] < (volume := volumes["gray"] + volumes["white"]) < _BRAIN[1]:
        raise ValueError(
            f"The labels have {volume:.3g} ml of grey and white matter, which is no "
            "whole human brain. Check their convention, and that their affine is in mm."
        )


def _is_ct(values: np.ndarray, affine: np.ndarray, brain: LabelImage) -> bool:
    """Tell whether the brain is nearly even, and much else is far brighter."""
    voxels = 4 * np.argwhere(np.isin(brain.codes[::4, ::4, ::4], [WHITE, GRAY]))
    inside = nearest(
        values, apply_affine(np.linalg.solve(affine, brain.affine), voxels)
    )
    low, high = np.percentile(inside, [25, 75])
    bright = np.count_nonzero(values[::4, ::4, ::4] > 1.4 * high) * 64
    volume = bright * abs(np.linalg.det(affine)) / 1e3
    return bool(high - low < 0.06 * high and volume > 100)


def check_t1(values: np.ndarray, affine: np.ndarray, brain: LabelImage) -> None:
    """Refuse what is no T1 of this brain."""
    _check_sizes(affine, brain)
    fit = fit_of(brain, values, affine)
    if fit.agreement < 0.3 and _is_ct(values, affine, brain):
        raise ValueError(
            "The image looks like a CT, not a T1: the brain is even, and bone is far "
            "brighter. Give the T1 that the brain was labelled in."
        )
    if fit.agreement < -0.3:
        raise ValueError(
            "The image is no T1: its grey matter is brighter than its white matter, as "
            "in a T2, a FLAIR or a CT, or in an infant of under six months. Give a T1, "
            "and check that the labels' convention does not swap the two."
        )
    report_fit(fit, refuse=True)
    if "contrast" in fit.doubt:
        raise ValueError(
            "The image shows no contrast between grey and white matter where the "
            "labels have them. It is no T1, or the labels do not lie on it."
        )


def check_air(air: float) -> None:
    """Refuse a scan whose air is not dark, given its brightness over the cortex's."""
    if air > _NOISIEST:
        raise ValueError(
            f"The background of the T1 is noise, {air:.0%} as bright as the cortex, as "
            "in the uniform image of an MP2RAGE. Air and bone cannot be told from "
            "tissue there. Use the denoised image, or multiply it by that of the "
            "second inversion."
        )


def check_cover(cover: float) -> None:
    """Refuse a scan with too few mm between the brain and the air, over the vault."""
    if cover < _LEAST_COVER:
        raise ValueError(
            f"The T1 is skull-stripped: it ends {max(cover, 0):.1f} mm from the brain. "
            "Give the image of the whole head, such as FreeSurfer's T1.mgz."
        )


def check_gap(gap: float, affine: np.ndarray) -> None:
    """Refuse a skull that is too thin for the T1, given the mm from brain to scalp."""
    size = np.cbrt(abs(np.linalg.det(affine)))
    if gap < _LEAST_GAP * size:
        raise ValueError(
            f"The skull is too thin to be found in voxels of {size:.2g} mm, as a small "
            f"child's may be: with the CSF it takes about {gap:.1f} mm. Use a finer "
            f"scan. {_OTHERWISE}"
        )
