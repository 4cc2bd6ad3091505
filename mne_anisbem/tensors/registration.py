"""Registering tensors to a subject's T1."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import PathLike, check_option, import_extra, subject_folder
from .._base.messages import logger, warn
from .._base.verbosity import takes_verbose
from .._core.grid.image import Grid, same_box, voxel_sizes
from .._formats.freesurfer import ras_to_mri
from .._formats.volumes.tensor_image import TensorImage
from .._images.dwi.field_of_view import field_of_view
from .._images.dwi.scan_brain import Scan, fitted_values, scan_of
from .._images.tensors import registration as image_registration
from .._images.tensors.placement import check_placement, read_landmarks
from .._images.tensors.registration import Image, voxel_centres
from .._images.tensors.t1_brain import read_t1_brain, read_volume
from .._images.tensors.warping import warp_tensors
from .registration_record import TensorRegistration
from .volume import TensorVolume, image_of

# Ours, and the names that mne.transforms.compute_volume_registration has for them.
_PIPELINES = {
    "rigid": "rigid",
    "affine": "affine",
    "sdr": "sdr",
    "nonlinear": "sdr",
    "rigids": "rigid",
    "affines": "affine",
    "all": "sdr",
}
_LEAST_CORRELATION = 0.5  # an atlas reaches over 0.6, a brain back to front 0.3
_STRETCH = (0.65, 1.5)  # from an adult's atlas to an infant, and back


@takes_verbose
def register_tensors(
    tensors: TensorVolume,
    subject: str,
    subjects_dir: PathLike | None = None,
    *,
    moving: Any = None,
    pipeline: str = "rigid",
    verbose: Any = None,
) -> TensorVolume:
    """Register a subject's diffusion tensors, or an atlas of them, to the T1.

    The search starts with the two brains' centres joined and their axes as the headers
    give them. This needs the ``dwi`` extra.

    Parameters
    ----------
    tensors : TensorVolume
        Diffusion tensors of a whole brain, or of a thick slab of one.
    subject : str
        The FreeSurfer subject. The brain in its ``mri/T1.mgz`` is outlined by
        ``aseg.mgz``, ``brain.mgz``, ``brainmask.mgz`` or the inner skull.
    subjects_dir : path-like | None
        The folder of subjects. None means ``SUBJECTS_DIR``.
    moving : path-like | nibabel image | None
        An image in the same world as the tensors to register in their place, such as
        the b = 0 image or an atlas's T1. None uses their diffusivity and FA.
    pipeline : "rigid" | "affine" | "sdr"
        Rigid for the subject's own scan. For an atlas or another person's scan,
        affine, or that and then a warp (symmetric diffeomorphic registration), which
        may also be called ``"nonlinear"``.
    verbose : bool | str | int | None
        The logging level, as in :func:`mne.verbose`.

    Returns
    -------
    tensors : TensorVolume
        The tensors in the subject's scanner RAS, turned by the local rotation. Only a
        warp resamples them, and keeps the positive definite ones of the brain. The
        attribute ``registration`` is a :class:`TensorRegistration`.

    See Also
    --------
    fit_tensors
    TensorVolume.transform
    """
    image = replace(image_of(tensors), coord_frame="ras", reversals=())
    check_option("pipeline", pipeline, _PIPELINES)
    pipeline = _PIPELINES[pipeline]
    import_extra("dipy", "dwi", image_registration.PURPOSE)
    scan = _whole_scan(image)
    likeness = image_registration.like_t1(image, scan)
    source = likeness if moving is None else _read_moving(moving, scan)
    logger.info(f"Registering the tensors to the T1 of {subject} ({pipeline})")
    to_mri = ras_to_mri(subject, subjects_dir)
    t1 = read_t1_brain(subject_folder(subject, subjects_dir), to_mri)
    view = field_of_view(scan.brain, scan.affine)
    matrix = image_registration.register_linear(source, view, t1, pipeline != "rigid")
    _check_stretch(matrix)
    image, warp = image.moved(matrix), None
    if pipeline == "sdr":
        placed = (
            Image(values, matrix @ affine) for values, affine in (likeness, source)
        )
        best = max(
            placed,
            key=lambda one: image_registration.correlation(one.on(t1.grid).values, t1),
        )
        warp = image_registration.register_warp(best, view.moved(matrix), t1)
        usable = scan.measured & scan.surroundings()
        image = warp_tensors(image, usable, *warp)
    result = TensorVolume._from_image(image)
    scan = scan_of(image)
    figures = _judge(image, scan, t1, subject, subjects_dir)
    pictures = t1, Image(scan.anisotropy.astype(np.float32), scan.affine)
    result.registration = TensorRegistration(pipeline, matrix, *figures, warp, pictures)
    return result


def _whole_scan(image: TensorImage) -> Scan:
    if image.kind != "diffusion":
        raise ValueError(
            "These tensors are conductivity. Register the diffusion tensors, and "
            "convert them afterwards."
        )
    scan = scan_of(image)
    fitted_values(image, scan)  # refuses an empty image
    if not scan.is_whole or scan.millilitres > 4000:
        raise ValueError(
            "The tensors show no whole brain to register: what might be one has "
            f"{scan.millilitres:.3g} ml, and fills {scan.brain.mean():.0%} of the "
            "image. Check that the affine is in mm. For a crop, register the whole "
            "scan with another program, and apply that with TensorVolume.transform."
        )
    return scan


def _read_moving(moving: Any, scan: Scan) -> Image:
    """Read the image that stands in for the tensors, and keep the brain in it."""
    values, affine = read_volume(moving)
    grid, own = Grid(values.shape, affine), Grid(scan.brain.shape, scan.affine)
    alike = np.allclose(voxel_sizes(affine), voxel_sizes(own.affine), rtol=0.01)
    around = Image(scan.surroundings().astype(float), scan.affine)
    brain = around.at(voxel_centres(grid)) * (values > 0)
    seen = brain.sum() * abs(np.linalg.det(affine)) / 1e3
    if seen < 0.6 * scan.millilitres or (
        grid.shape == own.shape and alike and not same_box(grid, own)
    ):
        raise ValueError(
            "The moving image is empty, or lies elsewhere than the tensors. It must be "
            "in their world: give the tensors before any transform, or leave it out."
        )
    top = np.percentile(values[brain > 0.5], 99)
    return Image(brain * np.minimum(values / top, 1), affine)


def _check_stretch(matrix: np.ndarray) -> None:
    most, _, least = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if np.linalg.det(matrix) < 0 or not _STRETCH[0] < least <= most < _STRETCH[1]:
        raise RuntimeError(
            f"The registration failed: it stretches the tensors by {least:.2f} to "
            f"{most:.2f}. Check that they hold a whole brain, with its affine in mm, "
            "and that it faces the way that the T1 does."
        )


def _judge(
    image: TensorImage,
    scan: Scan,
    t1: Image,
    subject: str,
    subjects_dir: PathLike | None,
) -> tuple[float, float | None]:
    """Return the correlation with the T1 and the contrast of FA, and warn if poor."""
    likeness = image_registration.like_t1(image, scan).on(t1.grid)
    correlation = image_registration.correlation(likeness.values, t1)
    logger.info(f"    The correlation with the T1 is {correlation:.2f}")
    cure = (
        "The registration may have failed: look at its picture. An atlas needs "
        "pipeline='affine', and a scan whose header is turned by over 30° a rough "
        "TensorVolume.transform first."
    )
    if poor := correlation < _LEAST_CORRELATION:
        warn(f"The tensors' correlation with the T1 is only {correlation:.2f}. {cure}")
    landmarks = read_landmarks(subject, subjects_dir)
    fit = None if landmarks is None else check_placement(scan, landmarks, poor, cure)
    return correlation, None if fit is None else fit.contrast
