"""A ``Forward`` as MNE makes it, still without its sources and gain.

MNE could make one for a single source, but would first compile its sphere model, which
takes as long as solving a head. The tests compare every key with MNE's own.
"""

import os
from copy import deepcopy
from importlib.resources import files
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.verbosity import quietly
from ..._core.grid.image import check_affine
from ..text import existing_file, parse_numbers, read_lines

_MRI_TO_HEAD = FIFF.FIFFV_COORD_MRI, FIFF.FIFFV_COORD_HEAD


def _read_trans(fname: Any) -> mne.Transform:
    """Read a FIF file, or a text matrix from the head to the MRI frame, in metres."""
    if fname == "fsaverage":
        fname = str(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif")
    path = existing_file(fname)
    if path.suffix in (".fif", ".gz"):
        with quietly():
            return mne.read_trans(path)
    lines = read_lines(path)
    if len(lines) != 4:
        raise ValueError(
            f"trans must be a -trans.fif file, or text with 4 rows of 4 numbers (head "
            f"to MRI, in metres), but {path} has {len(lines)} lines."
        )
    rows = [parse_numbers(line, f"Each row of {path}", 4) for line in lines]
    return mne.Transform("head", "mri", check_affine(rows, f"The matrix in {path}"))


def mri_head_t(trans: Any) -> mne.Transform:
    """Return the transform from the MRI to the head frame that ``trans`` stands for."""
    if trans is None:
        return mne.Transform("mri", "head")
    if isinstance(trans, str | os.PathLike):
        trans = _read_trans(trans)
    if not isinstance(trans, mne.Transform):
        raise TypeError(
            f"trans must be a Transform, a path or None, got {type(trans).__name__}."
        )
    frames = trans["from"], trans["to"]
    if set(frames) != set(_MRI_TO_HEAD):
        raise ValueError(
            "trans must be a Transform between mri<->head, got "
            f"{trans.from_str}->{trans.to_str}. Give the result of the coregistration."
        )
    if frames == _MRI_TO_HEAD:
        return trans.copy()
    return mne.transforms.invert_transform(trans)


def empty_forward(
    info: mne.Info, rows: list[str], to_head: mne.Transform, given: tuple[Any, Any]
) -> mne.Forward:
    """Make the Forward for some channels. ``given`` are the user's info and trans."""
    meas_file, mri_file = (
        os.fspath(each) if isinstance(each, str | os.PathLike) else other
        for each, other in zip(
            given, ("instance of Info", "instance of Transform"), strict=True
        )
    )
    chs = [deepcopy(ch) for ch in info["chs"] if ch["ch_name"] in rows]
    own = dict(
        chs=chs,
        ch_names=[ch["ch_name"] for ch in chs],
        nchan=len(chs),
        bads=[name for name in info["bads"] if name in rows],
        comps=[],  # the gain holds any compensation already
        dev_head_t=deepcopy(info["dev_head_t"]),
        mri_head_t=to_head,
        mri_file="identity" if given[1] is None else mri_file,
        mri_id=dict(machid=np.zeros(2, np.int32), version=0, secs=0, usecs=0),
        meas_file=meas_file,
        meas_id=None,
        working_dir=os.getcwd(),
    )
    if "kit_system_id" in info:
        own["kit_system_id"] = info["kit_system_id"]
    return mne.Forward(
        info=mne.Info(own),
        nchan=len(rows),
        sol=dict(nrow=len(rows), row_names=list(rows), col_names=[]),
        sol_grad=None,
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=False,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        mri_head_t=to_head,
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        _orig_sol_grad=None,
    )
