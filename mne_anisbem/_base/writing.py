"""Writing files whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .checks import PathLike


def check_destination(fname: PathLike, overwrite: bool) -> Path:
    """Refuse a place that cannot, or may not, be written to."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it.")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"The folder {path.parent} is read-only. Use another.")
    return path


@contextmanager
def atomic_write(fname: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch name with the same ending, and move it into place at the end."""
    path = check_destination(fname, overwrite).resolve()
    scratch = path.with_name(f".{secrets.token_hex(4)}-{Path(fname).name}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        check_destination(path, overwrite)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
