"""How the channels of some data were made of those that were recorded."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np

from ..._base.messages import join_names
from ..._base.verbosity import quietly
from .channel_names import bare, split_pair
from .channels import Wanted, as_info
from .electric_channels import is_electric, montage_info

Change = Callable[[mne.Evoked], Any]


def mixing_of(info: mne.Info, names: list[str], change: Change) -> mne.Evoked:
    """Apply a linear function to some channels, and return its matrix as the data."""
    plain, own = mne.create_info(names, 1.0), {c["ch_name"]: c for c in info["chs"]}
    for channel in plain["chs"]:
        channel.update(
            own[channel["ch_name"]], loc=own[channel["ch_name"]]["loc"].copy()
        )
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
    lost = [n for n in meg if n not in every_meg] + [
        n for n in electric if n not in rows
    ]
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
