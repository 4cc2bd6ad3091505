"""A subject, and the images that it places in the frame of a head."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from .._base.checks import PathLike, subject_folder
from .._base.messages import logger, warn
from .._base.threads import chunks
from .._core.voxels.trilinear_element import UPPER
from .._formats.freesurfer import ModelFrame, ras_to_mri
from .._formats.volumes.label_files import read_volume
from .._formats.volumes.tensor_image import TensorImage
from .._images.labels.label_image import LabelImage
from .._images.t1.labels_on_t1 import check_labels_on_t1
from .._images.tensors.checks import check_tensors
from .._images.tensors.sampling import brain_conductivity, sample_conductivity
from .materials import Fibres

_CHUNK = 1 << 17


class SubjectImages(NamedTuple):
    """The arguments ``tensors``, ``subject`` and ``subjects_dir``."""

    tensors: TensorImage | None
    subject: str | None
    subjects_dir: PathLike | None

    @property
    def folder(self) -> Path:
        """The subject's folder."""
        assert self.subject is not None
        return subject_folder(self.subject, self.subjects_dir)

    @property
    def t1(self) -> Path:
        """Where the subject's T1 belongs."""
        return self.folder / "mri" / "T1.mgz"

    def frame(self, coord_frame: str) -> ModelFrame:
        """Name the frame of a head, with the folder of subjects in full."""
        folder = self.subjects_dir or (self.subject and mne.get_config("SUBJECTS_DIR"))
        return ModelFrame(
            None if self.subject is None else str(self.subject),
            str(Path(folder).expanduser().resolve()) if folder else None,
            coord_frame,
        )

    def settings(self) -> dict[str, Any]:
        """Describe them for the settings of a head."""
        subject, folder, _ = self.frame("mri")
        tensors = None if self.tensors is None else repr(self.tensors)
        return dict(subject=subject, subjects_dir=folder, tensors=tensors)

    def in_mri_frame(self, labels: LabelImage) -> LabelImage:
        """Place labels among the subject's surfaces."""
        if labels.coord_frame == "mri":
            return labels
        if self.subject is None:
            warn(
                "With no subject the surfaces are taken to be in the segmentation's "
                "scanner RAS. Those made by FreeSurfer or MNE are not: pass `subject`."
            )
            return labels
        return moved(labels, ras_to_mri(self.subject, self.subjects_dir))

    def from_scanner(self, what: str) -> tuple[np.ndarray, "SubjectImages"]:
        """Return the matrix, in mm, from scanner RAS to the frame of a model.

        Without a subject the model stays in scanner RAS, and its tensors with it.
        """
        if self.subject is not None:
            return ras_to_mri(self.subject, self.subjects_dir), self
        warn(
            f"With no subject the {what} stays in scanner RAS, so trans and src must "
            "be in scanner RAS too. Those made for FreeSurfer surfaces are not: pass "
            "subject."
        )
        if self.tensors is None:
            return np.eye(4), self
        if self.tensors.coord_frame != "ras":
            raise ValueError(
                f"The {what} is in scanner RAS but the tensors are not. Pass `subject`."
            )
        return np.eye(4), self._replace(
            tensors=replace(self.tensors, coord_frame="mri")
        )

    def check_on_t1(self, labels: LabelImage) -> None:
        """Warn of labels, in the MRI frame, that do not lie on the subject's T1."""
        if self.subject is None:
            return
        try:
            values, grid, _ = read_volume(self.t1)
        except (FileNotFoundError, ValueError) as error:
            logger.info(f"The labels are not checked against the T1. {error}")
            return
        to_mri = ras_to_mri(self.subject, self.subjects_dir, quiet=True)
        check_labels_on_t1(labels, values, to_mri @ grid.affine, refuse=False)

    def fibres(self, where: np.ndarray, points: np.ndarray, scalar: float) -> Fibres:
        """Sample the tensors at (n, q, 3) points, in metres in the MRI frame.

        They are checked against ``scalar``, but the result does not depend on it.
        """
        assert self.tensors is not None
        volume = brain_conductivity(
            self.tensors, scalar, self.subject, self.subjects_dir
        )
        relative = self.tensors.kind == "diffusion"
        q = points.shape[1]
        tensors = np.empty((len(points), q, 6))
        unfilled = np.empty((0 if relative else len(points), q))
        for chunk in chunks(len(points), _CHUNK):
            at = points[chunk].reshape(-1, 3)
            filled = sample_conductivity(volume, at, scalar)[:, *UPPER]
            if relative:
                tensors[chunk] = filled.reshape(-1, q, 6) / scalar
            else:
                bare = sample_conductivity(volume, at, 0.0)[:, *UPPER]
                tensors[chunk] = bare.reshape(-1, q, 6)
                unfilled[chunk] = (filled - bare)[:, 0].reshape(-1, q) / scalar
        return Fibres(where, tensors, unfilled)

    def check(self, points: np.ndarray, volumes: np.ndarray) -> dict[str, float]:
        """Run every check of the tensors against a brain, and return the coverage.

        ``points`` is (n, 3), in metres in the MRI frame, and ``volumes`` holds the
        part of the brain that each stands for, in m³.
        """
        assert self.tensors is not None
        return check_tensors(
            self.tensors, points, volumes, self.subject, self.subjects_dir
        )


def moved(labels: LabelImage, matrix: np.ndarray, frame: str = "mri") -> LabelImage:
    """Take labels to another frame."""
    return replace(labels, affine=matrix @ labels.affine, coord_frame=frame)
