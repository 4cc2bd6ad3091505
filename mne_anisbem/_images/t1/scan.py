"""A T1 and the labels of its brain on one grid, with the brightness of cortex as 1."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from nibabel.orientations import io_orientation
from scipy import ndimage

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..._core.grid.image import Grid, apply_affine, corners, voxel_sizes
from ..._core.grid.morphology import box_around, largest_component
from ..labels.label_image import BLOOD, GRAY, WHITE, LabelImage

_ADULT = 68.0  # mm: the radius of a ball as large as an adult's brain
_FINEST, _COARSEST = 0.75, 1.3  # mm: the voxels that the work is done on
# mm around the brain: the most that is head, along R, A and S, and room to make some up
_AROUND, _MARGIN = np.array([[40, 40, 110], [40, 55, 35]]), 20
_SMOOTHING = 0.6  # mm
_BIAS_WIDTH = 20.0  # mm: a coil's sensitivity changes over no less
_BIAS_STRIDE = 6  # voxels between the points at which it is estimated


class Scan(NamedTuple):
    """The images, on axes that run to the right, to the front and upwards."""

    image: np.ndarray  # 0 where the T1 has nothing
    smooth: np.ndarray  # with less noise, for a choice voxel by voxel
    seen: np.ndarray  # within the T1's field of view
    blank: np.ndarray  # not seen, or of the T1's lowest value
    codes: np.ndarray
    affine: np.ndarray
    centre: np.ndarray  # of the brain
    scale: float  # its size over an adult's

    @property
    def sizes(self) -> np.ndarray:
        """The edges of a voxel in mm."""
        return voxel_sizes(self.affine)

    def offsets(self, voxels: np.ndarray) -> np.ndarray:
        """Return the way in mm from the middle of the brain to some voxels."""
        return apply_affine(self.affine, voxels) - self.centre

    def millilitres(self, mask: np.ndarray) -> float:
        """Return the volume of some voxels."""
        return float(np.count_nonzero(mask) * self.sizes.prod() / 1e3)


def is_brain(codes: np.ndarray) -> np.ndarray:
    """Mark grey and white matter, and tissues of the user's own."""
    return (codes == WHITE) | (codes == GRAY) | (codes > BLOOD)


@kernel
def _trilinear(values: np.ndarray, x: float, y: float, z: float) -> float:
    """Interpolate an image, which ends half a voxel beyond its last. NaN is outside."""
    nx, ny, nz = values.shape
    if min(x, y, z) < -0.5 or x > nx - 0.5 or y > ny - 0.5 or z > nz - 0.5:
        return np.nan
    x, y, z = max(x, 0.0), max(y, 0.0), max(z, 0.0)
    i, j, k = int(x), int(y), int(z)
    x, y, z = x - i, y - j, z - k
    a, b, c = min(i + 1, nx - 1), min(j + 1, ny - 1), min(k + 1, nz - 1)
    low = (1 - y) * ((1 - z) * values[i, j, k] + z * values[i, j, c])
    low += y * ((1 - z) * values[i, b, k] + z * values[i, b, c])
    high = (1 - y) * ((1 - z) * values[a, j, k] + z * values[a, j, c])
    high += y * ((1 - z) * values[a, b, k] + z * values[a, b, c])
    return (1 - x) * low + x * high


@kernel
def _along_lines(
    values: np.ndarray, starts: np.ndarray, steps: np.ndarray, out: np.ndarray
) -> None:
    for n in range(len(out)):
        (x, y, z), (u, v, w) = starts[n], steps[n]
        for k in range(out.shape[1]):
            out[n, k] = _trilinear(values, x + k * u, y + k * v, z + k * w)


def along_lines(
    values: np.ndarray,
    affine: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    count: int,
) -> np.ndarray:
    """Interpolate an image at even steps from points in mm, with NaN outside it."""
    to_voxels = np.linalg.inv(affine)
    if values.flags.f_contiguous:
        values, to_voxels = values.T, to_voxels[[2, 1, 0, 3]]
    values = np.ascontiguousarray(values, np.float32)
    starts, steps = np.broadcast_arrays(starts, steps)
    starts, steps = apply_affine(to_voxels, starts), steps @ to_voxels[:3, :3].T
    out = np.empty((len(starts), count), np.float32)
    parallel_map(
        lambda part: _along_lines(values, starts[part], steps[part], out[part]),
        chunks(len(out), 4096),
    )
    return out


