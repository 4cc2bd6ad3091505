"""The tensor that stands in for thin layers of several tissues, eq. (20)."""

import math

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.algebra import unpack
from .trilinear_element import UPPER


@kernel
def _slope(behind: float, here: float, ahead: float) -> float:
    """Return about half the change in log sigma; an empty voxel is like this one."""
    behind, ahead = behind if behind > 0 else here, ahead if ahead > 0 else here
    return 0.0 if ahead == behind else (ahead - behind) / (ahead + behind)


@kernel
def _within(middle: float, reach: float, n: int) -> range:
    """List the voxels near a place along one axis, but for the first and last."""
    return range(max(math.ceil(middle - reach), 1), min(int(middle + reach) + 1, n - 1))


@kernel
def _sums(
    scalar: np.ndarray,
    sigma: np.ndarray,
    points: np.ndarray,
    width: float,
    reach: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up, around each point: 1, 1 / sigma, sigma, and the square of its slope.

    ``scalar`` is the mean eigenvalue, and ``sigma`` is empty if that is all there is.
    """
    widest = max(reach[0], reach[1], reach[2])
    bell = np.empty((3, int(2 * widest) + 2))  # the Gaussian along each axis
    for p in range(len(points)):
        xs = _within(points[p, 0] - 0.5, reach[0], scalar.shape[0])
        ys = _within(points[p, 1] - 0.5, reach[1], scalar.shape[1])
        zs = _within(points[p, 2] - 0.5, reach[2], scalar.shape[2])
        for axis, start in enumerate((xs.start, ys.start, zs.start)):
            for m in range(bell.shape[1]):
                distance = (start + m + 0.5 - points[p, axis]) / width
                bell[axis, m] = math.exp(-(distance**2) / 2)
        for i in xs:
            for j in ys:
                across = bell[0, i - xs.start] * bell[1, j - ys.start]
                for k in zs:
                    here = scalar[i, j, k]
                    weight = across * bell[2, k - zs.start]
                    if here == 0:
                        continue
                    out[p, 0] += weight
                    out[p, 1] += weight / here
                    if len(sigma):
                        for c in range(6):
                            out[p, 2 + c] += weight * sigma[i, j, k, c]
                    else:
                        out[p, 2] += weight * here
                    x = _slope(scalar[i - 1, j, k], here, scalar[i + 1, j, k])
                    y = _slope(scalar[i, j - 1, k], here, scalar[i, j + 1, k])
                    z = _slope(scalar[i, j, k - 1], here, scalar[i, j, k + 1])
                    if x != 0 or y != 0 or z != 0:
                        square = x * x, x * y, x * z, y * y, y * z, z * z
                        for c, term in enumerate(square):
                            out[p, 8 + c] += weight * term


def laminate(
    sigma: np.ndarray,
    axes: np.ndarray,
    points: np.ndarray,
    width: float,
    reach: np.ndarray,
) -> np.ndarray:
    """Blend the voxels within ``reach`` of points, by a Gaussian of that ``width``.

    ``sigma`` has six components or one scalar in each voxel, in single precision.
    Here tensors are along the world's axes, in which ``axes`` has the voxel's edges as
    columns. Voxels that are zero take no part, and with no others the result is zero.
    """
    out = np.empty((len(points), 6), np.float32)
    to_world = np.linalg.inv(axes).T
    to_world = (to_world @ unpack(np.eye(6), "upper") @ to_world.T)[:, *UPPER]
    identity = np.eye(3)[UPPER]
    if sigma.ndim == 3:
        scalar, sigma = sigma, np.zeros((0, 0, 0, 6), np.float32)
    else:
        scalar = (sigma[..., 0] + sigma[..., 3] + sigma[..., 5]) / np.float32(3)

    def blend(chunk: slice) -> None:
        sums = np.zeros((chunk.stop - chunk.start, 14))
        at = np.ascontiguousarray(points[chunk])
        _sums(scalar, sigma, at, float(width), 1.0 * reach, sums)
        if not len(sigma):
            sums[:, 2:8] = sums[:, 2:3] * identity
        mean = sums[:, 2:8] / np.maximum(sums[:, :1], 1e-300)
        along = (mean @ identity / 3)[:, None]
        across = sums[:, :1] / np.maximum(sums[:, 1:2], 1e-300)
        normal = sums[:, 8:] @ to_world + 1e-30 * identity
        normal /= (normal @ identity)[:, None]
        fibres = (mean - along * identity) * across / np.maximum(along, 1e-300)
        out[chunk] = along * identity - (along - across) * normal + fibres

    parallel_map(blend, chunks(len(points), 8192))
    return out
