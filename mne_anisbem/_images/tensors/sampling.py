"""The conductivity that a tensor image gives to points in the brain."""

import math
from dataclasses import replace

import numpy as np

from ..._base.checks import PathLike
from ..._base.jit import kernel
from ..._base.messages import logger, warn
from ..._base.threads import chunks, parallel_map
from ..._core.grid.image import apply_affine
from ..._core.maths import algebra
from ..._formats.freesurfer import ras_to_mri
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.scan_brain import fitted_values, scan_of
from .diffusion_rules import Rule, to_conductivity
from .magnitude import check_against_scalar

_MOST_FAULTY = 0.1  # of the non-zero voxels of a conductivity volume


def to_mri_frame(
    tensors: TensorImage, subject: str | None, subjects_dir: PathLike | None
) -> np.ndarray:
    """Return the matrix, in mm, from the tensors' world to the MRI frame."""
    in_ras = tensors.coord_frame == "ras"
    return ras_to_mri(subject, subjects_dir) if in_ras else np.eye(4)


def brain_conductivity(
    tensors: TensorImage,
    scalar: float,
    subject: str | None,
    subjects_dir: PathLike | None,
) -> TensorImage:
    """Turn a user's tensors into conductivity in the MRI frame, on the same voxels.

    ``scalar`` is the brain's conductivity in S/m. Each voxel of the result is
    positive definite or zero, and ``tensors`` is left as it was.
    """
    to_mri = to_mri_frame(tensors, subject, subjects_dir)
    if tensors.kind == "diffusion":
        logger.info(
            "The tensors are diffusion: using dti_to_conductivity with its defaults "
            f"and the brain's {scalar:g} S/m"
        )
        volume = to_conductivity(tensors, scalar, Rule())
    else:
        volume = _checked(tensors, scalar)
    if np.allclose(to_mri[:3, :3], np.eye(3), rtol=0, atol=1e-12):
        volume.affine = to_mri @ volume.affine
    else:
        volume = volume.moved(to_mri)
    volume.coord_frame = "mri"
    return volume


def _checked(tensors: TensorImage, scalar: float) -> TensorImage:
    """Copy a conductivity volume, with its few faulty voxels made isotropic."""
    scan = scan_of(tensors)
    values, faults = fitted_values(tensors, scan)
    positive = algebra.positive_definite(values)
    if not positive.all():
        if 1 - positive.mean() > _MOST_FAULTY:
            raise ValueError(
                f"{faults}. Check the order of the components, and set voxels without "
                "data to zero."
            )
        warn(f"{faults}: these are made isotropic at {scalar:g} S/m.")
    size = float(np.median(algebra.mean_eigenvalue(values)[positive]))
    check_against_scalar(size, scalar)
    logger.info(
        f"The tensors are conductivity, with a median of {size:.3g} S/m; outside them "
        f"the brain has {scalar:g} S/m"
    )
    usable = algebra.positive_definite(tensors.data)[..., None, None]
    return replace(tensors, data=np.where(usable, tensors.data, 0))


@kernel
def _interpolate(
    data: np.ndarray, voxels: np.ndarray, scalar: float, out: np.ndarray
) -> None:
    """Blend the eight voxels around each point; an empty one counts as the scalar."""
    nx, ny, nz = data.shape[:3]
    for p in range(len(voxels)):
        x, y, z = voxels[p, 0], voxels[p, 1], voxels[p, 2]
        xx = xy = xz = yy = yz = zz = filled = 0.0
        if -1 < x < nx and -1 < y < ny and -1 < z < nz:
            i0, j0, k0 = math.floor(x), math.floor(y), math.floor(z)
            for i in range(max(i0, 0), min(i0 + 2, nx)):
                for j in range(max(j0, 0), min(j0 + 2, ny)):
                    for k in range(max(k0, 0), min(k0 + 2, nz)):
                        if data[i, j, k, 0, 0] == 0.0:
                            continue
                        weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
                        filled += weight
                        xx += weight * data[i, j, k, 0, 0]
                        xy += weight * data[i, j, k, 0, 1]
                        xz += weight * data[i, j, k, 0, 2]
                        yy += weight * data[i, j, k, 1, 1]
                        yz += weight * data[i, j, k, 1, 2]
                        zz += weight * data[i, j, k, 2, 2]
        rest = (1.0 - filled) * scalar
        out[p, 0, 0], out[p, 1, 1], out[p, 2, 2] = xx + rest, yy + rest, zz + rest
        out[p, 0, 1] = out[p, 1, 0] = xy
        out[p, 0, 2] = out[p, 2, 0] = xz
        out[p, 1, 2] = out[p, 2, 1] = yz


def _to_voxels(volume: TensorImage, points: np.ndarray) -> np.ndarray:
    return apply_affine(np.linalg.inv(volume.affine), 1e3 * points)


def sample_conductivity(
    volume: TensorImage, points: np.ndarray, scalar: float
) -> np.ndarray:
    """Interpolate the result of :func:`brain_conductivity` trilinearly.

    ``points`` is (n, 3), in metres in the MRI frame, and the result is (n, 3, 3) in
    S/m. All-zero voxels and those beyond the image count as ``scalar``.
    """
    out = np.empty((len(points), 3, 3))

    def fill(part: slice) -> None:
        voxels = _to_voxels(volume, points[part])
        _interpolate(volume.data, voxels, float(scalar), out[part])

    parallel_map(fill, chunks(len(points), 1 << 15))
    return out
