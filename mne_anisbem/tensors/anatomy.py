"""What a FreeSurfer subject adds: its MRI frame, white matter and tissues."""

from typing import Any

import mne
import nibabel
import numpy as np

from .._checks import PathLike, check_number, subject_folder
from .._logging import logger
from .grids import check_affine
from .images import (
    image_grid,
    image_values,
    open_image,
    read_start,
    reading,
)
from .volume import TensorVolume, require_volume_memory

# Numbers from FreeSurferColorLUT.txt.
_LABELS = {
    # Cerebral and cerebellar, brainstem, hypointensities, chiasm, corpus callosum
    "white": [2, 41, 7, 46, 16, 77, 78, 79, 85, *range(251, 256)],
    # Cerebral and cerebellar cortex, then the left and the right deep nuclei
    "gray": [3, 42, 8, 47]
    + [9, 10, 11, 12, 13, 17, 18, 26, 28]
    + [48, 49, 50, 51, 52, 53, 54, 58, 60],
    # The ventricles, their choroid plexus, and other labelled fluid
    "csf": [4, 43, 5, 44, 14, 15, 72, 31, 63, 24],
}


def ras_to_mri(subject: str | None, subjects_dir: PathLike | None) -> np.ndarray:
    """Return the matrix, in mm, from a subject's scanner RAS to MNE's MRI frame."""
    need = "Tensors in scanner RAS are placed through the header of mri/T1.mgz, but"
    cure = "or give a TensorVolume that is in MNE's MRI frame, with coord_frame='mri'."
    if subject is None:
        raise ValueError(f"{need} there is no subject. Pass subject, {cure}")
    path = subject_folder(subject, subjects_dir) / "mri" / "T1.mgz"
    if not path.is_file():
        raise FileNotFoundError(f"{need} {path} is missing. Restore it, {cure}")
    header_type = nibabel.freesurfer.mghformat.MGHHeader
    start = read_start(path, header_type.template_dtype.itemsize)
    with reading(path):
        header = header_type(start)
        scanner, surface = header.get_vox2ras(), header.get_vox2ras_tkr()
    return surface @ np.linalg.inv(check_affine(scanner, f"The affine of {path}"))


def _read_aseg(subject: str, subjects_dir: PathLike | None) -> tuple[np.ndarray, Any]:
    """Return the labels, cropped to the labelled box with a margin, and its affine."""
    path = subject_folder(subject, subjects_dir) / "mri" / "aseg.mgz"
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. FreeSurfer's recon-all makes it.")
    with open_image(path) as (image, name):
        affine, labels = image_grid(image, name).affine, image_values(image, name)
    if labels.ndim != 3 or not ((labels == 2) | (labels == 41)).any():
        raise ValueError(
            f"{path} is not a FreeSurfer segmentation: it must be one volume, with "
            "cerebral white matter labelled 2 and 41."
        )
    used = [np.flatnonzero(labels.any(axis=axes)) for axes in ((1, 2), (0, 2), (0, 1))]
    box = tuple(slice(max(index[0] - 1, 0), index[-1] + 2) for index in used)
    affine[:3, 3] += affine[:3, :3] @ [side.start for side in box]
    return np.ascontiguousarray(labels[box]), affine


@mne.verbose
def make_white_matter_mask(
    subject: str, subjects_dir: PathLike | None = None, *, verbose: Any = None
) -> Any:
    """Take the white matter from a subject's ``mri/aseg.mgz``.

    It comprises cerebral and cerebellar white matter, the corpus callosum, the
    brainstem, the optic chiasm and white matter hypointensities.

    Parameters
    ----------
    subject : str
        The FreeSurfer subject.
    subjects_dir : path-like | None
        The folder of subjects. None means ``SUBJECTS_DIR``.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    mask : nibabel.freesurfer.mghformat.MGHImage
        1 in white matter and 0 elsewhere, in the subject's scanner RAS: a ``mask``
        for :func:`dti_to_conductivity`, once the tensors are registered.
    """
    labels, affine = _read_aseg(subject, subjects_dir)
    white = np.isin(labels, _LABELS["white"])
    logger.info(
        f"White matter: {white.sum() * abs(np.linalg.det(affine)) / 1e3:.0f} ml"
    )
    return nibabel.MGHImage(white.astype(np.uint8), affine)


@mne.verbose
def make_tissue_conductivity(
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    gray: float = 0.33,
    white: float = 0.14,
    csf: float = 1.79,
    verbose: Any = None,
) -> TensorVolume:
    """Give each tissue in a subject's ``mri/aseg.mgz`` a scalar conductivity.

    Pass the result to a model as its ``tensors``, or to :func:`dti_to_conductivity`
    as its ``conductivity`` to add anisotropy.

    Parameters
    ----------
    subject : str
        The FreeSurfer subject.
    subjects_dir : path-like | None
        The folder of subjects. None means ``SUBJECTS_DIR``.
    gray : float
        The conductivity of the cortex and the deep nuclei, in S/m.
    white : float
        That of white matter (see :func:`make_white_matter_mask`), in S/m.
    csf : float
        That of the ventricles, in S/m. The fluid around the brain is not labelled.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    tissues : TensorVolume
        Isotropic conductivity in S/m, in the subject's scanner RAS. Other voxels are
        zero, so a model gives them the brain's scalar conductivity.
    """
    given = {"gray": gray, "white": white, "csf": csf}
    values = {name: check_number(name, value) for name, value in given.items()}
    labels, affine = _read_aseg(subject, subjects_dir)
    require_volume_memory(labels.shape, "Conductivity by tissue")
    millilitres = abs(np.linalg.det(affine)) / 1e3
    scalars = np.zeros(labels.shape)
    logger.info(f"Conductivity by tissue for {subject}")
    for name, value in values.items():
        inside = np.isin(labels, _LABELS[name])
        scalars[inside] = value
        logger.info(f"    {name}: {inside.sum() * millilitres:.0f} ml at {value:g} S/m")
    other = np.sum((labels != 0) & (scalars == 0)) * millilitres
    logger.info(f"    other labels: {other:.1f} ml at the brain's scalar")
    data = scalars[..., None, None] * np.eye(3)
    return TensorVolume(data, affine, kind="conductivity")
