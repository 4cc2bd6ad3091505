"""Channels, as MNE reads them.

MNE builds the ``Forward`` itself, for a source in a speck of a sphere that costs
nothing to solve. That leaves to MNE all parsing of channels and transforms. The real
sources and gain are then put in.
"""

import os
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.surface import complete_surface_info
from mne.transforms import apply_trans

from .._geometry.icosphere import icosphere
from .._support.messages import some
from .sources import discrete_sources


class Coil(NamedTuple):
    """A MEG sensor: MNE's type, and the 4 x 4 matrix from its frame to the head's."""

    kind: int
    to_head: np.ndarray


def as_info(info: Any) -> mne.Info:
    """Return the ``Info`` that an ``Info``, a path or a montage stands for."""
    if isinstance(info, mne.channels.DigMontage):
        if not info.ch_names:
            raise ValueError("The montage has no electrodes.")
        return mne.create_info(info.ch_names, 1000.0, "eeg").set_montage(info)
    if isinstance(info, str | os.PathLike):
        return mne.io.read_info(info, verbose=False)
    if not isinstance(info, mne.Info):
        raise TypeError(
            "info must be an Info, a path or a DigMontage, got "
            f"{type(info).__name__}. For Raw, Epochs or Evoked, pass its .info."
        )
    return info


def _check_positions(info: mne.Info, meg: bool, eeg: bool) -> None:
    missing = []
    for k in mne.pick_types(info, meg=meg, eeg=eeg, ref_meg=False, exclude=[]):
        channel = info["chs"][k]
        loc = channel["loc"][: 3 if channel["kind"] == FIFF.FIFFV_EEG_CH else 12]
        if not (np.isfinite(loc).all() and loc.any()):
            missing.append(channel["ch_name"])
    if missing:
        raise RuntimeError(
            f"These channels have no position: {some(missing)}. Give them one with "
            "set_montage, or drop them with drop_channels or mne.pick_info; marking "
            "them as bad is not enough."
        )
    has_meg = len(mne.pick_types(info, meg=meg, ref_meg=False, exclude=[]))
    if has_meg and info["dev_head_t"] is None:
        raise RuntimeError(
            "info['dev_head_t'] is None, so the MEG sensors have no position relative "
            "to the head. Take it from a recording of this subject, or pass meg=False."
        )


def _speck() -> ConductorModel:
    """Make a sphere at the head's origin that is too small to hold any sensor."""
    return ConductorModel(
        is_sphere=True,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        r0=np.zeros(3),
        layers=[dict(rad=1e-5, rel_rad=1.0, sigma=1.0)],
        nfit=1,
        **{"mu": np.ones(1), "lambda": np.ones(1)},
    )


def _free_space(size: float) -> ConductorModel:
    """Make a head with no volume currents, which rejects no source and no sensor."""
    rr, tris = icosphere(1)
    surfs = [
        complete_surface_info(
            dict(rr=points, tris=tris, id=kind, coord_frame=FIFF.FIFFV_COORD_MRI),
            verbose=False,
        )
        for kind, points in (
            (FIFF.FIFFV_BEM_SURF_ID_HEAD, size * (rr + 10)),
            (FIFF.FIFFV_BEM_SURF_ID_SKULL, size * (rr - 10)),
            (FIFF.FIFFV_BEM_SURF_ID_BRAIN, size * rr),
        )
    ]
    return ConductorModel(
        is_sphere=False,
        solver="mne",
        bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        surfs=surfs,
        source_mult=np.zeros(3),
        field_mult=np.zeros(3),
        solution=np.zeros((3 * len(rr),) * 2),
    )


