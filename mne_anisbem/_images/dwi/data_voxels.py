"""Which voxels of a tensor image hold data, judged by their values alone."""

import numpy as np
from scipy import ndimage

from ..._core.maths import algebra

_FREE_WATER = 3e-3  # mm²/s, at body temperature
_FASTEST = 4.5  # free water's diffusivity over that of tissue
_FLATTEST = 0.02  # determinant over cubed mean; DIPY lifts noise to just above zero
_LEAST_FILL = 0.05  # of the voxels
_FEWEST_FILLED = 500
_SAMPLES = 50_000


def background(data: np.ndarray, kind: str) -> np.ndarray:
    """Tell which voxels were never fitted: zero, or filled with NaN or one tensor."""
    empty, lost = ~algebra.nonzero(data), ~algebra.finite(data)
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
    nothing, mean = np.zeros(used.shape, bool), algebra.mean_eigenvalue(data)
    if used.sum() < _FEWEST_FILLED:
        return nothing
    value, width = _densest(mean[used], _LEAST_FILL)
    tolerance = 1e-4 * abs(value)
    if width > 1e-4:
        return nothing
    fill = used & (abs(mean - value) <= tolerance)
    alike = data[fill]
    alike -= np.median(_some(alike), axis=0)
    fill[fill] = abs(alike).max(axis=(1, 2)) <= 2 * tolerance
    fill &= ~ndimage.binary_fill_holes(used & ~fill)
    rest = _some(data[used & ~fill])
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
    usable, mean = fitted & algebra.positive_definite(data), np.zeros(fitted.shape)
    if not usable.any():
        return usable, mean
    mean[usable] = algebra.mean_eigenvalue(data)[usable]
    solid = usable.copy()
    solid[usable] = _determinant(data[usable], mean[usable]) > _FLATTEST
    typical, _ = _densest(mean[solid if solid.any() else usable], 0.15)
    unit = 1e3 ** np.round(np.log10(typical / 1e-3) / 3)
    fastest = max(_FASTEST * typical, _FREE_WATER * unit)
    # Resampled as logarithms, a voxel that is partly background is far too fast. Its
    # neighbours, which have less background in them, could pass for CSF.
    spoilt = ndimage.maximum_filter(mean > 3 * fastest, 3) & (mean > 1.25 * typical)
    usable &= (mean > 1e-3 * typical) & (mean <= fastest) & ~spoilt
    return usable, np.where(usable & solid, mean, 0)


def _determinant(values: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the determinants of (n, 3, 3) tensors, each divided by its mean."""
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = np.moveaxis(values, 0, -1) / mean
    return xx * (yy * zz - yz**2) - xy * (xy * zz - 2 * yz * xz) - yy * xz**2


def _densest(values: np.ndarray, share: float) -> tuple[float, float]:
    """Return the middle and relative width of the narrowest range with this share."""
    values = np.sort(_some(values))
    count = min(int(np.ceil(share * len(values))), len(values) - 1)
    low, high = values[: len(values) - count], values[count:]
    widths = (high - low) / np.maximum(abs(high), abs(low)).clip(1e-300)
    start = int(widths.argmin())
    return float(values[start + (count + 1) // 2]), float(widths[start])


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _SAMPLES + 1]
