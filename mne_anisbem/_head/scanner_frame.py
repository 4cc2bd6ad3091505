"""Heads that come in the coordinates of the scanner."""

from dataclasses import replace

import numpy as np

from .._base.messages import warn
from .._formats.freesurfer import ras_to_mri
from .subject_images import SubjectImages


def from_scanner(images: SubjectImages, what: str) -> tuple[np.ndarray, SubjectImages]:
    """Return the matrix, in mm, from scanner RAS to the frame of a model.

    Without a subject the model stays in scanner RAS, and its tensors with it.
    """
    if images.subject is not None:
        return ras_to_mri(images.subject, images.subjects_dir), images
    warn(
        f"With no subject the {what} stays in scanner RAS, so trans and src must be "
        "in scanner RAS too. Those made for FreeSurfer surfaces are not: pass subject."
    )
    if images.tensors is None:
        return np.eye(4), images
    if images.tensors.coord_frame != "ras":
        raise ValueError(
            f"The {what} is in scanner RAS but the tensors are not. Pass subject."
        )
    tensors = replace(images.tensors, coord_frame="mri")
    return np.eye(4), images._replace(tensors=tensors)