@dataclass
class Channels:
    """The channels of a forward solution, as MNE reads them."""

    info: mne.Info
    trans: Any
    meg: bool
    eeg: bool
    ignore_ref: bool
    skeleton: mne.Forward

    @classmethod
    def read(
        cls, given: Any, trans: Any, meg: bool, eeg: bool, ignore_ref: bool
    ) -> "Channels":
        """Have MNE read the channels and the transform."""
        info = as_info(given)
        _check_positions(info, meg, eeg)
        given = given if isinstance(given, str | os.PathLike) else info
        # Versions of MNE differ on the frame in which they look for the sphere.
        near_origin = np.full((1, 3), 1e-6)
        src = discrete_sources(near_origin) + discrete_sources(
            near_origin, in_head=True
        )
        with mne.use_log_level("error"):
            skeleton = mne.make_forward_solution(
                given, trans, src, _speck(), meg, eeg, ignore_ref=ignore_ref
            )
        return cls(info, trans, meg, eeg, ignore_ref, skeleton)

    @property
    def names(self) -> list[str]:
        """The name of each row: MEG first, then EEG."""
        return self.skeleton["sol"]["row_names"]

    @property
    def n_meg(self) -> int:
        """The number of MEG rows."""
        return len(self.names) - len(self._eeg)

    @property
    def mri_to_head(self) -> np.ndarray:
        """The 4 x 4 transform."""
        return self.skeleton["mri_head_t"]["trans"]

    @property
    def _eeg(self) -> list[dict[str, Any]]:
        chs = self.skeleton["info"]["chs"]
        return [ch for ch in chs if ch["kind"] == FIFF.FIFFV_EEG_CH]

    def electrodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each EEG row's electrode and reference (NaN for none), in the head."""
        loc = np.array([ch["loc"][:6] for ch in self._eeg]).reshape(-1, 2, 3)
        has_reference = np.isfinite(loc[:, 1]).all(1) & loc[:, 1].any(1)
        return loc[:, 0], np.where(has_reference[:, None], loc[:, 1], np.nan)

    def coils(self) -> tuple[list[Coil], np.ndarray | None]:
        """Return the MEG sensors, and any matrix from their readings to the rows."""
        info, references = self.info, not self.ignore_ref
        picks = mne.pick_types(info, meg=True, ref_meg=references, exclude=[])
        coils = []
        for channel in (info["chs"][k] for k in picks):
            to_device = np.eye(4)
            to_device[:3] = channel["loc"].reshape(4, 3)[[1, 2, 3, 0]].T
            to_head = info["dev_head_t"]["trans"] @ to_device
            coils.append(Coil(int(channel["coil_type"]) & 0xFFFF, to_head))
        if len(picks) == self.n_meg:
            return coils, None
        raw = mne.io.RawArray(
            np.eye(len(picks)), mne.pick_info(info, picks), verbose=False
        )
        if info.compensation_grade:  # undoing it on an identity gives its inverse
            raw.apply_gradient_compensation(0, verbose=False)
        rows = [raw.ch_names.index(name) for name in self.names[: self.n_meg]]
        return coils, np.linalg.inv(raw.get_data())[rows]

    def free_field(self, points: np.ndarray) -> np.ndarray:
        """Return MNE's MEG rows in free space, as (n_points, 3, n_meg).

        Points and dipole axes are in the MRI frame.
        """
        src, bem = discrete_sources(points), _free_space(1 + 100 * np.abs(points).max())
        with mne.use_log_level("error"):
            fwd = mne.make_forward_solution(
                self.info, self.trans, src, bem, eeg=False, ignore_ref=self.ignore_ref
            )
        return self.mri_to_head[:3, :3].T @ fwd["sol"]["data"].T.reshape(
            -1, 3, self.n_meg
        )


def has_average_reference(info: mne.Info) -> bool:
    """Say whether a projector takes the average reference of the EEG."""
    return any(
        proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        or re.fullmatch("Average .* reference", proj["desc"])
        for proj in info["projs"]
    )


def to_mri(channels: Channels, points: np.ndarray) -> np.ndarray:
    """Take points from the head frame to the MRI frame."""
    return apply_trans(np.linalg.inv(channels.mri_to_head), points)
