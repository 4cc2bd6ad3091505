"""Whether the labels of a brain lie on a T1.

White matter is brighter than the grey matter next to it. Pairs of points across their
border show that wherever the labels are right, whatever the bias and scale of the T1.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from ..._base.messages import logger, warn
from ..._core.grid.image import apply_affine, voxel_sizes
from ..labels.label_image import GRAY, WHITE, LabelImage

_PAIRS = 3000
_APART = 2.0  # mm between the points of a pair: less than the cortex is thick
_COARSEST = 2.5  # mm: larger voxels do not show the cortex
_FAINT = 0.02  # a relative difference in brightness that counts for half
_CHANCE = 0.3  # an agreement that another person's labels stay under
_FAR = 1.5  # mm: the least misfit that is reported
_BETTER = 0.08  # the agreement that another place must gain
_LEVER = 55.0  # mm from the middle of the brain to the typical cortex


class Fit(NamedTuple):
    """The agreement, from -1 as in a T2 to 1, and any fault or doubt in words."""

    agreement: float
    fault: str = ""
    doubt: str = ""


def _pairs(labels: LabelImage) -> np.ndarray:
    """Return points in white matter and in grey matter next to them, (2, n, 3)."""
    stride = np.maximum(np.rint(_APART / voxel_sizes(labels.affine)), 1).astype(int)
    codes = np.array(labels.codes[*(slice(None, None, s) for s in stride)], order="C")
    white, gray = np.argwhere(codes == WHITE), np.pad(codes == GRAY, 1)
    white = white[np.random.default_rng(0).permutation(len(white))[: 3 * _PAIRS]]
    steps = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
    own, step = np.nonzero(gray[*np.moveaxis(white[:, None] + steps + 1, -1, 0)])
    pairs = np.stack([white[own], white[own] + steps[step]])[:, :_PAIRS]
    return apply_affine(labels.affine, pairs * stride)


def _contrasts(values: np.ndarray, affine: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Tell softly, from -1 to 1, if the first point is brighter. NaN is out of view."""
    voxels = np.moveaxis(apply_affine(np.linalg.inv(affine), pairs), -1, 0)
    first, second = map_coordinates(values, voxels, float, order=1, cval=np.nan)
    with np.errstate(invalid="ignore"):
        level = (abs(first) + abs(second)) / 2
        return (first - second) / (abs(first - second) + _FAINT * level)


def _agreement(contrasts: np.ndarray) -> float:
    return float(np.nansum(contrasts) / max(np.isfinite(contrasts).sum(), 1))


def _shows_anatomy(values: np.ndarray, affine: np.ndarray, pairs: np.ndarray) -> bool:
    """Tell whether contrasts carry on sideways, as those of noise do not."""
    aside = np.roll(pairs[1] - pairs[0], 1, axis=1)
    here, there = (_contrasts(values, affine, pairs + k * aside) for k in (0, 1))
    return _agreement(here * there) > 0.1


def _best_place(
    values: np.ndarray, affine: np.ndarray, pairs: np.ndarray
) -> tuple[float, float]:
    """Shift and turn the pairs uphill; return their agreement and the way in mm."""
    centre, moved = pairs.mean((0, 1)), pairs
    best = _agreement(_contrasts(values, affine, pairs))
    for step in (2.0, 2.0, 1.0, 0.5):
        for way in step * np.r_[np.eye(3), -np.eye(3)]:
            turn = Rotation.from_rotvec(way / _LEVER).as_matrix()
            for tried in (moved + way, (moved - centre) @ turn.T + centre):
                if (own := _agreement(_contrasts(values, affine, tried))) > best:
                    best, moved = own, tried
    return best, float(np.sqrt(((moved - pairs) ** 2).sum(2).mean()))


def fit_of(labels: LabelImage, values: np.ndarray, affine: np.ndarray) -> Fit:
    """Judge labels on an image in the same world."""
    if max(*voxel_sizes(affine), *voxel_sizes(labels.affine)) > _COARSEST:
        return Fit(0.0, doubt="the voxels are too coarse to show the cortex")
    pairs = _pairs(labels)
    if pairs.shape[1] < _PAIRS / 3:
        return Fit(0.0, doubt="they have too little white matter next to grey")
    if not values.dtype.isnative or values.dtype.char == "e":
        values = values.astype(np.float32)
    contrasts = _contrasts(values, affine, pairs)
    agreement, missing = _agreement(contrasts), np.isnan(contrasts).mean()
    if missing > 0.5 and np.ptp(values[::4, ::4, ::4]) != 0:
        return Fit(0.0, f"{missing:.0%} of the cortex is where the T1 shows nothing")
    if agreement < -_CHANCE:
        return Fit(agreement, doubt="its grey matter is brighter than its white")
    if agreement < _CHANCE and not _shows_anatomy(values, affine, pairs):
        return Fit(agreement, doubt="it has no contrast between grey and white matter")
    best, way = _best_place(values, affine, pairs)
    if way > _FAR and best > max(agreement + _BETTER, 1.5 * _CHANCE):
        return Fit(agreement, f"they fit it better when moved by about {way:.0f} mm")
    if agreement < _CHANCE:
        fault = (
            f"white matter is brighter than the grey next to it in only "
            f"{(1 + agreement) / 2:.0%} of places, where chance gives 50%"
        )
        return Fit(agreement, fault)
    return Fit(agreement)


def report_fit(fit: Fit, *, refuse: bool) -> None:
    """Refuse or warn of labels that are off, and log a doubt."""
    if fit.doubt:
        logger.info(f"    The labels were not checked against the T1: {fit.doubt}")
    if not fit.fault:
        return
    message = (
        f"The labels of the brain do not lie on the T1: {fit.fault}. They may be "
        "shifted, turned or mirrored, or of another scan. View them over the T1, and "
        "register them to it."
    )
    if refuse:
        raise ValueError(message)
    warn(message)


def check_labels_on_t1(
    labels: LabelImage, values: np.ndarray, affine: np.ndarray, *, refuse: bool
) -> None:
    """Refuse or warn of labels that do not lie on a T1 in the same world, in mm."""
    report_fit(fit_of(labels, values, affine), refuse=refuse)