def interpolated(values: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    """Interpolate an image at the voxels of a grid, with NaN outside it."""
    starts = apply_affine(
        grid.affine, np.indices((*grid.shape[:2], 1)).reshape(3, -1).T
    )
    lines = along_lines(values, affine, starts, grid.affine[:3, 2], grid.shape[2])
    return lines.reshape(grid.shape)


def regridded(codes: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    """Take the nearest voxels for a grid with the same axes, in any order."""
    to_source = np.linalg.solve(affine, grid.affine)
    order = abs(to_source[:3, :3]).argmax(0)
    codes = np.pad(codes.transpose(order), 1)
    for axis, source in enumerate(order):
        at = to_source[source, axis] * np.arange(grid.shape[axis])
        index = np.floor(at + to_source[source, 3] + 1.501).astype(int)
        codes = codes.take(index, axis, mode="clip")
    return codes


def subdivided(grid: Grid) -> Grid:
    """Split voxels that are too coarse to hold a skull."""
    parts = np.ceil(voxel_sizes(grid.affine) / _COARSEST - 1e-3).astype(int)
    split = from_matvec(np.diag(1 / parts), 0.5 / parts - 0.5)
    return Grid(tuple((parts * grid.shape).tolist()), grid.affine @ split)


def _working_grid(brain: LabelImage, t1: Grid) -> Grid:
    """Lay voxels of about 1 mm on those of the labels, with room for the head."""
    axes, signs = io_orientation(brain.affine).T
    turn = np.zeros((3, 3))
    turn[np.arange(3), axes.astype(int)] = signs
    affine = subdivided(brain.grid).affine @ from_matvec(turn)
    affine[:3, :3] *= np.maximum(np.ceil(_FINEST / voxel_sizes(affine) - 0.2), 1)
    box = box_around(is_brain(brain.codes), 0)
    ends = np.array([[part.start, part.stop - 1] for part in box]).T
    ends = np.sort(apply_affine(np.linalg.solve(affine, brain.affine), ends), axis=0)
    outwards = [[-1], [1]] / voxel_sizes(affine)
    least, most = ends + _MARGIN * outwards, ends + _AROUND * outwards
    view = apply_affine(np.linalg.inv(affine), corners(t1))
    low = np.rint(np.clip(view.min(0) - 2, most[0], least[0])).astype(int)
    high = np.rint(np.clip(view.max(0) + 2, least[1], most[1])).astype(int)
    shape = tuple((high - low + 1).tolist())
    return Grid(shape, affine @ from_matvec(np.eye(3), low))


def _stretched(nodes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate between values that lie _BIAS_STRIDE voxels apart."""
    for axis in (2, 1, 0):
        index, rest = np.divmod(np.arange(shape[axis]), _BIAS_STRIDE)
        share = (rest / _BIAS_STRIDE).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        slopes = np.diff(nodes, axis=axis).take(index, axis)
        slopes *= share
        nodes = nodes.take(index, axis)
        nodes += slopes
    return nodes


def _bias(image: np.ndarray, codes: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the brightness that grey matter would have at each voxel.

    Its logarithm is a plane, which carries on into the scalp, plus a smooth rest.
    """
    image, codes = image[::3, ::3, ::3], codes[::3, ::3, ::3]
    white, gray = ((codes == code) & (image > 0) for code in (WHITE, GRAY))
    contrast = np.median(image[white]) / np.median(image[gray])
    used = white | gray
    logs = np.log(image[used] / np.where(white[used], contrast, 1))
    at = 3 * np.argwhere(used) / _BIAS_STRIDE
    shape = tuple(n // _BIAS_STRIDE + 2 for n in grid.shape)
    nodes = np.moveaxis(np.indices(shape), 0, -1)
    nodes = np.clip(nodes, *np.percentile(at, [0.1, 99.9], axis=0) + [[-2], [2]])
    plane = np.linalg.lstsq(np.c_[at, np.ones(len(at))], logs, rcond=None)[0]
    rest = np.clip(logs - at @ plane[:3] - plane[3], -0.4, 0.4)
    index = np.ravel_multi_index(tuple(np.rint(at).astype(int).T), shape)
    width = _BIAS_WIDTH / _BIAS_STRIDE / voxel_sizes(grid.affine)
    total, count = (
        ndimage.gaussian_filter(
            np.bincount(index, weights, np.prod(shape)).reshape(shape), width
        )
        for weights in (rest, np.ones(len(rest)))
    )
    field = nodes @ plane[:3] + plane[3] + total / (count + 1e-3 * count.max())
    return _stretched(np.exp(field).astype(np.float32), grid.shape)


def blurred(image: np.ndarray, width: float, sizes: np.ndarray) -> np.ndarray:
    """Blur over three voxels along each axis, with a standard deviation in mm."""
    image = image.copy()
    for axis, size in enumerate(sizes):
        view = np.moveaxis(image, axis, 0)
        flow = np.diff(view, axis=0)
        flow *= min(width**2 / size**2 / 2, 1 / 3)
        view[:-1] += flow
        view[1:] -= flow
    return image


def make_scan(values: np.ndarray, affine: np.ndarray, brain: LabelImage) -> Scan:
    """Bring a T1 without negative values onto the labels, and even out its bias."""
    grid = _working_grid(brain, Grid(values.shape, affine))
    codes = regridded(brain.codes, brain.affine, grid)
    image = interpolated(values, affine, grid)
    seen, box = np.zeros(grid.shape, bool), box_around(image > 0, 0)
    seen[box] = ~np.isnan(image[box])  # zeros around an image are padding
    for axis in range(3):  # so that air surrounds the head
        np.moveaxis(seen, axis, 0)[[0, -1]] = False
    image[~seen] = 0
    blank = image <= 1e-6 * image.max()
    image /= _bias(image, codes, grid)
    inside = np.argwhere(largest_component(is_brain(codes[::2, ::2, ::2])))
    volume = 8 * len(inside) * abs(np.linalg.det(grid.affine))
    centre = apply_affine(grid.affine, 2 * inside.mean(0))
    scale = float(np.cbrt(volume * 3 / 4 / np.pi) / _ADULT)
    smooth = blurred(image, _SMOOTHING, voxel_sizes(grid.affine))
    return Scan(image, smooth, seen, blank, codes, grid.affine, centre, scale)
