"""The conductivity that a tensor image gives to points in the brain."""

from dataclasses import replace

import numpy as np

from ..._base.checks import PathLike
from ..._base.messages import logger, warn
from ..._core.grid.image import Image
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


def sample_conductivity(
    volume: TensorImage, points: np.ndarray, scalar: float
) -> np.ndarray:
    """Interpolate the result of :func:`brain_conductivity` trilinearly.

    ``points`` is (n, 3), in metres in the MRI frame, and the result is (n, 3, 3) in
    S/m. All-zero voxels and those beyond the image count as ``scalar``.
    """
    points = 1e3 * points
    sigma = Image(volume.data, volume.affine).interpolate(points)
    filled = Image(volume.data[..., 0, 0] != 0, volume.affine).interpolate(points)
    np.einsum("nii->in", sigma)[:] += (1 - filled) * scalar
    return sigma
