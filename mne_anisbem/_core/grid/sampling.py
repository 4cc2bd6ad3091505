"""The values of an image between the centres of its voxels, in voxel coordinates."""

import numpy as np

from ..._base.jit import inlined_kernel, kernel

# What an interpolated image is beyond the centres of its outermost voxels: it fades to
# zero over one voxel, keeps the value of its edge, or does so to its faces and is NaN.
OUTSIDE = ("zero", "edge", "nan")
_ZERO, _EDGE, _NAN = range(3)


def nearest(values: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Look up an image at (..., 3) voxel coordinates, with zero outside it."""
    inside, index = np.ones(voxels.shape[:-1], bool), []
    for axis, size in enumerate(values.shape[:3]):
        rounded = np.floor(voxels[..., axis] + 0.5)
        clipped = np.clip(rounded, 0, size - 1)
        inside &= clipped == rounded
        index.append(clipped.astype(np.intp))
    found = values[tuple(index)]
    found[~inside] = 0
    return found


@inlined_kernel
def _between(x: float, size: int) -> tuple[np.uint64, np.uint64, float, float]:
    """Return the voxels around x, the weight of the second, and how far x is out."""
    within = min(x, size - 1.0) if x > 0 else 0.0
    low = int(within)
    high = min(low + 1, size - 1)
    return np.uint64(low), np.uint64(high), within - low, abs(x - within)


@kernel
def trilinear(
    values: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    outside: int,
    out: np.ndarray,
) -> None:
    """Set ``out[n, m]`` to the (X, Y, Z, C) values at ``starts[n] + m * steps[n]``."""
    nx, ny, nz, components = values.shape
    for n in range(len(out)):
        for m in range(out.shape[1]):
            i, a, x, out_x = _between(starts[n, 0] + m * steps[n, 0], nx)
            j, b, y, out_y = _between(starts[n, 1] + m * steps[n, 1], ny)
            k, c, z, out_z = _between(starts[n, 2] + m * steps[n, 2], nz)
            weight = 1.0
            if outside == _ZERO:
                weight = max(1 - out_x, 0) * max(1 - out_y, 0) * max(1 - out_z, 0)
            elif outside == _NAN and max(out_x, out_y, out_z) > 0.5:
                weight = np.nan
            for v in range(components):
                low = (1 - y) * ((1 - z) * values[i, j, k, v] + z * values[i, j, c, v])
                low += y * ((1 - z) * values[i, b, k, v] + z * values[i, b, c, v])
                high = (1 - y) * ((1 - z) * values[a, j, k, v] + z * values[a, j, c, v])
                high += y * ((1 - z) * values[a, b, k, v] + z * values[a, b, c, v])
                out[n, m, v] = weight * ((1 - x) * low + x * high)
