"""What the skull must enclose: the brain, and the pools of CSF that lie against it."""

from typing import NamedTuple

import numpy as np

from ..._core.grid.morphology import (
    box_around,
    closing,
    dilate,
    doubled,
    erode,
    halved,
    joined_to,
    largest_component,
    opening,
)
from ..labels.label_image import WHITE
from .scan import Scan, blurred, is_brain

# Lengths are in mm.
_SULCUS = 12.0  # the radius of a ball that enters no sulcus, but follows the skull
_CORD = 8.0  # that of one which fits into neither the spinal cord nor a nerve
_POOL = 4.0  # that of one which fits into no compact bone of the vault
_EYE = 12.0  # that of an eye
_CANAL = 11.0  # that of the spinal canal


class Levels(NamedTuple):
    """How bright things are in this scan, with cortex as 1."""

    air: float
    bone: float
    csf: float


def brain_hull(scan: Scan) -> np.ndarray:
    """Wrap the brain, without the spinal cord, nerves and stray labels."""
    brain, coarse = is_brain(scan.codes), 2 * scan.sizes
    box = box_around(brain, 0)
    brain[box] = largest_component(brain[box], 0.005)
    bulk = opening(closing(halved(brain), _SULCUS, coarse), _CORD * scan.scale, coarse)
    brain &= doubled(dilate(largest_component(bulk), _CORD / 2, coarse), brain.shape)
    box = box_around(brain, _SULCUS / scan.sizes + 2)
    brain[box] = closing(brain[box], _SULCUS, scan.sizes)
    return brain


def csf_level(scan: Scan, hull: np.ndarray) -> float:
    """Return the brightness of the ventricles and the widest sulci."""
    box = box_around(hull, 1)
    gaps = erode(hull[box], 3, scan.sizes) & ~is_brain(scan.codes[box])
    for margin in (2.0, 1.3, 0.0):
        if scan.millilitres(pure := erode(gaps, margin, scan.sizes)) > 1:
            return float(np.percentile(scan.smooth[box][pure], 30))
    return float(np.percentile(scan.smooth[hull], 1))


def _like_csf(smooth: np.ndarray, levels: Levels) -> np.ndarray:
    darkest = (min(levels.bone, 0.7 * levels.csf) + levels.csf) / 2
    return (smooth > darkest) & (smooth < levels.csf + 0.3 * (1 - levels.csf))


def pools(
    scan: Scan, hull: np.ndarray, head: np.ndarray, cover: float, levels: Levels
) -> np.ndarray:
    """Mark wide spaces of CSF against the brain: cisterns, cysts and resections.

    Marrow can look like CSF, so they keep the brain's usual distance from the skin.
    """
    coarse, inside = 2 * scan.sizes, halved(hull)
    deep = erode(halved(head), cover, coarse)
    box = box_around(hull, 25 / scan.sizes)
    wide = np.zeros_like(hull)
    alike = _like_csf(blurred(scan.smooth[box], 0.7, scan.sizes), levels)
    wide[box] = erode(alike & ~is_brain(scan.codes[box]), _POOL, scan.sizes)
    wide = joined_to(halved(wide) & deep, dilate(inside, 1.6 * _POOL, coarse))
    wide = dilate(wide, _POOL, coarse) & deep & ~inside
    # With the wedges between a pool and the brain
    wide = closing(wide | inside, _SULCUS, coarse) & dilate(wide, _SULCUS, coarse)
    return doubled(erode(wide | inside, coarse.max(), coarse) & wide, hull.shape)


def eyes(scan: Scan, head: np.ndarray, levels: Levels) -> np.ndarray:
    """Mark balls that are about as dark as CSF, in front of the brain's middle."""
    coarse, image = 2 * scan.sizes, halved(scan.smooth)
    alike = (image > (levels.air + levels.csf) / 2) & (image < (1 + levels.csf) / 2)
    cores = erode(alike & halved(head), 0.4 * _EYE, coarse)
    at = np.argwhere(cores)
    x, y, z = (scan.offsets(2 * at) / scan.scale).T
    cores[*at[(abs(x) < 15) | (abs(x) > 50) | (y < 50) | (z > 5)].T] = False
    return doubled(dilate(cores, 0.7 * _EYE, coarse), head.shape)


def spinal_canal(scan: Scan, hull: np.ndarray) -> np.ndarray:
    """Mark a tube around the cord, which is followed down from the brain stem."""
    canal = np.zeros_like(hull)
    stem = np.argwhere((scan.codes == WHITE) & hull)
    stem = stem[abs(scan.offsets(stem)[:, 0]) < 15]
    if not len(stem):
        return canal
    top = stem[:, 2].min() + round(5 / scan.sizes[2])
    place = np.median(stem[stem[:, 2] <= top, :2], axis=0)
    voxels = np.moveaxis(np.indices(hull.shape[:2]), 0, -1)
    for k in range(top, -1, -1):
        i, j = (slice(max(int(at) - 20, 0), int(at) + 21) for at in place)
        away = np.linalg.norm((voxels[i, j] - place) * scan.sizes[:2], axis=-1)
        canal[i, j, k] = away < _CANAL * scan.scale
        weights = np.minimum(scan.smooth[i, j, k], 1.2) ** 2 * (away < 0.6 * _CANAL)
        if weights.any():
            place = np.tensordot(weights, voxels[i, j], 2) / weights.sum()
    return canal
