"""An image of tensors, as the code below the public classes knows it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._base.memory import require_memory
from ..._core.grid.image import Grid, orthogonal_part, voxel_sizes
from ..._core.maths import algebra

UNITS = {"diffusion": "mm²/s", "conductivity": "S/m"}


@dataclass(eq=False)
class TensorImage:
    """Tensors (X, Y, Z, 3, 3) along the world axes of an affine in mm."""

    data: np.ndarray
    affine: np.ndarray
    kind: str
    coord_frame: str = "ras"
    # Once empty voxels are filled in, this tells which ones had diffusion data.
    measured: np.ndarray | None = None
    # What the checks need of that scan, before any mask or rule: bytes that are 0
    # outside its brain, and 1 + 254 FA inside.
    scan_fa: np.ndarray | None = None
    # For each registration that a user applied, the move in the world to where the
    # image would be if that one had been inverted.
    reversals: tuple[np.ndarray, ...] = ()

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.data.shape[:3]))
        sizes = " x ".join(f"{size:.3g}" for size in voxel_sizes(self.affine))
        return (
            f"<TensorVolume | {self.kind} ({UNITS[self.kind]}), {shape} voxels of "
            f"{sizes} mm, {self.has_data().sum():,} with data, "
            f"frame: {self.coord_frame}>"
        )

    @property
    def grid(self) -> Grid:
        """The voxels."""
        return Grid(self.data.shape[:3], self.affine)

    @property
    def from_scan(self) -> bool:
        """Whether these are diffusion tensors, or were converted from them."""
        return self.kind == "diffusion" or self.measured is not None

    def has_data(self) -> np.ndarray:
        """Tell which voxels hold a positive tensor that no rule has filled in."""
        usable = algebra.positive_definite(self.data)
        return usable if self.measured is None else usable & self.measured

    def moved(self, matrix: np.ndarray) -> "TensorImage":
        """Move the image in the world, and turn its tensors by the polar factor."""
        data = algebra.rotate(self.data, orthogonal_part(matrix[:3, :3]))
        inverse = np.linalg.inv(matrix)
        reversals = tuple(matrix @ move @ inverse for move in self.reversals)
        affine = matrix @ self.affine
        return replace(self, data=data, affine=affine, reversals=reversals)


def require_volume_memory(shape: tuple[int, ...], job: str) -> None:
    """Refuse a grid on which a new volume and its two working copies do not fit."""
    require_memory(
        3 * 72 * math.prod(shape),
        f"{job} on {' x '.join(map(str, shape))} voxels",
        "Crop the image to the brain, or downsample it.",
    )
