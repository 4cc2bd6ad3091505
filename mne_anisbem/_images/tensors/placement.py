"""How well a scan's anisotropy fits the white matter of a segmentation."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..._base.checks import PathLike, subject_folder
from ..._base.messages import logger, warn
from ..._base.threads import submit
from ..._core.grid.image import apply_affine, voxel_sizes
from ..._formats.volumes.label_files import read_volume
from ..dwi.field_of_view import field_of_view
from ..dwi.scan_brain import Scan
from ..labels.label_image import FREESURFER
from .coverage import CURE, misfit

_CORTEX = [3, 42, *range(1000, 1036), *range(2000, 2036)]  # whole, or in parcels
_LABELS = ([2, 41], _CORTEX, [*_CORTEX, *FREESURFER["white"], *FREESURFER["gray"]])
_SAMPLES = 10_000  # of each
_SEARCHED = 1_500
_LEAST_SAMPLES = 500
_RADIUS = 50.0  # mm: turns are measured by how far they move a point this far out
_REACH = 20.0  # mm along each axis
_BLURS = (4.0, 0.0)  # mm
# The tensors are out of place if a rigid move this long raises the contrast this much.
# Another person's scan has no sharp best place, and gains little from any move.
_LEAST_MOVE = 2.8  # mm
_LEAST_RISE = 0.15
_MOST_SHARE = 0.75  # of the best contrast
_LEAST_CONTRAST = 0.3
_LIKE_A_SCAN = 0.45  # a best contrast that made-up conductivity does not reach
_SIZES = (0.91, 1.09)  # the scan's brain over the segmented one
_MOST_BEYOND = 0.06


class Landmarks(NamedTuple):
    """Random points of white matter, cortex and the brain, in mm of scanner RAS."""

    white: np.ndarray
    cortex: np.ndarray
    brain: np.ndarray


class Fit(NamedTuple):
    """The contrast of FA, the best one nearby, and the rigid move that gives that."""

    contrast: float
    best: float
    distance: float  # mm, root mean square over the brain
    angle: float  # degrees


def read_landmarks(
    subject: str | None, subjects_dir: PathLike | None
) -> Landmarks | None:
    """Sample a subject's ``mri/aseg.mgz``, if there is one."""
    try:
        return _landmarks(subject, subjects_dir)
    except (OSError, ValueError) as error:
        warn(f"The place of the tensors is not checked against anatomy. {error}")
        return None


def preload_landmarks(subject: str | None, subjects_dir: PathLike | None) -> None:
    """Have a spare thread read them. Any error is told when they are asked for."""
    submit(lambda: _landmarks(subject, subjects_dir))


def _landmarks(subject: str | None, subjects_dir: PathLike | None) -> Landmarks | None:
    if subject is None:
        return None
    try:
        path = subject_folder(subject, subjects_dir).resolve() / "mri" / "aseg.mgz"
        state = path.stat()
    except (FileNotFoundError, ValueError):
        return None
    return _sample(path, state.st_mtime_ns, state.st_size)


@lru_cache(maxsize=2)
def _sample(path: Path, *version: int) -> Landmarks:
    labels, (_, affine), _ = read_volume(path)
    step = 2 if voxel_sizes(affine).max() < 1.5 else 1
    labels = labels[::step, ::step, ::step].astype(np.float32)
    voxels = np.argwhere(labels)
    found, rng, points = labels[*voxels.T], np.random.default_rng(0), []
    for tissue in _LABELS:
        own = voxels[np.isin(found, tissue)]
        if not len(own):
            raise ValueError(
                f"{path} lacks FreeSurfer's labels for cerebral white matter (2 and "
                "41) or cortex (3 and 42)."
            )
        chosen = rng.choice(own, min(len(own), _SAMPLES), replace=False)
        points.append(apply_affine(affine, step * chosen))
    return Landmarks(*points)


def _look_up(values: np.ndarray, affine: np.ndarray, points: np.ndarray) -> np.ndarray:
    voxels = apply_affine(np.linalg.inv(affine), points)
    return ndimage.map_coordinates(values, voxels.T, order=1, mode="nearest")


