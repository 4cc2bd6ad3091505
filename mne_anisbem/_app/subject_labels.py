"""From the arguments that are images to checked records in the frame of a model."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.checks import PathLike, subject_folder
from .._base.messages import logger, warn
from .._formats.freesurfer import aseg_path, ras_to_mri
from .._formats.volumes.label_files import read_volume
from .._head.layers.brain_fit import check_voxel_size
from .._head.subject_images import SubjectImages
from .._images.labels.borders import check_tissue_order
from .._images.labels.label_image import LabelImage
from .._images.t1.labels_on_t1 import check_labels_on_t1
from ..segmentation import Segmentation, labels_of, read_segmentation
from ..tensors.volume import image_of


def subject_images(
    tensors: Any, subject: str | None, subjects_dir: PathLike | None
) -> SubjectImages:
    """Check the images that a constructor was given, and make plain records of them."""
    return SubjectImages(
        tensors=None if tensors is None else image_of(tensors),
        subject=subject,
        subjects_dir=subjects_dir,
    )


def segmentation_for(tissues: Any, images: SubjectImages) -> Segmentation:
    """Turn the argument ``tissues`` into a Segmentation."""
    if not isinstance(tissues, str | os.PathLike):
        return tissues
    if tissues != "aseg":
        raise ValueError(
            f"tissues must be 'aseg' or a Segmentation, got {tissues!r}. For a file, "
            "pass read_segmentation(fname, convention)."
        )
    if images.subject is None:
        raise ValueError("tissues='aseg' is a subject's mri/aseg.mgz. Pass subject.")
    return read_segmentation(
        aseg_path(images.subject, images.subjects_dir), "freesurfer"
    )


def checked_labels(segmentation: Any) -> LabelImage:
    """Return the canonical form of labels that can be those of a head."""
    labels = labels_of(segmentation).canonical()
    check_tissue_order(labels)
    check_voxel_size(labels)
    return labels


def moved(labels: LabelImage, matrix: np.ndarray) -> LabelImage:
    """Take labels from scanner RAS to the frame of a model."""
    return replace(labels, affine=matrix @ labels.affine, coord_frame="mri")


def in_mri_frame(labels: LabelImage, images: SubjectImages) -> LabelImage:
    """Place labels among a subject's surfaces."""
    if labels.coord_frame == "mri":
        return labels
    if images.subject is None:
        warn(
            "With no subject the surfaces are taken to be in the segmentation's "
            "scanner RAS. Those made by FreeSurfer or MNE are not: pass subject."
        )
        return labels
    return moved(labels, ras_to_mri(images.subject, images.subjects_dir))


def placed_labels(tissues: Any, images: SubjectImages) -> LabelImage | None:
    """Turn the argument ``tissues`` into checked labels in the MRI frame."""
    if tissues is None:
        return None
    return in_mri_frame(checked_labels(segmentation_for(tissues, images)), images)


def check_on_t1(labels: LabelImage | None, images: SubjectImages) -> None:
    """Warn of labels, in the MRI frame, that do not lie on the subject's T1."""
    if labels is None or images.subject is None:
        return
    try:
        path = subject_folder(images.subject, images.subjects_dir) / "mri" / "T1.mgz"
        values, grid, _ = read_volume(path)
    except (FileNotFoundError, ValueError) as error:
        logger.info(f"The labels are not checked against the T1. {error}")
        return
    to_mri = ras_to_mri(images.subject, images.subjects_dir, quiet=True)
    check_labels_on_t1(labels, values, to_mri @ grid.affine, refuse=False)
