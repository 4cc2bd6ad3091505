"""Measured data, prepared for a dipole fit."""

from typing import Any

import mne
import numpy as np
from mne.cov import compute_whitener

from ..._base.verbosity import quietly
from .electric_channels import common_references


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
            whitener = whitener - np.outer(offset, offset @ whitener) / (
                offset @ offset
            )
            rank -= 1
    return whitener, names, rank


def residual_of(
    evoked: mne.Evoked, picks: np.ndarray, fields: np.ndarray
) -> mne.Evoked:
    """Take fitted fields from the data, and apply the projectors, active or not."""
    names, left = [evoked.ch_names[k] for k in picks], evoked.data[picks] - fields
    for group in common_references(evoked.info, names):
        left[group] -= left[group].mean(0)
    info = mne.create_info(names, 1.0, evoked.get_channel_types(names))
    with quietly():
        own = mne.EvokedArray(left, info).add_proj(evoked.info["projs"]).apply_proj()
        residual = evoked.copy().apply_proj()
    residual.data[picks] = own.data
    return residual
