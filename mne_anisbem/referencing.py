"""Forward solutions for data that were given another reference."""

from collections.abc import Mapping, Sequence
from typing import Any

import mne

from ._base.verbosity import takes_verbose
from ._formats.mne_dicts.results import mix_rows


@takes_verbose
def make_bipolar_forward(
    fwd: mne.Forward,
    anode: str | list[str],
    cathode: str | list[str],
    ch_name: str | list[str] | None = None,
    *,
    drop_refs: bool = True,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Derive the rows of bipolar channels.

    Give it the arguments that :func:`mne.set_bipolar_reference` got for the data.

    Parameters
    ----------
    fwd : mne.Forward
        The forward solution of the channels as they were recorded. It is not changed.
    anode, cathode : str | list of str
        The channels whose difference each new row is.
    ch_name : str | list of str | None
        The new names. None gives ``"anode-cathode"``.
    drop_refs : bool
        Whether to drop the rows of the anodes and cathodes.
    %(verbose)s

    Returns
    -------
    fwd : mne.Forward
        A copy, with the channels that the data have.
    """
    return mix_rows(
        fwd,
        lambda data: mne.set_bipolar_reference(
            data, anode, cathode, ch_name, drop_refs=drop_refs
        ),
        "make_bipolar_forward",
    )


@takes_verbose
def make_referenced_forward(
    fwd: mne.Forward,
    ref_channels: str | Sequence[str] | Mapping[str, Any] = "average",
    ch_type: str | list[str] = "auto",
    *,
    joint: bool = False,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Take the rows against the average, or against some channels.

    Give it the arguments that :func:`mne.set_eeg_reference` got for the data. As
    there, bad channels are neither changed nor part of the average, so
    ``fwd["info"]["bads"]`` must be the data's.

    Parameters
    ----------
    fwd : mne.Forward
        The forward solution. It is not changed.
    ref_channels : 'average' | str | list of str | dict
        The reference.
    ch_type : str | list of str
        The types of channel to change. ``"auto"`` is the first that there is of
        ``"eeg"``, ``"ecog"``, ``"seeg"`` and ``"dbs"``.
    joint : bool
        Whether several types share one average.
    %(verbose)s

    Returns
    -------
    fwd : mne.Forward
        A copy.
    """
    if isinstance(ref_channels, str) and ref_channels == "REST":
        raise ValueError(
            "Data that REST referenced with this Forward already match it."
        )
    return mix_rows(
        fwd,
        lambda data: data.set_eeg_reference(ref_channels, ch_type=ch_type, joint=joint),
        "make_referenced_forward",
    )
