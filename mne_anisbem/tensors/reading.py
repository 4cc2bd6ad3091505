"""Reading tensors from the files and objects of other programs."""

import os
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from .._base.checks import check_option
from .._base.messages import logger
from .._base.verbosity import takes_verbose
from .._core.grid.image import check_affine
from .._core.maths import algebra
from .._formats.text import decode, existing_file
from .._formats.volumes import tensor_conventions
from .._formats.volumes.fsl_eigenvectors import EIGEN_NAME, read_eigen_files
from .._formats.volumes.image_files import (
    image_grid,
    image_values,
    open_image,
    read_start,
    reading,
)
from .._formats.volumes.mif import read_mif
from .._formats.volumes.nrrd import read_nrrd
from .._formats.volumes.saved_tensors import read_note
from .._formats.volumes.tensor_conventions import (
    CONVENTIONS,
    refuse_bvec_frame,
    to_world,
)
from .._formats.volumes.tensor_image import UNITS, TensorImage
from .._images.dwi.fibre_continuity import check_orientation
from .._images.dwi.scan_brain import fitted_values, scan_of
from .._images.tensors.magnitude import check_magnitude
from .registration_record import record_of
from .volume import TensorVolume, image_of, volume_of


@takes_verbose
def read_tensors(
    fname: Any,
    convention: str | None = None,
    *,
    kind: str = "diffusion",
    bvec_frame: str | None = None,
    affine: Any = None,
    verbose: Any = None,
) -> TensorVolume:
    """Read a tensor image, and turn its components to the scanner's RAS axes.

    The order of the components, their magnitude and their orientation (see
    :func:`check_tensor_orientation`) are checked, within the brain if the fit had no
    mask.

    Parameters
    ----------
    fname : path-like | nibabel image | dipy.reconst.dti.TensorFit
        A NIfTI, MGH, MRtrix (``.mif``, ``.mif.gz``, ``.mih``) or NRRD image. For FSL's
        eigenvectors and eigenvalues, give the ``_V1`` file; the other five are found
        beside it. NRRD needs the ``nrrd`` extra.
    convention : str | None
        The program that wrote it, in any letter case: ``"fsl"``, ``"simnibs"``,
        ``"mrtrix"``, ``"ants"``, ``"itk"``, ``"freesurfer"``, ``"nrrd"``, ``"dipy"``
        (a fit, or a NIfTI symmetric matrix), ``"dipy-lower"`` or ``"dipy-upper"``
        (six plain volumes). None is enough for MRtrix and NRRD formats, a DIPY fit,
        and a file from :meth:`TensorVolume.save`.
    kind : "diffusion" | "conductivity"
        What the image holds: diffusion in mm²/s, or conductivity in S/m. A file from
        :meth:`TensorVolume.save` keeps the kind that it was saved with.
    bvec_frame : "fsl" | "voxel" | "ras" | None
        Required for DIPY and FreeSurfer, whose tensors are in the frame of the
        b-vectors they were given: FSL's (a ``.bvec`` file of dcm2niix or FSL), the
        plain voxel axes (one of QSIPrep), or the scanner's axes. The same holds for
        dtifit, where None means ``"fsl"``.
    affine : array, shape (4, 4) | None
        For a DIPY fit only: the affine of the diffusion scan, in mm.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    tensors : TensorVolume
        The tensors, with their values in the file's own unit.
    """
    check_option("kind", kind, UNITS)
    convention = tensor_conventions.lower_case(
        "convention", convention, [*CONVENTIONS, "nrrd"]
    )
    if not isinstance(fname, str | os.PathLike | nibabel.spatialimages.SpatialImage):
        return _checked(*_read_fit(fname, convention, bvec_frame, affine), kind)
    if affine is not None:
        raise ValueError("An image has its own affine. Use .transform() to move it.")
    if isinstance(fname, str | os.PathLike):
        fname = existing_file(fname)
        logger.info(f"Reading tensors from {fname}")
        if own := _own_convention(fname):
            return _checked(*_read_own_format(fname, own, convention, bvec_frame), kind)
    with open_image(fname) as (image, name):
        grid = image_grid(image, name)
        note = read_note(image, grid, name)
        if note is not None and (note["intact"] or convention is None):
            refuse_bvec_frame(bvec_frame, "A saved TensorVolume")
            return _read_saved(image, name, note, convention, kind)
        eigen = isinstance(fname, Path) and EIGEN_NAME.fullmatch(fname.name)
        if eigen and image.shape[3:] in ((), (3,)):
            if convention != "fsl":
                raise ValueError(f"If {name} is from dtifit, pass convention='fsl'.")
            data = read_eigen_files(fname, grid)
        else:
            convention = tensor_conventions.check_layout(image, convention, name)
            data = _unpack(image_values(image, name), convention, name)
    data = algebra.rotate(data, to_world(convention, bvec_frame, grid.affine))
    return _checked(data, grid.affine, kind)


