"""The brain in a tensor image, and the voxels that count as data.

The checks, the rules and the registration all take these from :func:`scan_of`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core.grid.image import voxel_sizes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage
from .data_voxels import background, diffusivities

_TISSUE = (0.6, 1.5)  # grey and white matter's diffusivity, over the typical one
_JUMPS = (0.2, 0.3, 0.45, 0.7)  # of its logarithm between voxels: more with more noise
_BLUR = 3.0  # mm
_NECK = 6.0  # mm: thinner links, as to the eyes and the scalp, are cut
_WHOLE_ML = 200.0
_WHOLE_VOXELS = 2000
_MASKED = 0.55  # at least, of the non-zero voxels, are brain if the fit had a mask
_NOISY = 0.05  # at least, of the others, are unsound if it had none
_CUT = 0.4  # of the fullest slice: an end slice with more is no natural end
_FULL = 0.85  # of the image: such tensors show no outline


class Scan(NamedTuple):
    """The brain in a tensor image, and its fractional anisotropy (zero elsewhere)."""

    brain: np.ndarray
    anisotropy: np.ndarray
    affine: np.ndarray
    # The voxels that are meant as data: no background, and no air of an unmasked fit.
    fitted: np.ndarray
    # Those of them that hold a tensor which a tissue could have.
    measured: np.ndarray

    @property
    def millilitres(self) -> float:
        """The volume of the brain."""
        return millilitres(self.brain, self.affine)

    @property
    def is_whole(self) -> bool:
        """Whether it is a brain or a good slab, not a crop or a field without edge."""
        large = self.millilitres > _WHOLE_ML and self.brain.sum() > _WHOLE_VOXELS
        return bool(large and self.brain.mean() < _FULL)

    def packed(self) -> np.ndarray:
        """Return it as ``TensorImage.scan_fa`` holds it."""
        levels = 1.5 + 254 * np.minimum(self.anisotropy, 1)
        return (self.brain * levels).astype(np.uint8)


def scan_of(tensors: TensorImage) -> Scan:
    """Describe the scan that tensors are, or were converted from."""
    fitted = ~background(tensors.data, tensors.kind)
    if tensors.kind == "diffusion":
        measured, mean = diffusivities(tensors.data, fitted)
        box, (brain, around) = _scanned(fitted), np.zeros((2, *fitted.shape), bool)
        parts = mean[box], fitted[box], measured[box]
        brain[box], around[box] = _outline(*parts, tensors.affine)
        fitted, measured = fitted & around, measured & around
    else:
        brain = measured = tensors.has_data()
    if tensors.scan_fa is not None:
        brain = tensors.scan_fa > 0
        anisotropy = (np.maximum(tensors.scan_fa, 1) - 1) / 254
    else:
        anisotropy, usable = np.zeros(brain.shape), brain & measured
        anisotropy[usable] = algebra.fractional_anisotropy(tensors.data[usable])
    return Scan(brain, anisotropy, tensors.affine, fitted, measured)


def fitted_values(tensors: TensorImage, scan: Scan) -> tuple[np.ndarray, str]:
    """Return the tensors that are meant as data, and a count of the unusable ones."""
    if not scan.fitted.any():
        raise ValueError(
            "The tensor image is all zero or NaN, so it would have no effect. Check "
            "the fit, mask or registration that made it."
        )
    values = tensors.data[scan.fitted]
    faults = f"Of {len(values)} voxels with a tensor, {algebra.describe_faults(values)}"
    odd = algebra.positive_definite(values).sum() - scan.measured.sum()
    if tensors.kind == "diffusion" and odd:
        faults += f", {odd} faster than free water or next to zero"
    return values, faults


def _scanned(fitted: np.ndarray) -> tuple[slice, ...]:
    """Crop the empty slices beyond a cut, where a brain has no edge of its own."""
    box = []
    for others in ((1, 2), (0, 2), (0, 1)):
        counts = fitted.sum(axis=others)
        first, last = np.flatnonzero(counts > 0)[[0, -1]] if counts.any() else (0, 0)
        cut = counts[[first, last]] > _CUT * counts.max()
        box.append(slice(first if cut[0] else None, last + 1 if cut[1] else None))
    return tuple(box)


def _outline(
    mean: np.ndarray, fitted: np.ndarray, measured: np.ndarray, affine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the brain, and where tensors count: without a mask, only around it.

    The diffusivity fitted to air, bone and scalp scatters widely, while grey and white
    matter have nearly the same. The brain is the largest thick piece with that
    diffusivity, and what it encloses.
    """
    sizes = voxel_sizes(affine)
    strides = np.clip(_BLUR / sizes + 0.01, 1, mean.shape).astype(int)
    few = tuple(slice(None, None, stride) for stride in strides)
    filled, sound = fitted[few], mean > 0
    brain = _brain(mean[few], sizes * strides, filled)
    if millilitres(brain, affine) * strides.prod() < _WHOLE_ML:
        # So that sheer noise is no field without edge.
        return sound if 0 < sound.sum() < _FULL * measured.sum() else measured, fitted
    most = (_FULL if filled.mean() > _FULL else _MASKED) * filled.sum()
    unmasked = brain.sum() < most and np.mean(~sound[few][filled & ~brain]) > _NOISY
    index = (
        np.minimum((np.arange(n) + step // 2) // step, m - 1)
        for n, m, step in zip(mean.shape, brain.shape, strides, strict=True)
    )
    brain = brain[np.ix_(*index)]
    return brain, surroundings(brain, affine) if unmasked else fitted


def _brain(mean: np.ndarray, sizes: np.ndarray, filled: np.ndarray) -> np.ndarray:
    if not mean.any():
        return mean > 0
    brain = largest_piece(_tissue(mean, sizes, filled.mean() > _MASKED), sizes)
    # Close the sulci and the ventricles.
    brain |= share(share(brain, sizes, _NECK) > 0.2, sizes, _NECK) > 0.8
    return ndimage.binary_fill_holes(brain) & filled


def surroundings(brain: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Add to a brain the rim of CSF that a mask would leave."""
    return brain | (share(brain, voxel_sizes(affine), _BLUR) > 0.15)


def largest_piece(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Keep the largest thick piece of a mask whose voxels have these sizes in mm."""
    mask = ndimage.binary_fill_holes(mask)
    pieces, count = ndimage.label(mask & (share(mask, sizes, _NECK) > 0.7))
    if not count:
        return pieces > 0
    core = pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()
    return mask & (share(core, sizes, _NECK) > 0.04)


def share(mask: np.ndarray, sizes: np.ndarray, blur: float) -> np.ndarray:
    """Return the share of a mask around each voxel, under a Gaussian of ``blur`` mm."""
    widths = np.minimum(blur / sizes, mask.shape)
    return ndimage.gaussian_filter(mask.astype(np.float32), widths, truncate=2.5)


def millilitres(mask: np.ndarray, affine: np.ndarray) -> float:
    """Return the volume of a mask."""
    return float(mask.sum() * abs(np.linalg.det(affine)) / 1e3)


def _tissue(mean: np.ndarray, sizes: np.ndarray, with_air: bool) -> np.ndarray:
    """Tell where diffusivity is even, and near its value where it is most even."""
    sound = mean > 0
    logs = np.log(mean, out=np.full(mean.shape, np.nan), where=sound)
    jumps = np.max([abs(logs - np.roll(logs, 1, axis)) for axis in range(3)], axis=0)
    for tolerance in _JUMPS:
        evenness = share(jumps < tolerance, sizes, _NECK)
        if (best := evenness[sound].max()) > 0.85:
            break
    typical = np.median(logs[sound & (evenness >= 0.7 * best)])
    ratio = mean / np.exp(typical)
    alike = share((ratio > _TISSUE[0]) & (ratio < _TISSUE[1]), sizes, _BLUR) > 0.5
    if not with_air:
        return alike
    # The scan's ghost in the air has the brain's diffusivity too, but is rough.
    core = largest_piece(evenness > 0.3 * best, sizes)
    alike &= share(core, sizes, _NECK) > 0.05
    # Skull and scalp may be even, and not far off: go by what is as near as noise lets.
    nearest = abs(logs - typical) < tolerance
    core = largest_piece(alike & (share(nearest, sizes, _BLUR) > 0.48), sizes)
    return alike & (share(core, sizes, _BLUR) > 0.02)
