"""White matter and tissues from a FreeSurfer subject's segmentation."""

from typing import Any

import nibabel
import numpy as np

from .._base.checks import PathLike, check_number
from .._base.messages import logger
from .._base.verbosity import takes_verbose
from .._formats.freesurfer import read_aseg
from .._formats.volumes.tensor_image import require_volume_memory
from .._images.dwi.scan_brain import millilitres
from .._images.labels.label_image import FREESURFER
from .volume import TensorVolume


@takes_verbose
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
    labels, affine = read_aseg(subject, subjects_dir)
    white = np.isin(labels, FREESURFER["white"])
    logger.info(f"White matter: {millilitres(white, affine):.0f} ml")
    return nibabel.MGHImage(white.astype(np.uint8), affine)


@takes_verbose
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
    as its ``conductivity`` to add anisotropy. That blurs the cortex, and leaves out the
    CSF around it: ``tissues="aseg"`` in :func:`make_aniso_bem_model` is far better.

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
        That of the ventricles, in S/m. The CSF around the brain is not labelled.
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
    labels, affine = read_aseg(subject, subjects_dir)
    require_volume_memory(labels.shape, "Conductivity by tissue")
    scalars = np.zeros(labels.shape)
    logger.info(f"Conductivity by tissue for {subject}")
    for name, value in values.items():
        inside = np.isin(labels, FREESURFER[name])
        scalars[inside] = value
        volume = millilitres(inside, affine)
        logger.info(f"    {name}: {volume:.0f} ml at {value:g} S/m")
    other = millilitres((labels != 0) & (scalars == 0), affine)
    logger.info(f"    other labels: {other:.1f} ml at the brain's scalar")
    data = scalars[..., None, None] * np.eye(3)
    return TensorVolume(data, affine, kind="conductivity")