def _own_convention(path: Path) -> str | None:
    """Recognise, by their first line, the formats that settle the convention."""
    words = decode(read_start(path, 256)).lower().split()
    if words[:2] == ["mrtrix", "image"]:
        return "mrtrix"
    return "nrrd" if words and words[0].startswith("nrrd000") else None


def _read_own_format(
    path: Path, own: str, convention: str | None, bvec_frame: str | None
) -> tuple[np.ndarray, np.ndarray]:
    if convention not in (None, own):
        raise ValueError(
            f"{path} is in a format that has the convention {own!r}, not "
            f"{convention!r}. If it was converted from another program's tensors, read "
            "the original file instead."
        )
    refuse_bvec_frame(bvec_frame, f"The format of {path}")
    if own == "nrrd":
        return read_nrrd(path)
    values, affine = read_mif(path)
    if values.shape[3:] != (6,):
        raise ValueError(
            f"{path} is not a tensor image: its shape is {values.shape}, not "
            "(X, Y, Z, 6). Give the output of dwi2tensor."
        )
    return _unpack(values, own, str(path)), affine


def _unpack(values: np.ndarray, convention: str, name: str) -> np.ndarray:
    """Arrange the stored values of each voxel as a matrix, still in their frame."""
    order = CONVENTIONS[convention].order
    with np.errstate(invalid="ignore"):
        values = np.ascontiguousarray(values, float).reshape(*values.shape[:3], -1)
    if order == "full":
        return values.reshape(*values.shape[:3], 3, 3)
    tensor_conventions.check_order(values, convention, name)
    return algebra.unpack(values, order)


def _read_fit(
    fit: Any, convention: str | None, bvec_frame: str | None, affine: Any
) -> tuple[np.ndarray, np.ndarray]:
    data = getattr(fit, "quadratic_form", None)
    if data is None:
        raise TypeError(
            "fname must be a path, a nibabel image or a DIPY TensorFit, got "
            f"{type(fit).__name__}. For an array, use TensorVolume."
        )
    if convention is not None and not convention.startswith("dipy"):
        raise ValueError(f"A DIPY fit has the convention 'dipy', not {convention!r}.")
    if affine is None:
        raise ValueError("A DIPY fit has no place. Pass the scan's affine as affine.")
    affine = check_affine(affine, "affine")
    return algebra.rotate(data, to_world("dipy", bvec_frame, affine)), affine


def _read_saved(
    image: Any, name: str, note: dict[str, Any], convention: str | None, kind: str
) -> TensorVolume:
    if not note["intact"]:
        raise ValueError(
            f"{name} was written by TensorVolume.save, but another program has changed "
            "its grid, so the frame of its tensors is unknown. Read the original, and "
            "move it with .transform()."
        )
    if convention is not None:
        raise ValueError(f"{name} is a saved TensorVolume. Leave the convention out.")
    if kind == "conductivity" != note["kind"]:
        raise ValueError(f"{name} was saved as {note['kind']}. Leave kind out.")
    data = algebra.unpack(image_values(image, name)[:, :, :, 0], "lower")
    fields = "affine", "kind", "coord_frame", "measured", "scan_fa", "reversals"
    volume = volume_of(TensorImage(data, *(note[field] for field in fields)))
    if note["registration"]:
        with reading(name):
            volume.registration = record_of(note["registration"])
    logger.info(f"    {volume.kind} tensors in the {volume.coord_frame!r} frame")
    return volume


def _checked(data: np.ndarray, affine: np.ndarray, kind: str) -> TensorVolume:
    """Make a volume of another program's tensors, if they are believable."""
    volume = TensorVolume(data, affine, kind=kind)
    image = image_of(volume)
    scan = scan_of(image)
    values, faults = fitted_values(image, scan)
    n_positive = algebra.positive_definite(values).sum()
    if n_positive <= 0.05 * algebra.finite(values).sum():
        raise ValueError(
            f"This is not an image of {kind} tensors. {faults}. Check that it is the "
            "tensor file of the fit."
        )
    logger.info(f"    {faults}")
    check_magnitude(algebra.typical_magnitude(image.data[scan.measured]), kind)
    check_orientation(image, scan)
    return volume
