"""The brain in a tensor image, and the voxels that count as data.

The checks, the rules and the registration all take these from :func:`scan_of`.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core.grid.image import voxel_sizes, voxel_volume
from ..._core.grid.morphology import largest_component
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage
from ..tensors.magnitude import diffusion_unit

_NEAR = 3.0  # mm: the blur that hides noise, and the voxel size of the search
_NECK = 6.0  # mm: the blur that cuts thinner links, as to the eyes and the scalp
_TISSUE = (0.6, 1.5)  # grey and white matter's diffusivity, over the typical one
_JUMPS = (0.2, 0.3, 0.45, 0.7)  # of its logarithm between voxels: more with more noise
_EVEN = 0.85  # of the voxels around the evenest place must jump by less
_EVENEST, _ROUGH = 0.7, 0.3  # of that place's evenness
# Levels of a blurred mask. A high one erodes it, and a low one dilates it.
_THICK, _NEARLY_HALF, _CLOSING = 0.7, 0.48, 0.2
_REACH_OF_CSF = 0.15
_REACH_OF_EVEN, _REACH_OF_THICK, _REACH_OF_CLOSEST = 0.05, 0.04, 0.02
_WHOLE_ML = 200.0
_WHOLE_VOXELS = 2000
_MASKED = 0.55  # at least, of the non-zero voxels, are brain if the fit had a mask
_NOISY = 0.05  # at least, of the others, are unsound if it had none
_CUT = 0.4  # of the fullest slice: an end slice with more is no natural end
_FULL = 0.85  # of the image: such tensors show no outline
_FREE_WATER = 3e-3  # mm²/s, at body temperature
_FASTEST = 4.5  # free water's diffusivity over that of tissue
_FLATTEST = 0.02  # determinant over cubed mean; DIPY lifts noise to just above zero
_LEAST_FILL = 0.05  # of the voxels
_FEWEST_FILLED = 500
_SAMPLES = 50_000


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

    def surroundings(self) -> np.ndarray:
        """Return the brain, and the rim of CSF that a mask would leave."""
        return _with_rim(self.brain, self.affine)

    def packed(self) -> np.ndarray:
        """Return it as ``TensorImage.scan_fa`` holds it."""
        levels = 1.5 + 254 * np.minimum(self.anisotropy, 1)
        return (self.brain * levels).astype(np.uint8)


def scan_of(tensors: TensorImage) -> Scan:
    """Describe the scan that tensors are, or were converted from."""
    fitted = ~background(tensors.data, tensors.kind)
    if tensors.kind == "diffusion":
        measured, mean = diffusivities(tensors.data, fitted)
        brain, counted = np.zeros((2, *fitted.shape), bool)
        box = _scanned(fitted)
        brain[box], counted[box] = _outline(
            mean[box], fitted[box], measured[box], tensors.affine
        )
        fitted, measured = fitted & counted, measured & counted
    else:
        brain = measured = tensors.has_data()
    if tensors.scan_fa is not None:
        brain = tensors.scan_fa > 0
        anisotropy = (np.maximum(tensors.scan_fa, 1) - 1) / 254
    else:
        usable = brain & measured
        anisotropy = np.zeros(brain.shape)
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
    matter have nearly the same. The brain is the largest thick component with that
    diffusivity, and what it encloses.
    """
    sound = mean > 0
    coarse = slices_for(_NEAR, affine)
    strides = np.minimum([side.step for side in coarse], mean.shape)
    filled = fitted[coarse]
    brain = _brain(mean[coarse], voxel_sizes(affine) * strides, filled)
    if millilitres(brain, affine) * strides.prod() < _WHOLE_ML:
        # So that sheer noise is no field without edge.
        has_edge = 0 < sound.sum() < _FULL * measured.sum()
        return sound if has_edge else measured, fitted

    least_if_masked = (_FULL if filled.mean() > _FULL else _MASKED) * filled.sum()
    unsound_outside = ~sound[coarse][filled & ~brain]
    unmasked = brain.sum() < least_if_masked and unsound_outside.mean() > _NOISY
    for axis, (size, stride) in enumerate(zip(mean.shape, strides, strict=True)):
        brain = brain.take((np.arange(size) + stride // 2) // stride, axis, mode="clip")
    return brain, _with_rim(brain, affine) if unmasked else fitted


def _brain(mean: np.ndarray, sizes: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Find the brain in an image of diffusivity, which is zero where it is unsound."""
    sound = mean > 0
    if not sound.any():
        return sound
    logs = np.log(mean, out=np.full(mean.shape, np.nan), where=sound)
    evenness, noise = _evenness(logs, sizes)
    best = evenness[sound].max()
    typical = np.median(logs[sound & (evenness >= _EVENEST * best)])
    ratio = mean / np.exp(typical)
    tissue = blur((ratio > _TISSUE[0]) & (ratio < _TISSUE[1]), sizes, _NEAR) > 0.5
    if filled.mean() > _MASKED:  # the air was fitted too
        # The scan's ghost in the air has the brain's diffusivity, but is rough.
        even = thick_component(evenness > _ROUGH * best, sizes)
        tissue &= blur(even, sizes, _NECK) > _REACH_OF_EVEN
        # Skull and scalp may be even, and not far off: go by what is within the noise.
        closest = blur(abs(logs - typical) < noise, sizes, _NEAR) > _NEARLY_HALF
        core = thick_component(tissue & closest, sizes)
        tissue &= blur(core, sizes, _NEAR) > _REACH_OF_CLOSEST
    brain = close_sulci(thick_component(tissue, sizes), sizes, _NECK)
    return ndimage.binary_fill_holes(brain) & filled


def _evenness(logs: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the fraction of small jumps around each voxel, and what small means."""
    jumps = np.max([abs(logs - np.roll(logs, 1, axis)) for axis in range(3)], axis=0)
    for noise in _JUMPS:
        evenness = blur(jumps < noise, sizes, _NECK)
        if evenness[~np.isnan(logs)].max() > _EVEN:
            break
    return evenness, noise


def _with_rim(brain: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return brain | (blur(brain, voxel_sizes(affine), _NEAR) > _REACH_OF_CSF)


def close_sulci(brain: np.ndarray, sizes: np.ndarray, width: float) -> np.ndarray:
    """Add to a brain the clefts that a blur of so many mm closes."""
    dilated = blur(brain, sizes, width) > _CLOSING
    return brain | (blur(dilated, sizes, width) > 1 - _CLOSING)


def thick_component(mask: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Keep the largest thick component of a mask whose voxels have these sizes."""
    mask = ndimage.binary_fill_holes(mask)
    core = largest_component(mask & (blur(mask, sizes, _NECK) > _THICK))
    return mask & (blur(core, sizes, _NECK) > _REACH_OF_THICK)


def blur(mask: np.ndarray, sizes: np.ndarray, width: float) -> np.ndarray:
    """Return the fraction of a mask around each voxel, under a Gaussian in mm."""
    widths = np.minimum(width / sizes, mask.shape)
    return ndimage.gaussian_filter(mask.astype(np.float32), widths, truncate=2.5)


def slices_for(size: float, affine: np.ndarray) -> tuple[slice, ...]:
    """Return the slices that thin an image to voxels of at most this size."""
    strides = np.maximum(size / voxel_sizes(affine) + 0.01, 1)
    return tuple(slice(None, None, int(stride)) for stride in strides)


def millilitres(mask: np.ndarray, affine: np.ndarray) -> float:
    """Return the volume of a mask."""
    return float(mask.sum() * voxel_volume(affine))


def background(data: np.ndarray, kind: str) -> np.ndarray:
    """Tell which voxels were never fitted: zero, or filled with NaN or one tensor."""
    empty = ~algebra.nonzero(data)
    lost = ~algebra.finite(data)
    if lost.sum() >= max(_LEAST_FILL * lost.size, _FEWEST_FILLED):
        empty |= lost
    if kind == "diffusion":  # a conductivity means what it says, wherever it is
        empty |= _fill(data, ~empty & ~lost)
    return empty


def _fill(data: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Find the one tensor that surrounds a scan, as ANTs' 0.0007 mm²/s does.

    A made-up field repeats tensors too, but lacks a scan's range of diffusivity, or
    has its repeated ones within it.
    """
    nothing = np.zeros(used.shape, bool)
    if used.sum() < _FEWEST_FILLED:
        return nothing
    mean = algebra.mean_eigenvalue(data)
    value, width = _densest(mean[used], _LEAST_FILL)
    tolerance = 1e-4 * abs(value)
    if width > 1e-4:
        return nothing
    fill = used & (abs(mean - value) <= tolerance)
    alike = data[fill]
    alike -= np.median(_thinned(alike), axis=0)
    fill[fill] = abs(alike).max(axis=(1, 2)) <= 2 * tolerance
    fill &= ~ndimage.binary_fill_holes(used & ~fill)
    rest = _thinned(data[used & ~fill])
    rest = rest[algebra.positive_definite(rest)]
    if fill.sum() < _FEWEST_FILLED or not len(rest):
        return nothing
    means = algebra.mean_eigenvalue(rest), algebra.mean_conductivity(rest)
    low, high = np.percentile(means, [2, 98], axis=1)
    ends = [0, -1]
    edges = fill[ends][:, ends], fill[ends][:, :, ends], fill[:, ends][:, :, ends]
    outermost = np.concatenate(edges, axis=None).mean() > 0.1
    noisy = len(np.unique(means[0].astype(np.float32))) > 0.8 * len(rest)
    return fill if (high > 1.3 * low).all() and (outermost or noisy) else nothing


def diffusivities(
    data: np.ndarray, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which fitted tensors a tissue could have, and give the diffusivity of each.

    That is the mean eigenvalue, or zero for a tensor that is impossible or nearly
    singular. Any unit will do: it is found from the commonest diffusivity.
    """
    usable = fitted & algebra.positive_definite(data)
    mean = np.zeros(fitted.shape)
    if not usable.any():
        return usable, mean
    mean[usable] = algebra.mean_eigenvalue(data)[usable]
    solid = usable.copy()
    solid[usable] = _determinant(data[usable], mean[usable]) > _FLATTEST
    typical, _ = _densest(mean[solid if solid.any() else usable], 0.15)
    fastest = max(_FASTEST * typical, _FREE_WATER * diffusion_unit(typical))
    # Resampled as logarithms, a voxel that is partly background is far too fast. Its
    # neighbours, which have less background in them, could pass for CSF.
    spoilt = ndimage.maximum_filter(mean > 3 * fastest, 3) & (mean > 1.25 * typical)
    usable &= (mean > 1e-3 * typical) & (mean <= fastest) & ~spoilt
    return usable, np.where(usable & solid, mean, 0)


def _determinant(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the determinants of (n, 3, 3) tensors, each divided by its mean."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(values, 0, -1) / mean
    return xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * yz * xz) - yy * xz**2


def _densest(values: np.ndarray, fraction: float) -> tuple[float, float]:
    """Return the middle and relative width of the narrowest range of a fraction."""
    values = np.sort(_thinned(values))
    count = min(int(np.ceil(fraction * len(values))), len(values) - 1)
    low, high = values[: len(values) - count], values[count:]
    widths = (high - low) / np.maximum(abs(high), abs(low)).clip(1e-300)
    start = int(widths.argmin())
    return float(values[start + (count + 1) // 2]), float(widths[start])


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _SAMPLES + 1]
