"""A subject's T1, to draw a head over."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._base.messages import logger
from ..._core.grid.image import Image
from ..._formats.freesurfer import ras_to_mri
from ..._formats.volumes.label_files import read_volume
from ..._head.head import Head
from .slices import Sampler


def t1_of(head: Head, subjects_dir: Any) -> Sampler | None:
    """Return the subject's T1 in the MRI frame, scaled to 1, if there is one."""
    subject = head.frame.subject
    subjects_dir = subjects_dir or head.frame.subjects_dir
    if subject is None or subjects_dir is None:
        return None
    path = Path(subjects_dir) / subject / "mri" / "T1.mgz"
    if not path.is_file():
        logger.info(f"There is no {path} to draw the head over")
        return None
    values, grid, _ = read_volume(path)
    white = np.percentile(values[::2, ::2, ::2], 99.5) or 1
    affine = ras_to_mri(subject, subjects_dir, quiet=True) @ grid.affine
    return Image(np.divide(values, white, dtype=np.float32), affine).interpolate
