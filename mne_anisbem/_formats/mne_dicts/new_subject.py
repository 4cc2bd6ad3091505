"""Writing surfaces as the files that MNE looks for in a subject's bem folder."""

import os
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from ..._base.checks import PathLike
from ..._base.messages import join_names, logger, warn
from ..._base.verbosity import quietly
from ..._base.writing import move_in, scratch_folder
from ..._core.mesh.measures import Surface
from ..._core.mesh.search import TriangleSearch
from ..freesurfer import ModelFrame, frame_gap
from .fsaverage import fit_fsaverage, fsaverage_file, read_fiducials
from .subject_surfaces import FILES, read_surface

# The most that fitting moves the fiducials of a head in MNI space, in metres.
_IN_MNI = 0.012
# Follows the last tag of our fiducials. Readers stop before it, so saving drops it.
_SIGNATURE = b"Estimated by mne_anisbem"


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


def _needs_fiducials(path: Path) -> bool:
    """Tell whether a subject's are our own estimate, or MNE could get none."""
    bem = path.parent
    if not os.path.lexists(path):
        talairach = bem.parent / "mri/transforms/talairach.xfm"
        return not any(bem.glob("*-fiducials.fif")) and not talairach.is_file()
    try:
        if path.read_bytes().endswith(_SIGNATURE):
            return True
        # Earlier releases did not sign them, but they follow from the old surfaces.
        inner, _, skin = (read_surface(name, bem / FILES[name]) for name in FILES)
        ours = estimate_fiducials(inner, skin)[0]
        return np.allclose(read_fiducials(path), ours, 0, 1e-5)
    except Exception:  # MNE lets whatever it trips over escape
        return False


def write_subject(
    surfs: list[dict[str, Any]],
    subject: str,
    subjects_dir: PathLike | None,
    overwrite: bool,
    frame: ModelFrame,
) -> None:
    """Write surfaces that run from the outside in: all the files, or none."""
    folder = _folder(subject, subjects_dir)
    if len(surfs) != 3:
        raise ValueError(
            f"A subject has three surfaces, but this model has {len(surfs)}. Save them "
            "with mne.write_bem_surfaces(fname, model.surfaces)."
        )
    if gap := frame_gap(frame, folder):
        where = f"the MRI frame of {frame.subject!r}"
        raise ValueError(
            f"The model is in {'scanner RAS' if frame.coord_frame == 'ras' else where}"
            f", {gap:.1f} mm from the MRI frame of {subject!r}, where that subject's "
            f"surfaces belong. Build it with subject={subject!r}, or write it to a new "
            "subject."
        )
    names = [*FILES.values(), f"{subject}-head.fif"]
    taken = [name for name in names if os.path.lexists(folder / "bem" / name)]
    if taken and not overwrite:
        raise FileExistsError(
            f"{folder / 'bem'} has {join_names(taken)} already. Pass overwrite=True to "
            "replace them, or write to another subject."
        )
    (folder / "bem").mkdir(parents=True, exist_ok=True)
    fiducials = folder / "bem" / f"{subject}-fiducials.fif"
    with scratch_folder(folder / "bem") as scratch:
        _write_files(surfs, subject, scratch, _needs_fiducials(fiducials))
        # The fiducials go first, while the old surfaces still tell whose they are.
        new = sorted(scratch.iterdir(), key=lambda path: path.name != fiducials.name)
        move_in({path: folder / "bem" / path.name for path in new})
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
    with quietly():
        for name, rr, tris in layers:
            mne.write_surface(folder / FILES[name], 1e3 * rr, tris, "mne_anisbem")
        mne.write_bem_surfaces(folder / f"{subject}-head.fif", surfs[:1])
    if not with_fiducials:
        logger.info("The subject keeps its own fiducials, or its talairach.xfm")
        return
    points, in_mni = estimate_fiducials(inner, skin)
    if in_mni:
        logger.info("The head lies in MNI space, so it gets MNE's fiducials for that")
    else:
        warn(
            "The head is not in MNI space, so its fiducials are estimated from the "
            "shape of its skull, and can be 1 to 2 cm off. Check them in "
            "mne.gui.coregistration, or give Coregistration your own."
        )
    fiducials = [
        dict(kind=FIFF.FIFFV_POINT_CARDINAL, ident=k, r=np.float32(point))
        for k, point in enumerate(points, 1)
    ]
    path = folder / f"{subject}-fiducials.fif"
    with quietly():
        mne.io.write_fiducials(path, fiducials, "mri")
    path.write_bytes(path.read_bytes() + _SIGNATURE)


def estimate_fiducials(inner: Surface, skin: Surface) -> tuple[np.ndarray, bool]:
    """Return the LPA, nasion and RPA, and whether the head lies in MNI space."""
    mni = read_fiducials(fsaverage_file("fiducials"))
    fitted = fit_fsaverage(inner, mni)[0]
    in_mni = bool(np.linalg.norm(fitted - mni, axis=1).max() < _IN_MNI)
    search = TriangleSearch(skin.rr, skin.tris)
    return search.closest(mni if in_mni else fitted).point, in_mni
