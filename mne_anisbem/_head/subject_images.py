"""A tensor image and the subject that places it."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from .._base.checks import PathLike
from .._base.threads import chunks
from .._core.voxels.trilinear_element import UPPER
from .._formats.volumes.tensor_image import TensorImage
from .._images.tensors.checks import check_tensors
from .._images.tensors.sampling import brain_conductivity, sample_conductivity
from .materials import Fibres

_CHUNK = 1 << 17


class SubjectImages(NamedTuple):
    """The arguments ``tensors``, ``subject`` and ``subjects_dir``."""

    tensors: TensorImage | None
    subject: str | None
    subjects_dir: PathLike | None

    def settings(self) -> dict[str, Any]:
        """Describe them for the settings of a head."""
        folder = self.subjects_dir or (self.subject and mne.get_config("SUBJECTS_DIR"))
        return dict(
            subject=None if self.subject is None else str(self.subject),
            subjects_dir=str(Path(folder).expanduser().resolve()) if folder else None,
            tensors=None if self.tensors is None else repr(self.tensors),
        )

    def fibres(self, where: np.ndarray, points: np.ndarray, scalar: float) -> Fibres:
        """Sample the tensors at (n, q, 3) points, in metres in the MRI frame.

        They are checked against ``scalar``, but the result does not depend on it.
        """
        assert self.tensors is not None
        volume = brain_conductivity(
            self.tensors, scalar, self.subject, self.subjects_dir
        )
        relative, q = self.tensors.kind == "diffusion", points.shape[1]
        tensors = np.empty((len(points), q, 6))
        unfilled = np.empty((0 if relative else len(points), q))
        for part in chunks(len(points), _CHUNK):
            at = points[part].reshape(-1, 3)
            filled = sample_conductivity(volume, at, scalar)[:, *UPPER]
            if relative:
                tensors[part] = filled.reshape(-1, q, 6) / scalar
            else:
                bare = sample_conductivity(volume, at, 0.0)[:, *UPPER]
                tensors[part] = bare.reshape(-1, q, 6)
                unfilled[part] = (filled - bare)[:, 0].reshape(-1, q) / scalar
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
