"""Channels and transforms, as MNE reads them."""

import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.transforms import apply_trans

from ..._base.messages import join_names
from ..._base.verbosity import quietly
from ..freesurfer import ModelFrame
from ..text import existing_file
from . import electric_channels as electric
from .meg_channels import Coil, compensation, read_coils
from .placeholders import free_space
from .sensor_frames import check_meg_frame, in_head_frame
from .skeleton import empty_forward, mri_head_t
from .source_spaces import discrete_sources


def as_info(info: Any) -> mne.Info:
    """Return the ``Info`` that an ``Info``, a path or a montage stands for."""
    with quietly():
        if isinstance(info, mne.channels.DigMontage):
            return electric.montage_info(info)
        if isinstance(info, str | os.PathLike):
            return mne.io.read_info(existing_file(info))
    if not isinstance(info, mne.Info):
        raise TypeError(
            "info must be an Info, a path or a DigMontage, got "
            f"{type(info).__name__}. For Raw, Epochs or Evoked, pass its .info."
        )
    return info


def _check_positions(info: mne.Info, names: list[str]) -> None:
    chs = {ch["ch_name"]: ch for ch in info["chs"]}
    if missing := [name for name in names if not electric.has_position(chs[name])]:
        raise RuntimeError(
            f"These channels have no position: {join_names(missing)}. Give them one "
            "with set_montage, or drop them with drop_channels or mne.pick_info; "
            "marking them as bad is not enough."
        )


class Wanted(NamedTuple):
    """Which channels get a row."""

    meg: bool = True
    eeg: bool = True
    ieeg: bool = False
    ignore_ref: bool = False
    bads: bool = True

    def names(self, info: mne.Info) -> tuple[list[str], list[str]]:
        """Name the magnetic rows and the electric ones, the implanted last."""
        implanted = dict.fromkeys(electric.IMPLANTED.values(), self.ieeg)
        exclude = [] if self.bads else "bads"
        meg, eeg, ieeg = (
            [
                info["ch_names"][k]
                for k in mne.pick_types(info, **kinds, ref_meg=False, exclude=exclude)
            ]
            for kinds in (dict(meg=self.meg), dict(eeg=self.eeg), implanted)
        )
        if not meg + eeg + ieeg:
            electric.check_readings(info, mne.pick_types(info, csd=self.eeg), False)
            hint = ""
            if any(ch["kind"] in electric.IMPLANTED for ch in info["chs"]):
                hint = " For sEEG, ECoG and DBS channels, pass ieeg=True."
            raise RuntimeError(f"No MEG or EEG channels found.{hint}")
        return meg, eeg + ieeg


@dataclass
class Channels:
    """The rows of a forward solution, and what each of them reads."""

    names: list[str]  # MEG, then EEG, then implanted
    n_meg: int
    electrodes: electric.Electrodes
    coils: list[Coil]  # the rows', then the references'
    mixing: np.ndarray | None  # from the coils to the MEG rows
    info: mne.Info  # of the rows and references
    skeleton: mne.Forward

    @classmethod
    def read(
        cls, given: Any, trans: Any, wanted: Wanted, frame: ModelFrame
    ) -> "Channels":
        """Read the channels and the transform, and check that the rows can be right.

        ``frame`` is the model's, whose subject places other frames than the head's.
        """
        info = as_info(given)
        meg, others = wanted.names(info)
        picks = np.array([info["ch_names"].index(name) for name in others], int)
        electric.check_readings(info, picks, wanted.eeg)
        shares = compensation(info, wanted.ignore_ref) if meg else {}
        coil_names = meg + list(next(iter(shares.values()), {}))
        poles = electric.read_poles(info, others)
        ends = list(dict.fromkeys(name for pair in poles for name in pair))
        _check_positions(info, coil_names + ends)
        if meg:
            check_meg_frame(info, coil_names)
        if wanted.bads:  # a fit, which leaves them out, sees to the reference itself
            electric.warn_of_rereferencing(info, [info["chs"][k] for k in picks])
        picked = _picked(info, coil_names + others)
        to_head = mri_head_t(trans)
        info = in_head_frame(info, ends, to_head["trans"], frame)
        electrodes = electric.read_electrodes(info, poles)
        own = dict(zip(info["ch_names"], info["chs"], strict=True))
        for name, pair in zip(others, poles, strict=True):  # as MNE places a pair
            own[name]["loc"][:3] = own[pair[0]]["loc"][:3]
        skeleton = empty_forward(info, meg + others, to_head, (given, trans))
        coils, mixing = read_coils(info, meg, shares)
        return cls(meg + others, len(meg), electrodes, coils, mixing, picked, skeleton)

    @property
    def mri_to_head(self) -> np.ndarray:
        """The 4 x 4 transform."""
        return self.skeleton["mri_head_t"]["trans"]

    def to_mri(self, points: np.ndarray) -> np.ndarray:
        """Take points from the head frame to the MRI frame."""
        return apply_trans(np.linalg.inv(self.mri_to_head), points)

    def free_field(self, points: np.ndarray) -> np.ndarray:
        """Return MNE's MEG rows in free space, as (n_points, 3, n_meg).

        Points and dipole axes are in the MRI frame.
        """
        with quietly():
            fwd = mne.make_forward_solution(
                self.info,
                self.skeleton["mri_head_t"],
                discrete_sources(points),
                free_space(1 + 100 * np.abs(points).max()),
                eeg=False,
                ignore_ref=self.mixing is None,
            )
        field = fwd["sol"]["data"].T.reshape(-1, 3, self.n_meg)
        return self.mri_to_head[:3, :3].T @ field


def _picked(info: mne.Info, names: list[str]) -> mne.Info:
    """Return a copy with those channels alone."""
    picks = np.flatnonzero(np.isin(info["ch_names"], names))
    with quietly():
        return mne.pick_info(info.copy(), picks, copy=False)
