"""Forward solutions and dipoles: putting them together, and taking them apart."""

from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from ..._base.checks import import_extra
from ..._base.verbosity import quietly
from ..._base.writing import atomic_write
from .channels import Channels
from .data_reference import Change, mixing_of
from .electric_channels import ELECTRIC, IMPLANTED
from .source_spaces import Sources


def make_forward(
    channels: Channels, sources: Sources, gain: np.ndarray, command: str
) -> mne.Forward:
    """Put channels, sources in the head frame and their gain together, as MNE does."""
    rr, (nrow, ncol) = sources.positions, gain.shape
    names = dict(row_names=list(channels.names), col_names=[])
    return mne.Forward(
        info=mne.Info(channels.forward_info | dict(command_line=command)),
        nchan=nrow,
        sol=dict(data=gain, nrow=nrow, ncol=ncol, **names),
        sol_grad=None,
        src=sources.src,
        nsource=len(rr),
        source_rr=rr,
        source_nn=np.tile(np.eye(3), (len(rr), 1)),
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=False,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        mri_head_t=channels.trans,
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        _orig_sol=gain.copy(),
        _orig_sol_grad=None,
    )


def fixed_dipole(
    evoked: mne.Evoked, pos: np.ndarray, ori: np.ndarray, data: np.ndarray
) -> mne.DipoleFixed:
    """Wrap the amplitude and goodness of fit, two rows, of a dipole that is held."""
    info = mne.create_info(["dip 01", "goodness"], evoked.info["sfreq"], "misc")
    wave, goodness = info["chs"]
    wave.update(
        kind=FIFF.FIFFV_DIPOLE_WAVE,
        coil_type=FIFF.FIFFV_COIL_DIPOLE,
        unit=FIFF.FIFF_UNIT_AM,
        loc=np.r_[pos, ori, np.zeros(6)],
    )
    goodness.update(kind=FIFF.FIFFV_GOODNESS_FIT, unit=FIFF.FIFF_UNIT_AM)
    average = evoked.kind == "average"
    aspect = FIFF.FIFFV_ASPECT_AVERAGE if average else FIFF.FIFFV_ASPECT_STD_ERR
    return mne.DipoleFixed(
        info, data, evoked.times, evoked.nave, aspect, evoked.comment
    )


class Gains(NamedTuple):
    """What a ``Forward`` holds, in the head frame, for its good channels by name."""

    rows: dict[str, np.ndarray]  # (n_sources, n_orientations)
    types: dict[str, str]
    sensors: dict[str, np.ndarray]
    points: np.ndarray
    axes: np.ndarray
    to_mri: np.ndarray
    src: mne.SourceSpaces


def read_gains(fwd: Any) -> Gains:
    """Take a forward solution apart."""
    if not isinstance(fwd, mne.Forward):
        raise TypeError(f"Expected an mne.Forward, got {type(fwd).__name__}.")
    info, types, sensors = fwd["info"], {}, {}
    for k in mne.pick_types(info, meg=True, **ELECTRIC, ref_meg=False):
        name, position = info["ch_names"][k], info["chs"][k]["loc"][:3]
        types[name] = mne.channel_type(info, k)
        to_head = np.eye(4) if types[name] in ELECTRIC else info["dev_head_t"]
        sensors[name] = apply_trans(to_head, position)
    data = fwd["sol"]["data"].reshape(fwd["nchan"], fwd["nsource"], -1)
    rows = dict(zip(fwd["sol"]["row_names"], data, strict=True))
    to_mri = np.linalg.inv(fwd["mri_head_t"]["trans"])
    return Gains(
        rows, types, sensors, fwd["source_rr"], fwd["source_nn"], to_mri, fwd["src"]
    )


def mix_rows(fwd: Any, change: Change, call: str) -> mne.Forward:
    """Do to the rows of a Forward what a linear function does to data."""
    if not isinstance(fwd, mne.Forward):
        raise TypeError(f"fwd must be an mne.Forward, got {type(fwd).__name__}.")
    fwd = fwd.copy()
    old, rows = fwd["info"], fwd["sol"]["row_names"]
    mixed = mixing_of(old, rows, change)
    names, gain = list(mixed.ch_names), fwd["sol"]["data"]
    fwd["sol"].update(
        data=(mixed.data @ gain).astype(gain.dtype), nrow=len(names), row_names=names
    )
    changed = dict(
        chs=mixed.info["chs"],
        ch_names=list(names),
        nchan=len(names),
        bads=list(mixed.info["bads"]),
        command_line=f"{old.get('command_line') or ''}; {call}",
    )
    fwd.update(
        info=mne.Info({**old, **changed}),
        nchan=len(names),
        _orig_sol=mixed.data @ fwd["_orig_sol"],
    )
    return fwd


def has_implanted_rows(fwd: mne.Forward) -> bool:
    """Say whether a Forward has rows that MNE's FIF writer would drop."""
    return any(channel["kind"] in IMPLANTED for channel in fwd["info"]["chs"])


def write_forward(path: Path, fwd: mne.Forward, overwrite: bool) -> None:
    """Write a Forward whole or not at all."""
    if path.suffix == ".h5":
        import_extra("h5io", "hdf5", "Writing a forward solution to HDF5")
    elif has_implanted_rows(fwd):
        raise ValueError("A FIF file drops implanted rows. End the name in -fwd.h5.")
    with atomic_write(path, overwrite) as scratch, quietly():
        mne.write_forward_solution(scratch, fwd)
