"""The one module that knows how MNE lays out its dicts.

MNE builds the ``Forward`` itself, for a source in a speck of a sphere that costs
nothing to solve. That leaves to MNE all parsing of channels and transforms. The real
sources and gain are then put in.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.surface import complete_surface_info
from mne.transforms import apply_trans

from ._logging import some
from .geometry.icosphere import icosphere
from .geometry.mesh import Surface


class Coil(NamedTuple):
    """A MEG sensor: MNE's type, and the 4 x 4 matrix from its frame to the head's."""

    kind: int
    to_head: np.ndarray


def read_layers(surfs: Any) -> list[tuple[Surface, Any, bool]]:
    """Give each of MNE's surface dicts as (surface, conductivity, is outer skull)."""
    if isinstance(surfs, Mapping) and "surfs" in surfs:
        surfs = surfs["surfs"]
    if (
        not isinstance(surfs, Sequence)
        or not len(surfs)
        or not all(isinstance(s, Mapping) and {"rr", "tris"} <= set(s) for s in surfs)
    ):
        raise TypeError(
            "surfs must be a list of dicts with 'rr', 'tris' and 'sigma', such as "
            "mne.make_bem_model returns."
        )
    for i, surf in enumerate(surfs):
        if surf.get("coord_frame", FIFF.FIFFV_COORD_MRI) != FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                f"surfs[{i}] is not in the MRI frame. Move it there with "
                "mne.transform_surface_to."
            )
    return [
        (
            Surface(f"surface {i}", surf["rr"], surf["tris"]),
            surf.get("sigma"),
            surf.get("id") == FIFF.FIFFV_BEM_SURF_ID_SKULL,
        )
        for i, surf in enumerate(surfs)
    ]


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


def discrete_sources(
    rr: np.ndarray, nn: np.ndarray | None = None, *, in_head: bool = False
) -> mne.SourceSpaces:
    """Make a source space of points in the MRI frame, or in the head frame."""
    nn = np.tile([0.0, 0.0, 1.0], (len(rr), 1)) if nn is None else nn
    pos = dict(rr=np.array(rr, float), nn=np.array(nn, float))
    src = mne.setup_volume_source_space(pos=pos, verbose=False)
    if in_head:
        src[0]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    return src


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


class Sources:
    """A private copy of the user's source spaces, on its way into a ``Forward``."""

    def __init__(self, src: Any) -> None:
        if isinstance(src, str | os.PathLike):
            self.src = mne.read_source_spaces(src, verbose=False)
        elif isinstance(src, mne.SourceSpaces):
            self.src = src.copy()
        else:
            raise TypeError(f"src must be SourceSpaces or a path, got {src!r}.")
        if not len(self.positions):
            raise RuntimeError("No sources are active in these source spaces.")
        for key in ("working_dir", "command_line"):
            self.src.info.pop(key, None)
        self.description = repr(self.src)

    @property
    def subject(self) -> str | None:
        """The subject that the sources were made for, if they say."""
        return self.src[0].get("subject_his_id")

    @property
    def positions(self) -> np.ndarray:
        """The sources in use, in the frame that the spaces are now in."""
        parts = [s["rr"][s["inuse"].astype(bool)] for s in self.src]
        return np.concatenate([np.zeros((0, 3)), *parts])

    def to_head(self, channels: Channels) -> None:
        """Move the spaces to the head frame."""
        for space in self.src:
            mne.transform_surface_to(space, "head", channels.skeleton["mri_head_t"])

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


def fill_forward(
    channels: Channels, sources: Sources, mindist: float, gain: np.ndarray
) -> mne.Forward:
    """Put sources in the head frame, and their gain, into the skeleton."""
    fwd, rr = channels.skeleton, sources.positions
    start = fwd["info"]["command_line"].rpartition("<SourceSpaces")[0]
    command = (
        f"{start}{sources.description}, instance of ConductorModel, {channels.meg}, "
        f"{channels.eeg}, {mindist}, None, None)"
    )
    fwd["sol"].update(data=gain, ncol=gain.shape[1])
    fwd.update(
        info=mne.Info({**fwd["info"], "command_line": command}),
        _orig_sol=gain.copy(),
        src=sources.src,
        nsource=len(rr),
        source_rr=rr,
        source_nn=np.tile(np.eye(3), (len(rr), 1)),
    )
    return fwd


def has_average_reference(info: mne.Info) -> bool:
    """Say whether a projector takes the average reference of the EEG."""
    return any(
        proj["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        or re.fullmatch("Average .* reference", proj["desc"])
        for proj in info["projs"]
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
    for k in mne.pick_types(info, meg=True, eeg=True, ref_meg=False):
        name, position = info["ch_names"][k], info["chs"][k]["loc"][:3]
        types[name] = mne.channel_type(info, k)
        to_head = np.eye(4) if types[name] == "eeg" else info["dev_head_t"]
        sensors[name] = apply_trans(to_head, position)
    data = fwd["sol"]["data"].reshape(fwd["nchan"], fwd["nsource"], -1)
    rows = dict(zip(fwd["sol"]["row_names"], data, strict=True))
    to_mri = np.linalg.inv(fwd["mri_head_t"]["trans"])
    return Gains(
        rows, types, sensors, fwd["source_rr"], fwd["source_nn"], to_mri, fwd["src"]
    )


def source_estimate(src: mne.SourceSpaces, data: np.ndarray) -> Any:
    """Wrap values (n_sources, 1) in the class of estimate that suits the spaces."""
    kinds = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    vertices, subject = [s["vertno"] for s in src], src[0].get("subject_his_id")
    return kinds.get(src.kind, mne.VolSourceEstimate)(data, vertices, 0.0, 1.0, subject)
