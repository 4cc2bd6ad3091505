"""Tensors from the eigenvector and eigenvalue files of FSL's dtifit."""

import re
from pathlib import Path

import numpy as np

from ..._core.grid.image import Grid, same_grid
from ..._core.maths import algebra
from .image_files import image_grid, image_values, open_image

EIGEN_NAME = re.compile(r"(.*_|)[VL][123](\.nii(\.gz)?)", re.IGNORECASE)


def _sibling(path: Path, part: str) -> Path:
    """Find the file that differs from ``path`` in the part (V1, L3, ...) alone."""
    own = EIGEN_NAME.fullmatch(path.name)
    assert own is not None
    wanted = path.with_name(f"{own[1]}{part}{own[2]}")
    if wanted.is_file():
        return wanted
    stem = f"{own[1]}{part}".lower()
    names = (f"{stem}.nii", f"{stem}.nii.gz")
    found = [other for other in path.parent.iterdir() if other.name.lower() in names]
    if len(found) != 1:
        raise FileNotFoundError(
            f"There is no single file {wanted}. The tensors need all of V1, V2, V3, "
            "L1, L2 and L3 in one folder, or the output of dtifit --save_tensor."
        )
    return found[0]


def read_eigen_files(path: Path, grid: Grid) -> np.ndarray:
    """Return (X, Y, Z, 3, 3) tensors in FSL's frame, from one of the six files."""
    parts = []
    for part in ("V1", "V2", "V3", "L1", "L2", "L3"):
        with open_image(_sibling(path, part)) as (image, name):
            shape = (*grid.shape, 3) if part[0] == "V" else grid.shape
            if image.shape != shape or not same_grid(image_grid(image, name), grid):
                raise ValueError(
                    f"{name} must have shape {shape} and the affine of {path.name}. "
                    "Take all six files from one run of dtifit."
                )
            parts.append(image_values(image, name))
    with np.errstate(all="ignore"):
        vectors = np.stack(parts[:3], axis=-1, dtype=float)
        values = np.stack(parts[3:], axis=-1, dtype=float)
        used = vectors[values.any(axis=-1)]
        skew = np.abs(used.swapaxes(1, 2) @ used - np.eye(3)).max(axis=(1, 2)) > 0.02
        if skew.sum() > 0.01 * len(used):
            raise ValueError(
                f"The eigenvectors beside {path} are not orthonormal in {skew.sum()} "
                "voxels. Take them from one run of dtifit, without resampling."
            )
        return algebra.compose(values, vectors)
