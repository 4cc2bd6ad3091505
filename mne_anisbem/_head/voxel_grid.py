"""The conductivity within a closed surface, on a grid of voxels."""

from typing import NamedTuple

import numpy as np

from .._core.grid.image import apply_affine, nearest, voxel_sizes
from .._core.maths.algebra import unpack
from .._core.voxels.fractions import covered
from .._images.labels.label_image import GRAY, ExtraTissue, tissue_names, user_codes

MARGIN = 3  # empty voxels all around, which a source's box may reach
USUAL_COUNT = 1.5e6  # of millimetre voxels in an adult's skull


class Voxels(NamedTuple):
    """Tensors along the world's axes, on a grid whose nodes are at whole numbers."""

    sigma: np.ndarray  # (X, Y, Z, 6): xx, xy, xz, yy, yz, zz in S/m, or zero
    tissue: np.ndarray  # (X, Y, Z) codes; empty if they are not known
    affine: np.ndarray  # from the grid to metres in the MRI frame
    extra: tuple[ExtraTissue, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each tissue, by its code."""
        return tissue_names(self.extra)

    @property
    def source_codes(self) -> list[int]:
        """Grey matter, and those of the user's tissues that hold sources."""
        return [GRAY, *user_codes(self.extra, sources=True)]

    @property
    def barred_codes(self) -> list[int]:
        """Those of the user's tissues that hold no sources."""
        return user_codes(self.extra, sources=False)

    @property
    def sizes(self) -> np.ndarray:
        """The edges of a voxel, in metres."""
        return voxel_sizes(self.affine)

    def to_grid(self, points: np.ndarray) -> np.ndarray:
        """Take points from the MRI frame to the grid."""
        return apply_affine(np.linalg.inv(self.affine), points)

    def centres(self, indices: np.ndarray) -> np.ndarray:
        """Return the middles of some voxels in the MRI frame."""
        return apply_affine(self.affine, indices + 0.5)

    def tissue_at(self, points: np.ndarray) -> np.ndarray:
        """Return the code of the tissue at points of the MRI frame."""
        return nearest(self.tissue, self.to_grid(points) - 0.5)

    def tensors_at(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 3, 3) tensors at points of the MRI frame."""
        return unpack(nearest(self.sigma, self.to_grid(points) - 0.5), "upper")


def usual_size(volume: float) -> float:
    """Return the edge that is to a skull of that volume as 1 mm is to an adult's."""
    return float(np.cbrt(volume / USUAL_COUNT))


def around(affine: np.ndarray, rr: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return the lowest node and the shape of the part of a grid that holds points."""
    nodes = apply_affine(np.linalg.inv(affine), rr)
    low = np.floor(nodes.min(0)).astype(np.int64) - MARGIN
    high = np.ceil(nodes.max(0)).astype(np.int64) + MARGIN
    return low, tuple((high - low).tolist())


def fractions_inside(
    affine: np.ndarray, shape: tuple[int, ...], corners: np.ndarray
) -> np.ndarray:
    """Return how much of each voxel is within closed triangles (n, 3, 3)."""
    return covered(apply_affine(np.linalg.inv(affine), corners), shape)
