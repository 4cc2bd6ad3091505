"""Checks that the sensors fit the head."""

import numpy as np

from .._geometry.search import TriangleSearch
from .._head.head import Head
from .._mne.channels import Channels, to_mri
from .._support.checks import check_option
from .._support.messages import logger, some, warn

_FLOATING = 0.015  # metres from the scalp beyond which an electrode is reported


def check_sensors(head: Head, channels: Channels, on_inside: str) -> None:
    """Check that the sensors fit the head."""
    check_option("on_inside", on_inside, ("raise", "warn", "ignore"))
    turn = channels.mri_to_head[:3, :3]
    if not np.allclose(turn @ turn.T, np.eye(3), 0, 1e-3) or np.linalg.det(turn) < 0:
        warn(
            "trans scales, shears or mirrors, so the dipoles' axes and strengths are "
            "distorted. Use a rigid transform; to scale an MRI, use mne.scale_mri."
        )
    skin = TriangleSearch(head.rr, head.skin)
    if len(channels.names) > channels.n_meg:
        if head.settings.get("meg_only"):
            raise RuntimeError(
                "A single-layer model has no scalp, so it cannot be used for EEG. "
                "Give three conductivities, or pass eeg=False."
            )
        _check_electrodes(channels, skin)
    if channels.n_meg and on_inside != "ignore":
        centres = np.array([coil.to_head[:3, 3] for coil in channels.coils()[0]])
        n_inside = np.count_nonzero(skin.winding(to_mri(channels, centres)))
        message = (
            f"Found {n_inside} MEG sensors inside the head's outer surface. Check "
            "trans and info['dev_head_t'], or set on_inside."
        )
        if n_inside and on_inside == "raise":
            raise RuntimeError(message)
        if n_inside:
            warn(message)


def _check_electrodes(channels: Channels, skin: TriangleSearch) -> None:
    positions, references = channels.electrodes()
    names = channels.names[channels.n_meg :]
    first = np.unique(np.nan_to_num(references), axis=0, return_index=True)[1]
    first = np.sort(first[~np.isnan(references[first, 0])])  # each reference once
    names = names + [f"the reference of {names[k]}" for k in first]
    points = to_mri(channels, np.r_[positions, references[first]])
    distance = skin.closest(points).distance
    size, spread = np.ptp(skin.boxes[1], axis=0).max(), np.ptp(points, axis=0).max()
    typical = np.median(distance)
    if distance.max() > 2 * size or (0 < spread < size / 50 and typical > size / 20):
        raise ValueError(
            f"The electrodes span {spread:.3g} m and lie up to {distance.max():.3g} m "
            f"from the scalp of a head {size:.3g} m across. The likely cause is units "
            "(millimetres for metres): positions, trans and model must be in metres."
        )
    logger.info(
        f"Electrodes are a median {1e3 * typical:.1f} mm and at most "
        f"{1e3 * distance.max():.1f} mm from the scalp, onto which they are projected"
    )
    limit = _FLOATING * (1 if size < 0.5 else size / 0.2)
    if far := [names[k] for k in np.flatnonzero(distance > limit)]:
        warn(
            f"{len(far)} electrodes are more than {1e3 * limit:.0f} mm from the scalp "
            f"(up to {1e3 * distance.max():.0f} mm): {some(far, 64)}. Check trans and "
            "the montage."
        )
