"""The bone and air of the face and the base of the skull, beyond the rays' reach."""

import numpy as np
from scipy import ndimage

from ..._core.grid.morphology import (
    closing,
    dilate,
    doubled,
    erode,
    halved,
    joined_to,
    opening,
)
from .cranium import Levels
from .scan import Scan

# Lengths are in mm.
_UNDER_SKIN = 5.0  # dark fat and the skin's own edge lie no deeper
_REACH = 30.0  # from the cranium: bone further off does not matter to the brain's field
_SINUS = 3.0  # the radius of the least cavity that is told from bone
_MARROW = 3.0  # that of the widest marrow that is taken in with the bone around it
_NEAR = 12.0  # the width over which soft tissue is averaged


def _soft_level(scan: Scan, soft: np.ndarray) -> np.ndarray:
    """Return the brightness of the soft tissue nearby, which fades down the neck."""
    image, soft = scan.smooth[::4, ::4, ::4], soft[::4, ::4, ::4]
    total, count = (
        ndimage.gaussian_filter(values, _NEAR / 4 / scan.sizes)
        for values in (np.minimum(image, 1) * soft, soft.astype(np.float32))
    )
    return doubled(total / (count + 1e-6), halved(scan.smooth).shape)


def bone_and_air(
    scan: Scan,
    head: np.ndarray,
    cranium: np.ndarray,
    spared: np.ndarray,
    levels: Levels,
) -> tuple[np.ndarray, np.ndarray]:
    """Sort what is dark, outside the cranium and what is spared, into bone and air."""
    sizes, shape = scan.sizes, head.shape
    around = erode(head, _UNDER_SKIN, sizes) & ~cranium
    soft = _soft_level(scan, around & (scan.smooth > 2 * levels.bone))
    halfway = doubled((soft + np.minimum(levels.bone, soft / 4)) / 2, shape)
    dark = around & ~spared & (scan.smooth < 0.8 * halfway)
    empty = scan.smooth < (levels.air + levels.bone) / 2
    air = opening(dark & empty, _SINUS, sizes)
    near = doubled(dilate(halved(cranium), _REACH, 2 * sizes), shape)
    bone = joined_to(dark & near | cranium, cranium)
    bone = closing(bone, _MARROW, sizes) & around & ~spared
    void = dilate(erode(scan.blank, 2.0, sizes), 4.0, sizes)
    return bone & ~air & ~void, air
