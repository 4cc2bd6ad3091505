"""The file of a head and its factor. The manual describes the layout."""

import json
from pathlib import Path

import h5py

from ..._base.memory import require_memory
from ..._fields.factoring import Factored
from ..._head.head import Head
from .factors import read_factor, write_factor
from .heads import read_head, write_head
from .names import FORMAT, VERSION

_DAMAGE = OSError, LookupError, TypeError, RuntimeError, json.JSONDecodeError


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} was not written by write_aniso_bem. For one of MNE's BEM files, use "
        "AnisoBEMModel.from_surfaces(mne.read_bem_surfaces(fname))."
    )


def _check_file(file: h5py.File, path: Path) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise _foreign(path)
    if (version := file.attrs["format_version"]) > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} "
            "that this mne_anisbem reads. Upgrade mne_anisbem."
        )
    sizes = []
    file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    require_memory(sum(sizes), f"Reading {path}", "Read it on a larger machine.")


def write_file(path: Path, head: Head, factored: Factored | None) -> None:
    """Write a head, and its factor if there is one."""
    with h5py.File(path, "w", libver="v110") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION)
        write_head(file.create_group("model"), head)
        if factored is not None:
            write_factor(file.create_group("solution"), factored)


def read_file(path: Path) -> tuple[Head, Factored | None]:
    """Undo :func:`write_file`, for any format version so far."""
    if not h5py.is_hdf5(path):
        raise _foreign(path)
    try:
        with h5py.File(path, "r") as file:
            _check_file(file, path)
            head = read_head(file["model"])
            if "solution" not in file:
                return head, None
            return head, read_factor(file["solution"], head)
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy or write it again."
        ) from error
