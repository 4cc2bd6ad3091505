"""The file of a head and its factor, or of a sweep. The manual describes the layout."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from pathlib import Path
from typing import Any

import h5py

from ..._base.memory import require_memory
from ..._fields.division import Discretisation
from ..._fields.factoring import Factored, factor
from ..._head.head import Head
from .factors import read_factor, write_factor
from .heads import read_head, write_head
from .names import FORMAT, VERSION

_DAMAGE = OSError, LookupError, TypeError, RuntimeError, ValueError
# A file holds one of these groups. Each has its writer, and its reader.
_CALLS = dict(
    model=("write_aniso_bem", "read_aniso_bem"),
    sweep=("ForwardSweep.save", "read_forward_sweep"),
)


class _Unfailing(FileIO):
    """A file that keeps its first error for later, and from then on writes nothing.

    HDF5 crashes when it closes a file to which a write has failed.
    """

    error: BaseException | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def _foreign(path: Path, group: str) -> ValueError:
    cure = (
        " For one of MNE's BEM files, use "
        "AnisoBEMModel.from_surfaces(mne.read_bem_surfaces(fname))."
    )
    cure *= group == "model"
    return ValueError(f"{path} was not written by {_CALLS[group][0]}.{cure}")


def _fault(file: h5py.File, path: Path, group: str) -> ValueError | None:
    """Say why a sound HDF5 file is not one that can be read."""
    version = file.attrs.get("format_version", 0)
    # Text of variable length has no checksum, and HDF5 can hang on it when damaged.
    is_known = "format" in file.attrs and version == VERSION
    if not is_known and str(file.attrs.get("format")) != FORMAT:
        return _foreign(path, group)
    if version > VERSION:
        return ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} "
            "that this mne_anisbem reads. Upgrade mne_anisbem."
        )
    for other in file.keys() & _CALLS.keys() - {group}:
        return ValueError(f"{path} holds a {other}. Read it with {_CALLS[other][1]}.")
    sizes = []
    file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    require_memory(sum(sizes), f"Reading {path}", "Read it on a larger machine.")
    return None


def write_groups(path: Path, fill: Callable[[h5py.File], None]) -> None:
    """Write a file of the present format, whose groups a function fills in."""

    def write() -> None:
        with h5py.File(target, "w", libver="v110") as file:
            file.attrs.update(format=FORMAT, format_version=VERSION)
            fill(file)

    # Ctrl-C reaches the main thread alone, so it cannot fail a write of another.
    with _Unfailing(path, "w+") as target, ThreadPoolExecutor(1) as other:
        try:
            other.submit(write).result()
        except BaseException as error:
            target.error = target.error or error
    if target.error is not None:
        raise target.error


def read_groups(path: Path, group: str, read: Callable[[h5py.File], Any]) -> Any:
    """Return what a function reads of a file, which must hold that group."""
    if not h5py.is_hdf5(path):
        raise _foreign(path, group)
    try:
        with h5py.File(path, "r") as file:
            if not (fault := _fault(file, path, group)):
                return read(file)
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is truncated or damaged ({error}). Copy or write it again."
        ) from error
    raise fault


def write_file(path: Path, head: Head, factored: Factored | None) -> None:
    """Write a head, and its factor if there is one."""

    def fill(file: h5py.File) -> None:
        write_head(file.create_group("model"), head)
        if factored is not None:
            write_factor(file.create_group("solution"), factored)

    write_groups(path, fill)


def read_file(path: Path) -> tuple[Head, Factored | None]:
    """Undo :func:`write_file`, for any format version so far."""

    def read(file: h5py.File) -> tuple[Head, Factored | Discretisation | None]:
        head = read_head(file["model"])
        return head, read_factor(file["solution"], head) if "solution" in file else None

    head, solved = read_groups(path, "model", read)
    return head, factor(solved) if isinstance(solved, Discretisation) else solved
