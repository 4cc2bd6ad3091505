"""Every check that tensors pass on their way into a model."""

import numpy as np

from ..._base.checks import PathLike, subject_folder
from ..._base.messages import logger, warn
from ..._core.maths import algebra
from ..._formats.freesurfer import ras_to_mri
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.fibre_continuity import check_orientation
from ..dwi.scan_brain import Scan, scan_of
from .coverage import CURE, report_coverage
from .direction import describe_reversal, reversals_of
from .magnitude import check_magnitude
from .placement import check_conductivity_placement, check_placement, read_landmarks
from .sampling import to_mri_frame
from .t1_brain import read_volume


def check_tensors(
    tensors: TensorImage,
    points: np.ndarray,
    volumes: np.ndarray,
    subject: str | None,
    subjects_dir: PathLike | None,
) -> dict[str, float]:
    """Check tensors against a brain, and return the figures of ``model.coverage``.

    What reading has checked is checked again, since a volume may have been made from
    an array, or changed since.
    """
    scan = scan_of(tensors)
    to_mri = to_mri_frame(tensors, subject, subjects_dir)
    placed = scan._replace(affine=to_mri @ scan.affine)
    backwards = _backwards(tensors, scan, to_mri, subject, subjects_dir)
    cure = backwards or CURE
    volumes = np.asarray(volumes)
    coverage, sound = report_coverage(tensors, placed, points, volumes, cure)
    if backwards and sound:
        warn(f"The tensors are out of place. {backwards}")
        sound = False
    if tensors.kind == "diffusion":
        typical = algebra.typical_magnitude(tensors.data[scan.measured])
        check_magnitude(typical, tensors.kind)
    check_orientation(tensors, scan)
    if scan.anisotropy.max() < 0.1 or (tensors.from_scan and not scan.is_whole):
        return coverage
    if (landmarks := read_landmarks(subject, subjects_dir)) is None:
        logger.info("    With no segmentation, their place is not checked any closer")
        return coverage
    if tensors.coord_frame == "mri":
        try:
            to_ras = np.linalg.inv(ras_to_mri(subject, subjects_dir))
        except FileNotFoundError:
            logger.info("    With no T1.mgz, their place is not checked any closer")
            return coverage
        scan = scan._replace(affine=to_ras @ scan.affine)
    if not tensors.from_scan:
        if not backwards:
            check_conductivity_placement(scan, landmarks)
    elif (fit := check_placement(scan, landmarks, quiet=not sound)) is not None:
        coverage.update(contrast=fit.contrast, best_contrast=fit.best)
    return coverage


def _backwards(
    tensors: TensorImage,
    scan: Scan,
    to_mri: np.ndarray,
    subject: str | None,
    subjects_dir: PathLike | None,
) -> str | None:
    """Say so if the subject's T1 shows that a registration was applied backwards."""
    if subject is None or not reversals_of(tensors, scan):
        return None
    try:
        t1 = read_volume(subject_folder(subject, subjects_dir) / "mri" / "T1.mgz")
        to_world = np.linalg.solve(to_mri, ras_to_mri(subject, subjects_dir))
    except (OSError, ValueError):
        logger.info("    With no T1.mgz, their registration's direction is not checked")
        return None
    return describe_reversal(tensors, scan, t1._replace(affine=to_world @ t1.affine))
