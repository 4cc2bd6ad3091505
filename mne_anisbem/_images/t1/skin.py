"""The outline of the head in a T1."""

import numpy as np

from ..._core.grid.morphology import (
    closing,
    dilate,
    doubled,
    erode,
    filled,
    halved,
    joined_to,
    opening,
)
from .scan import Scan

_DIMMEST = 0.2  # of cortex: soft tissue is no darker, even far from the coil
_BLUR = 2.0  # mm over which the edge of the skin spreads
_CLEAR = 30.0  # mm from the brain, beyond any scalp
_SEAL = 6.0  # mm: half the width of an ear canal, a nostril or a cut through bone


def air_level(scan: Scan, hull: np.ndarray) -> float:
    """Return the brightness of the air above the head."""
    hull = halved(hull)
    far = ~dilate(hull, _CLEAR, 2 * scan.sizes) & halved(scan.seen)
    far[:, :, : int(np.argwhere(hull)[:, 2].mean())] = False
    values = halved(scan.smooth)[far]
    # Resampling and defacing leave zeros, which say nothing of the noise.
    noise = values[~halved(scan.blank)[far]]
    return float(np.median(noise)) if len(noise) > 0.2 * len(values) else 0.0


def soft_tissue(scan: Scan, air: float) -> np.ndarray:
    """Mark what is clearly brighter than air, out to half the height of its edge."""
    floor = max(_DIMMEST, 2 * air)
    soft = scan.smooth > floor
    for level in (1.5 * floor, 0.45, 0.6):
        soft &= (scan.smooth > level) | ~dilate(
            scan.smooth > 2 * level, _BLUR, scan.sizes
        )
    return soft


def solid_head(scan: Scan, soft: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Return the soft tissue around a core, with all the bone and air within it."""
    sizes = scan.sizes
    head = joined_to(opening(soft, sizes.max(), sizes) | core, core)
    head |= soft & dilate(head, _BLUR, sizes)
    # What is out of view is a lid on the cavities that the edge of the image cuts.
    coarse = halved(dilate(head, sizes.max(), sizes))
    coarse = closing(np.pad(coarse, 5), _SEAL, 2 * sizes)[5:-5, 5:-5, 5:-5]
    coarse = np.pad(coarse, 1)
    for k in range(coarse.shape[2]):
        coarse[:, :, k] = filled(coarse[:, :, k])
    within = erode(filled(coarse), 2 * sizes.max(), 2 * sizes)[1:-1, 1:-1, 1:-1]
    return filled(head | doubled(within, head.shape))
