"""Writing surfaces as the files that MNE looks for in a subject's bem folder."""

import os
import shutil
import tempfile
from importlib.resources import files
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial.transform import Rotation

from ..._base.checks import PathLike
from ..._base.messages import join_names, logger, warn
from ..._base.verbosity import quietly
from ..._core.mesh.measures import Surface
from ..._core.mesh.search import TriangleSearch
from .subject_surfaces import FILES

# The most that fitting moves the fiducials of a head in MNI space, in metres.
_IN_MNI = 0.012
_ROUNDS = 40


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
    written = any(folder.glob("bem/*-fiducials.fif"))
    return written or (folder / "mri/transforms/talairach.xfm").is_file()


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


def _fit(points: np.ndarray, surface: Surface, carried: np.ndarray) -> np.ndarray:
    """Move, turn and scale points onto a surface, and return others that go along."""
    search, n = TriangleSearch(surface.rr, surface.tris), len(points)
    moved = np.r_[points, carried] - (points.max(0) + points.min(0)) / 2
    moved *= np.mean(np.ptp(surface.rr, axis=0) / np.ptp(points, axis=0))
    moved += (surface.rr.max(0) + surface.rr.min(0)) / 2
    for _ in range(_ROUNDS):
        feet = search.closest(moved[:n]).point
        moved, aims = moved - moved[:n].mean(0), feet - feet.mean(0)
        moved = Rotation.align_vectors(aims, moved[:n])[0].apply(moved)
        moved = moved * np.linalg.norm(aims) / np.linalg.norm(moved[:n]) + feet.mean(0)
    return moved[n:]


def estimate_fiducials(inner: Surface, skin: Surface) -> np.ndarray:
    """Return the LPA, nasion and RPA on the skin. fsaverage lies in MNI space."""
    folder = files("mne") / "data" / "fsaverage"
    with quietly():
        found = mne.io.read_fiducials(str(folder / "fsaverage-fiducials.fif"))[0]
        (theirs,) = mne.read_bem_surfaces(str(folder / "fsaverage-inner_skull-bem.fif"))
    mni = np.array([p["r"] for p in sorted(found, key=lambda p: p["ident"])], float)
    points = _fit(theirs["rr"][:642], inner, mni)
    if np.linalg.norm(points - mni, axis=1).max() < _IN_MNI:
        logger.info("The head lies in MNI space, so it gets MNE's fiducials for that")
        points = mni
    else:
        warn(
            "The head is not in MNI space, so its fiducials are estimated from the "
            "shape of its skull, and can be 1 to 2 cm off. Check them in "
            "mne.gui.coregistration, or give Coregistration your own."
        )
    return TriangleSearch(skin.rr, skin.tris).closest(points).point
