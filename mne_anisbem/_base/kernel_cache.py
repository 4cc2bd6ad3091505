"""The cache of compiled kernels, which a change in any of their sources outdates.

Machine code holds the helpers and constants that a kernel uses, but numba looks only at
the kernel's own file. Here each entry is a file with a checksum, written whole, so
processes need neither an index nor locks, and any fault costs one compilation.
"""

import atexit
import logging
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from .threads import has_spare_core
from .writing import atomic_write

_IMPORT = re.compile(rb"\n *from (\.+)([\w.]*) import (\([^)]*\)|.*)")


def _hash(value: object) -> str:
    return sha256(repr(value).encode()).hexdigest()[:16]


@cache  # as it was on import, even if an upgrade replaces it meanwhile
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Return a module's digest, and the files of its relative imports."""
    source = file.read_bytes()
    files = []
    for dots, module, names in _IMPORT.findall(b"\n" + source):
        path = file.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        inner = re.findall(r"\w+", names.decode()) if path.is_dir() else []
        for each in (path, *(path / name for name in inner)):
            files += [each / "__init__.py", each.with_suffix(".py")]
    return sha256(source).digest(), [each for each in files if each.is_file()]


@cache
def sources(file: Path) -> list[Path]:
    """List a module's file and all that it imports from its package, at any remove."""
    files = [file]
    for each in files:
        files += [new for new in dict.fromkeys(_read(each)[1]) if new not in files]
    return files


class _Entries:
    """The files of one kernel: <module>.<sources' hash>.<variant's hash>.nbk."""

    def __init__(self, function: Callable[..., Any], folder: str) -> None:
        file = Path(function.__code__.co_filename)
        self.folder = Path(folder)
        self.module = file.stem
        # Its own file is read afresh, since the module may have been reloaded.
        digests = [_read(each)[0] for each in sources(file)]
        self.stamp = _hash([sha256(file.read_bytes()).digest(), *digests])
        self.kernel = function.__qualname__, numba.__version__, sys.version

    def _path(self, key: Any) -> Path:
        variant = _hash((self.kernel, key))
        return self.folder / f"{self.module}.{self.stamp}.{variant}.nbk"

    def load(self, key: Any) -> Any:
        """Return the code for a signature and processor, or None if it is not sound."""
        with suppress(OSError):
            content = self._path(key).read_bytes()
            if sha256(content[32:]).digest() == content[:32]:
                return pickle.loads(content[32:])
        _announce()
        if has_spare_core():
            _compile_ahead()
        return None

    def save(self, key: Any, code: Any) -> None:
        """Store code, and remove what was compiled from other sources."""
        for old in self.folder.glob(f"{self.module}.*.nb?"):
            if self.stamp not in old.name:
                with suppress(OSError):
                    old.unlink()
        content = dumps(code)
        with atomic_write(self._path(key), overwrite=True) as scratch:
            scratch.write_bytes(sha256(content).digest() + content)


class KernelCache(FunctionCache):
    """numba's choice of a folder and its serialising, over the entries above."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Entries(function, self.cache_path)

    def save_overload(self, signature: Any, code: Any) -> None:
        """Store code, unless the disk is full or the folder is gone."""
        with suppress(OSError):
            super().save_overload(signature, code)


@cache
def _announce() -> None:
    logging.getLogger("mne").info(
        "Compiling mne_anisbem's numerical code. That takes up to a minute, once: the "
        "result is kept for later calls."
    )


@cache
def _compile_ahead() -> None:
    """Let a second process compile the kernels that are needed last.

    numba compiles on one core, so that saves about a third of a first call. Whatever
    the second does not get done is compiled here.
    """
    if not Path(sys.executable or "").name.lower().startswith("python"):
        return  # an application that embeds Python
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "mne_anisbem._fields.compile_ahead"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))},
        )
        atexit.register(process.wait)
        atexit.register(process.kill)  # first; entries are whole or absent
