"""Source spaces."""

import os
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.verbosity import quietly
from ..text import existing_file


def discrete_sources(
    rr: np.ndarray, nn: np.ndarray | None = None, *, in_head: bool = False
) -> mne.SourceSpaces:
    """Make a source space of points in the MRI frame, or in the head frame."""
    nn = np.tile([0.0, 0.0, 1.0], (len(rr), 1)) if nn is None else nn
    pos = dict(rr=np.array(rr, float), nn=np.array(nn, float))
    with quietly():
        src = mne.setup_volume_source_space(pos=pos)
    if in_head:
        src[0]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    return src


class Sources:
    """A private copy of the user's source spaces, on its way into a ``Forward``."""

    def __init__(self, src: Any) -> None:
        if isinstance(src, str | os.PathLike):
            with quietly():
                self.src = mne.read_source_spaces(existing_file(src))
        elif isinstance(src, mne.SourceSpaces):
            self.src = src.copy()
        else:
            raise TypeError(f"src must be SourceSpaces or a path, got {src!r}.")
        if not len(self.positions):
            raise RuntimeError("No sources are active in these source spaces.")
        for key in ("working_dir", "command_line"):
            self.src.info.pop(key, None)

    @property
    def subject(self) -> str | None:
        """The subject that the sources were made for, if they say."""
        return self.src[0].get("subject_his_id")

    @property
    def positions(self) -> np.ndarray:
        """The sources in use, in the frame that the spaces are now in."""
        parts = [s["rr"][s["inuse"].astype(bool)] for s in self.src]
        return np.concatenate([np.zeros((0, 3)), *parts])

    @property
    def cortical(self) -> np.ndarray:
        """Whether each of them is on a cortical surface."""
        counts = [np.count_nonzero(s["inuse"]) for s in self.src]
        return np.repeat([s["type"] == "surf" for s in self.src], counts)

    def to_head(self, mri_head_t: mne.Transform) -> None:
        """Move the spaces to the head frame."""
        for space in self.src:
            mne.transform_surface_to(space, "head", mri_head_t)

    def keep(self, kept: np.ndarray) -> None:
        """Drop the sources that are not marked."""
        for space in self.src:
            vertices = np.flatnonzero(space["inuse"])
            own, kept = kept[: len(vertices)], kept[len(vertices) :]
            space["inuse"][vertices[~own]] = False
            space["nuse"] -= (~own).sum()
            space["vertno"] = vertices[own]
            if not own.all() and space.get("patch_inds") is not None:
                patches = np.unique(space["nearest"])
                space["patch_inds"] = np.searchsorted(patches, space["vertno"])


def source_estimate(src: mne.SourceSpaces, data: np.ndarray) -> Any:
    """Wrap values (n_sources, 1) in the class of estimate that suits the spaces."""
    kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    vertices, subject = [s["vertno"] for s in src], src[0].get("subject_his_id")
    return kinds.get(src.kind, mne.VolSourceEstimate)(data, vertices, 0.0, 1.0, subject)
