"""Checks that the sensors fit the head."""

import numpy as np

from .._base.checks import check_option
from .._base.messages import join_names, logger, warn
from .._core.mesh.search import TriangleSearch
from .._formats.mne_dicts.channels import Channels
from .._formats.mne_dicts.electric_channels import Electrodes
from .._head.head import Head
from .source_selection import are_inside

_FLOATING = 0.015  # metres from the scalp beyond which an electrode is reported
# A template's montage on a template's head has a few that are only just beyond that.
_FEW, _JUST = 0.1, 1.2
_BURIED = 0.04  # of the head's width: no scalp and skull are thinner together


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
        if head.meg_only:
            raise RuntimeError(
                "A single-layer model, or any that ends at the skull, has no scalp, so "
                "it cannot be used for EEG. Make one with brain, skull and scalp, or "
                "leave the EEG channels out (eeg=False). If its outer surface is meant "
                "as the scalp, give that the id FIFFV_BEM_SURF_ID_HEAD."
            )
    if len((on_scalp := channels.electrodes.of_kind(implanted=False)).points):
        _check_electrodes(head, channels, on_scalp, skin)
    if channels.n_meg and on_inside != "ignore":
        centres = np.array([coil.to_head[:3, 3] for coil in channels.coils])
        n_inside = np.count_nonzero(skin.winding(channels.to_mri(centres)))
        message = (
            f"Found {n_inside} MEG sensors inside the head's outer surface. Check "
            "trans and info['dev_head_t']."
        )
        if n_inside and on_inside == "raise":
            raise RuntimeError(message)
        if n_inside:
            warn(message)


def _are_buried(head: Head, points: np.ndarray, depth: np.ndarray) -> np.ndarray:
    return are_inside(head, points) & (depth > _BURIED * np.ptp(head.rr, axis=0).max())


def refuse_montage_of_contacts(head: Head, channels: Channels) -> None:
    """Refuse a montage, read as EEG, that was meant to be of implanted contacts."""
    points = channels.to_mri(channels.electrodes.points)
    depth = TriangleSearch(head.rr, head.skin).closest(points).distance
    if (n := _are_buried(head, points, depth).sum()) > len(points) / 4:
        raise ValueError(
            f"A montage stands for EEG on the scalp, since it does not tell the types "
            f"of its channels, but {n} of its {len(points)} points lie within the "
            "skull. For contacts, pass an Info: mne.create_info(montage.ch_names, "
            "1000.0, 'seeg').set_montage(montage), or the same with 'ecog' or 'dbs'."
        )


def _check_electrodes(
    head: Head, channels: Channels, electrodes: Electrodes, skin: TriangleSearch
) -> None:
    points, names = channels.to_mri(electrodes.points), electrodes.names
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
    buried = _are_buried(head, points, distance)
    far = [names[k] for k in np.flatnonzero(distance > limit)]
    # If the others fit well, it is not trans that buries some.
    if buried.mean() > 0.75 or (
        buried.sum() > 2 and np.quantile(distance[~buried], 0.9) < limit / 3
    ):
        warn(
            f"{buried.sum()} of {len(points)} EEG electrodes lie within the skull, and "
            "are projected onto the scalp: "
            f"{join_names(list(np.array(names)[buried]))}. If they are implanted, give "
            "them the type 'seeg', 'ecog' or 'dbs' with set_channel_types, and pass "
            "ieeg=True. If not, check the montage."
        )
    elif len(far) > _FEW * len(points) or distance.max() > _JUST * limit:
        warn(
            f"{len(far)} electrodes are more than {1e3 * limit:.0f} mm from the scalp "
            f"(up to {1e3 * distance.max():.0f} mm): {join_names(far, 64)}. Check "
            "trans and the montage."
        )
