"""Checks on arguments that several public functions share."""

import importlib
import math
import os
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

PathLike = str | os.PathLike[str]


def check_option(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def check_number(name: str, value: Any, *, zero: bool = False) -> float:
    """Return a finite number above zero (or zero itself, if allowed) as a float."""
    wanted = f"{name} must be a finite number {'of at least' if zero else 'above'} 0"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{wanted}, got {value!r}.")
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{wanted}, got {value!r}.")
    return float(value)


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    """Find a FreeSurfer subject, in ``SUBJECTS_DIR`` if no folder is given."""
    import mne

    root = mne.get_config("SUBJECTS_DIR") if subjects_dir is None else subjects_dir
    if root is None:
        raise ValueError("Pass subjects_dir, or set SUBJECTS_DIR.")
    folder = Path(root).expanduser() / subject
    if not folder.is_dir():
        raise FileNotFoundError(
            f"There is no subject folder {folder}. Check `subject` and subjects_dir."
        )
    return folder


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which comes with the '{extra}' extra: "
            f'pip install "mne_anisbem[{extra}]" (in a clone: ".[{extra}]").'
        ) from error