def _in_view(scan: Scan, landmarks: Landmarks) -> list[np.ndarray] | None:
    """Keep the white matter and cortex that were scanned, if there is enough."""
    view = field_of_view(scan.brain, scan.affine)
    kept = [rr[view.holds(rr)] for rr in (landmarks.white, landmarks.cortex)]
    return kept if min(map(len, kept)) >= _LEAST_SAMPLES else None


def _contrast(white: np.ndarray, cortex: np.ndarray) -> float:
    spread = np.sqrt(white.var() + cortex.var())
    return float((white.mean() - cortex.mean()) / max(spread, 1e-6))


def measure_fit(scan: Scan, landmarks: Landmarks) -> Fit | None:
    """Compare the contrast with the best that a small rigid move can reach."""
    seen = _in_view(scan, landmarks)
    if seen is None:
        return None
    n_white = len(seen[0][:_SEARCHED])
    points = np.vstack([rr[:_SEARCHED] for rr in seen])
    centre = points.mean(axis=0)

    def moved(move: np.ndarray, rr: np.ndarray) -> np.ndarray:
        turn = Rotation.from_rotvec(move[:3] / _RADIUS).as_matrix()
        return (rr - centre) @ turn.T + (centre + move[3:])

    def loss(move: np.ndarray, image: np.ndarray) -> float:
        values = _look_up(image, scan.affine, moved(move, points))
        return -30 * _contrast(values[:n_white], values[n_white:])

    move = np.zeros(6)
    for blur in _BLURS:
        widths = blur / voxel_sizes(scan.affine)
        image = ndimage.gaussian_filter(scan.anisotropy, widths, truncate=2)
        move = minimize(
            loss,
            move,
            (image,),
            "L-BFGS-B",
            bounds=[(-_REACH, _REACH)] * 6,
            options=dict(eps=0.05, ftol=1e-3, maxfun=70),
        ).x
    own, best = (
        _contrast(
            *(_look_up(scan.anisotropy, scan.affine, moved(m, rr)) for rr in seen)
        )
        for m in (0 * move, move)
    )
    if best <= own:
        return Fit(own, own, 0.0, 0.0)
    distance = np.sqrt(np.mean(np.sum((moved(move, points) - points) ** 2, axis=1)))
    angle = np.degrees(np.linalg.norm(move[:3]) / _RADIUS)
    return Fit(own, best, float(distance), float(angle))


def check_placement(
    scan: Scan, landmarks: Landmarks, quiet: bool, cure: str = CURE
) -> Fit | None:
    """Log the fit of a scan in scanner RAS, and unless ``quiet`` warn of a poor one."""
    fit = measure_fit(scan, landmarks)
    if fit is None:
        logger.info("    The scan holds too little of the cerebrum to check its place")
        return None
    figure = _figure(fit)
    logger.info(f"    The {figure}, and at best {fit.best:.2f} nearby")
    if quiet:
        return fit
    if _out_of_place(fit):
        warn(f"{_out_of_place(fit)} {cure}")
    elif fault := misfit(scan, landmarks.brain, _SIZES, _MOST_BEYOND):
        warn(f"The tensors do not fit the subject's anatomy: {fault}. {cure}")
    elif fit.contrast < _LEAST_CONTRAST:
        warn(
            f"The tensors do not fit the subject's anatomy: the {figure}, where a scan "
            f"of the same person gives about 1, and an atlas about 0.6. {cure}"
        )
    return fit


def check_conductivity_placement(scan: Scan, landmarks: Landmarks) -> None:
    """Warn if conductivity of unknown origin would fit white matter elsewhere."""
    fit = measure_fit(scan, landmarks)
    if fit is not None and fit.best > _LIKE_A_SCAN and _out_of_place(fit):
        warn(f"{_out_of_place(fit)} Check their registration to this subject's T1.")


def _figure(fit: Fit) -> str:
    return f"contrast of FA between white matter and cortex is {fit.contrast:.2f}"


def _out_of_place(fit: Fit) -> str | None:
    least = min(_MOST_SHARE * fit.best, fit.best - _LEAST_RISE)
    if fit.distance <= _LEAST_MOVE or fit.contrast >= least:
        return None
    return (
        f"The tensors are out of place in the subject's anatomy: the {_figure(fit)}, "
        f"and would be {fit.best:.2f} after a move of about {fit.distance:.0f} mm, "
        f"with a turn of {fit.angle:.0f}°."
    )
