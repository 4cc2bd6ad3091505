"""The fiducials of a head that has none, from those that MNE gives fsaverage."""

from importlib.resources import files

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from ..._base.messages import logger, warn
from ..._base.verbosity import quietly
from ..._core.mesh.measures import Surface
from ..._core.mesh.search import TriangleSearch

# The most that fitting moves the fiducials of a head in MNI space, in metres.
_IN_MNI = 0.012
_ROUNDS = 40


def _fit(points: np.ndarray, surface: Surface, carried: np.ndarray) -> np.ndarray:
    """Move, turn and scale points onto a surface, and return others that go along."""
    search, n = TriangleSearch(surface.rr, surface.tris), len(points)
    moved = np.r_[points, carried] - (points.max(0) + points.min(0)) / 2
    moved *= np.mean(np.ptp(surface.rr, axis=0) / np.ptp(points, axis=0))
    moved += (surface.rr.max(0) + surface.rr.min(0)) / 2
    for _ in range(_ROUNDS):
        feet = search.closest(moved[:n]).point
        moved, aims = moved - moved[:n].mean(0), feet - feet.mean(0)
        moved = Rotation.align_vectors(aims, moved[:n])[0].apply(moved)
        moved = moved * np.linalg.norm(aims) / np.linalg.norm(moved[:n]) + feet.mean(0)
    return moved[n:]


def estimate_fiducials(inner: Surface, skin: Surface) -> np.ndarray:
    """Return the LPA, nasion and RPA on the skin. fsaverage lies in MNI space."""
    folder = files("mne") / "data" / "fsaverage"
    with quietly():
        found = mne.io.read_fiducials(str(folder / "fsaverage-fiducials.fif"))[0]
        (theirs,) = mne.read_bem_surfaces(str(folder / "fsaverage-inner_skull-bem.fif"))
    mni = np.array([p["r"] for p in sorted(found, key=lambda p: p["ident"])], float)
    points = _fit(theirs["rr"][:642], inner, mni)
    if np.linalg.norm(points - mni, axis=1).max() < _IN_MNI:
        logger.info("The head lies in MNI space, so it gets MNE's fiducials for that")
        points = mni
    else:
        warn(
            "The head is not in MNI space, so its fiducials are estimated from the "
            "shape of its skull, and can be 1 to 2 cm off. Check them in "
            "mne.gui.coregistration, or give Coregistration your own."
        )
    return TriangleSearch(skin.rr, skin.tris).closest(points).point
