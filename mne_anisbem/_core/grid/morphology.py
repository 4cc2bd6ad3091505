"""Masks dilated and eroded by balls, with lengths in mm."""

from functools import reduce

import numpy as np
from scipy import ndimage

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map

_REACHED = 120  # the squared radius, in units of which two sums fit into a byte


@kernel
def _lower(plane: np.ndarray, other: np.ndarray, square: float) -> None:
    added = np.uint8(square)
    for k in range(len(plane)):
        plane[k] = min(plane[k], np.uint8(other[k] + added))


@kernel
def _spread(
    squares: np.ndarray, out: np.ndarray, first: int, sizes: np.ndarray
) -> None:
    """Find the least squared distance, axis by axis, with the radius as the unit."""
    nx, ny, nz = squares.shape
    a, b, c = int(1 / sizes[0]), min(int(1 / sizes[1]), ny - 1), int(1 / sizes[2])
    for i in range(first, first + len(out)):
        plane = out[i - first].ravel()
        plane.fill(_REACHED + 1)
        for n in range(max(i - a, 0), min(i + a + 1, nx)):
            _lower(
                plane, squares[n].ravel(), _REACHED * ((n - i) * sizes[0]) ** 2 + 0.5
            )
        for count, stride, size in ((b, nz, sizes[1]), (c, 1, sizes[2])):
            before = plane.copy()
            for n in range(1, count + 1):
                square = _REACHED * (n * size) ** 2 + 0.5
                _lower(plane[n * stride :], before, square)
                _lower(plane[: -n * stride], before[n * stride :], square)


def dilate(mask: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Return the voxels that lie within a radius of a mask."""
    nx, ny, nz = mask.shape
    sizes = sizes / (radius + 1e-3)
    # Rows are padded, so that none reaches into the next.
    squares = np.full((nx, ny, nz + int(1 / sizes[2])), _REACHED + 1, np.uint8)
    squares[..., :nz] *= ~mask
    out = np.empty_like(squares)
    parallel_map(
        lambda rows: _spread(squares, out[rows], rows.start, sizes), chunks(nx, 16)
    )
    return out[..., :nz] <= _REACHED


def erode(mask: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Return the voxels that lie deeper in a mask than a radius."""
    return ~dilate(~mask, radius, sizes)


def closing(mask: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Fill what a ball cannot enter."""
    return erode(dilate(mask, radius, sizes), radius, sizes)


def opening(mask: np.ndarray, radius: float, sizes: np.ndarray) -> np.ndarray:
    """Keep what a ball can reach from within."""
    return dilate(erode(mask, radius, sizes), radius, sizes)


def halved(values: np.ndarray) -> np.ndarray:
    """Keep every other voxel along each axis, for work that needs no detail."""
    return np.ascontiguousarray(values[::2, ::2, ::2])


def doubled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo :func:`halved`."""
    for axis in (2, 1, 0):
        values = values.take(np.arange(shape[axis]) // 2, axis)
    return values


def joined_to(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Keep the components of a mask that hold a seed."""
    labels, count = ndimage.label(mask)
    keep = np.zeros(count + 1, bool)
    keep[labels[seeds & mask]] = True
    return keep[labels]


def largest_component(mask: np.ndarray, fraction: float = 1.0) -> np.ndarray:
    """Keep the largest component of a mask, and any with this fraction of its size."""
    component = ndimage.label(mask)[0][mask]
    sizes = np.bincount(component, minlength=1)
    kept = mask.copy()
    kept[mask] = (sizes >= fraction * sizes.max())[component]
    return kept


def filled(mask: np.ndarray) -> np.ndarray:
    """Fill the holes of a mask that leaves the corner of its image free."""
    labels = ndimage.label(~mask)[0]
    return labels != labels.flat[0]


def box_around(mask: np.ndarray, margin: np.ndarray | int) -> tuple[slice, ...]:
    """Return the slices that hold a mask, and so many voxels around it."""
    plane = np.asarray(mask.any(0))
    lines = mask.any((1, 2)), plane.any(1), plane.any(0)
    first, last = np.transpose([np.flatnonzero(line)[[0, -1]] for line in lines])
    more = np.asarray(margin, int)
    return tuple(map(slice, np.maximum(first - more, 0), last + more + 1))


def is_any(codes: np.ndarray, wanted: tuple[int, ...]) -> np.ndarray:
    """Mark the voxels that have one of a few codes, faster than :func:`numpy.isin`."""
    return reduce(np.logical_or, (codes == code for code in wanted))
