"""Writing surfaces as the files that MNE looks for in a subject's bem folder."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.checks import PathLike
from ..._base.messages import join_names, logger, warn
from ..._base.verbosity import quietly
from ..._core.mesh.measures import Surface
from .fiducials import estimate_fiducials
from .subject_surfaces import FILES


def _folder(subject: Any, subjects_dir: PathLike | None) -> Path:
    if (
        not isinstance(subject, str)
        or subject in ("", "..")
        or Path(subject).name != subject
    ):
        raise ValueError(f"subject must be a plain folder name, got {subject!r}.")
    root = mne.get_config("SUBJECTS_DIR") if subjects_dir is None else subjects_dir
    if root is None:
        raise ValueError("Pass subjects_dir, or set SUBJECTS_DIR.")
    return Path(root).expanduser() / subject


def _has_fiducials(folder: Path) -> bool:
    """Tell whether MNE can read or estimate them."""
    own = any(folder.glob("bem/*-fiducials.fif"))
    return own or (folder / "mri/transforms/talairach.xfm").is_file()


def write_subject(
    surfs: list[dict[str, Any]],
    subject: str,
    subjects_dir: PathLike | None,
    overwrite: bool,
    in_ras: bool,
) -> None:
    """Write surfaces that run from the outside in: all the files, or none.

    ``in_ras`` says that they are in scanner RAS, where no real subject's belong.
    """
    folder = _folder(subject, subjects_dir)
    if len(surfs) != 3:
        raise ValueError(
            f"A subject has three surfaces, but this model has {len(surfs)}. Save them "
            "with mne.write_bem_surfaces(fname, model.surfaces)."
        )
    names = [*FILES.values(), f"{subject}-head.fif"]
    taken = [name for name in names if os.path.lexists(folder / "bem" / name)]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder / 'bem'} has {join_names(taken)} already. Pass overwrite=True to "
            "replace them, or write to another subject."
        )
    if in_ras and (folder / "mri/T1.mgz").is_file():
        warn(
            f"The model is in scanner RAS, but the surfaces of {subject!r} belong in "
            "the MRI frame of its T1. Build the model with subject, and write it again."
        )
    (folder / "bem").mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder / "bem"))
    try:
        _write_files(surfs, subject, scratch, not _has_fiducials(folder))
        _move_in(scratch, folder / "bem")
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    (folder / "mri").mkdir(exist_ok=True)  # mne.scale_mri lists it
    logger.info(f"Wrote the surfaces to {folder / 'bem'}")
    dense = [*folder.glob("bem/*-head-dense.fif"), *folder.glob("surf/lh.seghead")]
    if stale := [path.name for path in [*folder.glob("bem/*bem*.fif*"), *dense]]:
        logger.info(f"    These are still of the earlier surfaces: {join_names(stale)}")


def _write_files(
    surfs: list[dict[str, Any]], subject: str, folder: Path, with_fiducials: bool
) -> None:
    inner, _, skin = layers = [
        Surface(name, surf["rr"], surf["tris"])
        for name, surf in zip(FILES, surfs[::-1], strict=True)
    ]
    points = estimate_fiducials(inner, skin) if with_fiducials else None
    with quietly():
        for name, rr, tris in layers:
            mne.write_surface(folder / FILES[name], 1e3 * rr, tris, "mne_anisbem")
        mne.write_bem_surfaces(folder / f"{subject}-head.fif", surfs[:1])
        if points is not None:
            fiducials = [
                dict(kind=FIFF.FIFFV_POINT_CARDINAL, ident=k, r=np.float32(point))
                for k, point in enumerate(points, 1)
            ]
            mne.io.write_fiducials(
                folder / f"{subject}-fiducials.fif", fiducials, "mri"
            )


def _move_in(scratch: Path, folder: Path) -> None:
    """Move files into a folder, and put back what was there if that fails.

    A link, as watershed leaves them, is replaced: the file that it leads to stays.
    """
    files, moves = sorted(scratch.iterdir()), []
    try:
        for path in files:
            steps = [(path, folder / path.name)]
            if os.path.lexists(folder / path.name):
                steps.insert(0, (folder / path.name, scratch / f"earlier-{path.name}"))
            for source, target in steps:
                os.replace(source, target)
                moves.append((source, target))
    except BaseException:
        for source, target in reversed(moves):
            os.replace(target, source)
        raise
