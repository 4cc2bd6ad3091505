"""The cortical surfaces that sources lie on, and the middle of the cortex there."""

from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.messages import logger
from ..._base.verbosity import quietly
from ..._core.mesh.measures import vertex_normals

_HEMISPHERES = {
    FIFF.FIFFV_MNE_SURF_LEFT_HEMI: "lh",
    FIFF.FIFFV_MNE_SURF_RIGHT_HEMI: "rh",
}
_ASTRAY = 0.001  # m; the median distance from the cortex of a surface made from it


class Sheet(NamedTuple):
    """A whole cortical surface in the MRI frame, and the sources on it."""

    rr: np.ndarray
    nn: np.ndarray
    vertices: np.ndarray  # that are sources
    sources: slice  # their place among the sources of all spaces
    is_middle: bool  # whether it was moved to halfway through the cortex


def read_sheets(
    src: mne.SourceSpaces, to_mri: np.ndarray, folder: Path | None
) -> list[Sheet]:
    """Return the surface of each cortical space, given the subject's folder if any."""
    sheets, start = [], 0
    for space in src:
        vertices = np.flatnonzero(space["inuse"])
        own, start = slice(start, start + len(vertices)), start + len(vertices)
        if space["type"] != "surf" or not len(vertices):
            continue
        rr = mne.transforms.apply_trans(to_mri, space["rr"])
        sheet = Sheet(rr, space["nn"] @ to_mri[:3, :3].T, vertices, own, False)
        if folder and space["id"] in _HEMISPHERES:
            sheet = _in_middle(sheet, folder / "surf", _HEMISPHERES[space["id"]])
        sheets.append(sheet)
    return sheets


def _in_middle(sheet: Sheet, folder: Path, hemisphere: str) -> Sheet:
    """Move a sheet to halfway between the white and pial surfaces, if it is theirs."""
    white, pial = (folder / f"{hemisphere}.{name}" for name in ("white", "pial"))
    if not pial.is_file():  # FreeSurfer 7 makes it a link, which a copy may lose
        pial = folder / f"{hemisphere}.pial.T1"
    try:
        with quietly():
            (inner, tris), (outer, _) = mne.read_surface(white), mne.read_surface(pial)
    except (OSError, ValueError, IndexError):
        logger.info(f"    No {hemisphere}.white and pial can be read in {folder}")
        return sheet
    if len(inner) == len(outer) == len(sheet.rr):
        inner, across = inner / 1e3, (outer - inner) / 1e3
        offset, squares = sheet.rr - inner, np.maximum((across**2).sum(1), 1e-20)
        depth = np.clip((offset * across).sum(1) / squares, 0, 1)
        distance = np.linalg.norm(offset - depth[:, None] * across, axis=1)
        if np.median(distance) < _ASTRAY:
            rr = inner + across / 2
            nn = vertex_normals(rr, tris.astype(np.int64))
            return sheet._replace(rr=rr, nn=nn, is_middle=True)
    logger.info(f"    The sources do not lie between {white} and {pial.name}")
    return sheet
