"""The fraction of each voxel that lies within a closed surface."""

import math

import numpy as np

from ..._base.jit import exact_kernel
from ..._base.threads import chunks, parallel_map

_RAYS = 4  # along each side of a column of voxels
_ASIDE = 1.3e-7, 0.7e-7  # so that no ray meets an edge of a mesh that fits the grid


@exact_kernel
def _cross(corners: np.ndarray, steps: np.ndarray) -> None:
    """Add, where each ray along the last axis meets a triangle, the step in cover."""
    nx, ny, nz = steps.shape
    for t in corners:
        low = math.floor(_RAYS * min(t[0, 0], t[1, 0], t[2, 0]))
        high = math.ceil(_RAYS * max(t[0, 0], t[1, 0], t[2, 0]))
        near = math.floor(_RAYS * min(t[0, 1], t[1, 1], t[2, 1]))
        far = math.ceil(_RAYS * max(t[0, 1], t[1, 1], t[2, 1]))
        for i in range(max(low, 0), min(high, _RAYS * nx)):
            for j in range(max(near, 0), min(far, _RAYS * ny)):
                x, y = (i + 0.5) / _RAYS + _ASIDE[0], (j + 0.5) / _RAYS + _ASIDE[1]
                u = (t[1, 0] - x) * (t[2, 1] - y) - (t[1, 1] - y) * (t[2, 0] - x)
                v = (t[2, 0] - x) * (t[0, 1] - y) - (t[2, 1] - y) * (t[0, 0] - x)
                w = (t[0, 0] - x) * (t[1, 1] - y) - (t[0, 1] - y) * (t[1, 0] - x)
                if u * v <= 0 or u * w <= 0:
                    continue
                z = max((u * t[0, 2] + v * t[1, 2] + w * t[2, 2]) / (u + v + w), 0.0)
                k = int(z)
                step = (-1 if u > 0 else 1) / _RAYS**2
                if k < nz:
                    steps[i // _RAYS, j // _RAYS, k] += step * (k + 1 - z)
                if k + 1 < nz:
                    steps[i // _RAYS, j // _RAYS, k + 1] += step * (z - k)


def covered(corners: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the fractions, for triangles (n, 3, 3) that all face in, or all out."""
    steps = np.zeros(shape, np.float32)
    _cross(np.ascontiguousarray(corners, float), steps)

    def add_up(planes: slice) -> None:
        cover = steps[planes]
        np.abs(np.cumsum(cover, 2, out=cover), out=cover)
        cover[cover < 1e-3] = 0
        cover[cover > 1 - 1e-3] = 1

    parallel_map(add_up, chunks(len(steps), 8))
    return steps
