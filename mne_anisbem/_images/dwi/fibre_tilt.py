"""The rotation that tensors lack if they were resampled without being turned.

A tensor field changes least along its fibres. With G the structure tensor of the field
and A the anisotropic part of each tensor, the rotation R that minimises the sum of
G : R A Rᵀ lays the fibres along those directions. The sum is quadratic in R.
"""

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..._core.grid.image import voxel_sizes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_image import TensorImage
from .scan_brain import Scan

_VOXEL = 2.5  # mm: finer images are thinned
_LEAST_FA = 0.2


def best_rotations(tensors: TensorImage, scan: Scan) -> list[Rotation]:
    """Return the best rotation near none, and the best of all, along the world's axes.

    In coarse voxels the second may be an artefact, so both need confirming.
    """
    form = _quadratic_form(tensors, scan)
    if not form.any():
        return []
    form /= np.linalg.norm(form)

    def cost(turns: np.ndarray) -> np.ndarray:
        flat = Rotation.from_rotvec(turns).as_matrix().reshape(*turns.shape[:-1], 9)
        return np.sum(flat @ form * flat, axis=-1)

    trials = np.random.default_rng(0).uniform(-2, 2, (1000, 3))
    starts = np.zeros(3), trials[cost(trials).argmin()]
    return [Rotation.from_rotvec(minimize(cost, start, tol=1e-4).x) for start in starts]


def _quadratic_form(tensors: TensorImage, scan: Scan) -> np.ndarray:
    """Return the 9 x 9 matrix of the sum, in the entries of R."""
    steps = np.maximum(_VOXEL / voxel_sizes(tensors.affine) + 0.01, 1).astype(int)
    few = tuple(slice(None, None, step) for step in steps)
    data, usable = tensors.data[few], (scan.brain & scan.measured)[few]
    # The edge of the data is no edge of a bundle.
    inner = ndimage.binary_erosion(usable)
    voxels = np.argwhere(inner & (scan.anisotropy[few] > _LEAST_FA))

    def shapes(voxels: np.ndarray) -> np.ndarray:
        values = data[*voxels.T]
        values = values / algebra.mean_eigenvalue(values)[:, None, None] - np.eye(3)
        return values.reshape(-1, 9)

    slopes = [
        shapes(voxels + way) - shapes(voxels - way) for way in np.eye(3, dtype=int)
    ]
    gradient = np.stack(slopes, axis=-1) @ np.linalg.inv(tensors.affine[:3, :3] * steps)
    structure = (gradient.swapaxes(1, 2) @ gradient).reshape(-1, 9)
    form = (structure.T @ shapes(voxels)).reshape(3, 3, 3, 3)
    return form.swapaxes(1, 2).reshape(9, 9)
