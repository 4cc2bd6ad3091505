"""The reference of measured data, and a whitener and residual that allow for it."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import mne
import numpy as np
from mne.cov import compute_whitener

from ..._base.messages import join_names
from ..._base.verbosity import quietly
from .channels import Wanted, as_info
from .electric_channels import (
    bare,
    common_references,
    is_electric,
    montage_info,
    split_pair,
)

Change = Callable[[mne.Evoked], Any]


def mixing_of(info: mne.Info, names: list[str], change: Change) -> mne.Evoked:
    """Apply a linear function to some channels, and return its matrix as the data."""
    plain = mne.create_info(names, 1.0)
    for name, channel in zip(names, plain["chs"], strict=True):
        channel.update(deepcopy(info["chs"][info["ch_names"].index(name)]))
    plain["bads"] = [name for name in info["bads"] if name in names]
    with quietly():
        given = mne.EvokedArray(np.eye(len(names)), plain)
        mixed = change(given)
    mixed = mixed[0] if isinstance(mixed, tuple) else mixed
    return given if mixed is None else mixed


def _recorded_info(recorded: Any, data: mne.Info) -> mne.Info:
    if not isinstance(recorded, mne.channels.DigMontage):
        return data if recorded is None else as_info(recorded)
    types = zip(data["chs"], data.get_channel_types(), strict=True)
    if len(kinds := {kind for ch, kind in types if is_electric(ch)}) != 1:
        raise ValueError(
            "A montage does not tell the types of its electrodes, and the data have "
            f"{len(kinds)}. Pass an Info as recorded."
        )
    with quietly():
        return montage_info(recorded, kinds.pop())


def _change_of(reference: Any) -> Change:
    if callable(reference):
        return reference
    if reference is None:
        return lambda data: data
    if isinstance(reference, str) and reference == "REST":
        raise ValueError("REST is a common reference, which a fit needs not be told.")
    return lambda data: data.set_eeg_reference(reference)


def derive(
    data: mne.Info, wanted: Wanted, reference: Any, recorded: Any
) -> tuple[mne.Info, dict[str, dict[str, float]]]:
    """Return the channels to model, and their weights in each good one of the data.

    Those that no good channel needs are marked as bad.
    """
    meg, electric = wanted.names(data)
    if reference is None and recorded is None:
        return data, {name: {name: 1.0} for name in meg + electric}
    info = _recorded_info(recorded, data).copy()
    every_meg, names = wanted._replace(bads=True, ieeg=True).names(info)
    mixed = mixing_of(info, names, _change_of(reference))
    rows = dict(zip(mixed.ch_names, mixed.data, strict=True))
    contacts = {bare(name): row for name, row in rows.items()}
    for name in electric:
        pair = split_pair(name)
        if name not in rows and pair and set(pair) <= set(contacts):
            rows[name] = contacts[pair[0]] - contacts[pair[1]]
    lost = [name for name in meg if name not in every_meg]
    lost += [name for name in electric if name not in rows]
    if lost:
        raise ValueError(
            f"These channels of the data do not come of those that were recorded: "
            f"{join_names(lost)}. Pass as recorded the Info from before the data were "
            "re-referenced, and as reference what was done to them."
        )
    weights = {name: {name: 1.0} for name in meg} | {
        name: {names[k]: rows[name][k] for k in np.flatnonzero(rows[name])}
        for name in electric
    }
    needed = set().union(*weights.values())
    info["bads"] = [name for name in every_meg + names if name not in needed]
    return info, weights


def whitener_of(
    cov: mne.Covariance, info: mne.Info, picks: np.ndarray, rank: Any
) -> tuple[np.ndarray, list[str], int]:
    """Return MNE's whitener, its channels and its rank, blind to unknown references."""
    with quietly():
        whitener, names, rank = compute_whitener(
            cov, info, picks=picks, rank=rank, return_rank=True
        )
    for group in common_references(info, names):
        offset = whitener @ group
        if np.linalg.norm(offset) > 1e-4 * np.linalg.norm(whitener[:, group]):
            along = offset @ whitener / (offset @ offset)
            whitener = whitener - np.outer(offset, along)
            rank -= 1
    return whitener, names, rank


def residual_of(
    evoked: mne.Evoked, picks: np.ndarray, fields: np.ndarray
) -> mne.Evoked:
    """Take fitted fields from the data, and apply the projectors, active or not."""
    names = [evoked.ch_names[k] for k in picks]
    left = evoked.data[picks] - fields
    for group in common_references(evoked.info, names):
        left[group] -= left[group].mean(0)
    info = mne.create_info(names, 1.0, evoked.get_channel_types(names))
    with quietly():
        seen = mne.EvokedArray(left, info).add_proj(evoked.info["projs"]).apply_proj()
        residual = evoked.copy().apply_proj()
    residual.data[picks] = seen.data
    return residual
