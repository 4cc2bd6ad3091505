"""Whether tensors lie on the subject's brain, by its segmentation and its T1."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..._base.checks import PathLike
from ..._base.messages import logger, warn
from ..._base.threads import submit
from ..._core.grid.image import Image, apply_affine, voxel_sizes
from ..._formats.freesurfer import aseg_path
from ..._formats.volumes.label_files import read_volume
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.field_of_view import field_of_view
from ..dwi.scan_brain import Scan
from ..labels.label_image import FREESURFER
from .registration import correlation, like_t1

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
_MOST_FRACTION = 0.75  # of the best contrast
_LEAST_CONTRAST = 0.3
_LIKE_A_SCAN = 0.45  # a best contrast that made-up conductivity does not reach
_SIZES = (0.91, 1.09)  # the scan's brain over the segmented one
_MOST_BEYOND = 0.06
_MARGIN = 4.0  # mm that a scan may jut out
DRAWN = 3000  # points, to compare sizes
CURE = (
    "Place them on this subject's T1 with `register_tensors` (for an atlas with "
    "pipeline='affine'), or check their registration, and that their affine is in mm."
)
# A registration was applied backwards if its inverse lies this far off, and raises the
# correlation with the T1 to this, and by this much.
_REVERSAL_MOVE = 2.0  # mm
_REVERSAL_FIT, _REVERSAL_RISE = 0.3, 0.05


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
        path = aseg_path(subject, subjects_dir).resolve()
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
    found = labels[*voxels.T]
    rng = np.random.default_rng(0)
    points = []
    for tissue in _LABELS:
        inside = voxels[np.isin(found, tissue)]
        if not len(inside):
            raise ValueError(
                f"{path} lacks FreeSurfer's labels for cerebral white matter (2 and "
                "41) or cortex (3 and 42)."
            )
        chosen = rng.choice(inside, min(len(inside), _SAMPLES), replace=False)
        points.append(apply_affine(affine, step * chosen))
    return Landmarks(*points)


def _contrast(white: np.ndarray, cortex: np.ndarray) -> float:
    spread = np.sqrt(white.var() + cortex.var())
    return float((white.mean() - cortex.mean()) / max(spread, 1e-6))


def _measure_fit(scan: Scan, landmarks: Landmarks) -> Fit | None:
    """Compare the contrast with the best that a small rigid move can reach."""
    view = field_of_view(scan.brain, scan.affine)
    seen = [rr[view.holds(rr)] for rr in (landmarks.white, landmarks.cortex)]
    if min(map(len, seen)) < _LEAST_SAMPLES:
        return None
    n_white = len(seen[0][:_SEARCHED])
    points = np.vstack([rr[:_SEARCHED] for rr in seen])
    centre = points.mean(axis=0)

    def moved(move: np.ndarray, rr: np.ndarray) -> np.ndarray:
        turn = Rotation.from_rotvec(move[:3] / _RADIUS).as_matrix()
        return (rr - centre) @ turn.T + (centre + move[3:])

    def loss(move: np.ndarray, image: Image) -> float:
        values = image.interpolate(moved(move, points), "edge")
        return -30 * _contrast(values[:n_white], values[n_white:])

    move = np.zeros(6)
    for blur in _BLURS:
        widths = blur / voxel_sizes(scan.affine)
        image = ndimage.gaussian_filter(scan.anisotropy, widths, truncate=2)
        move = minimize(
            loss,
            move,
            (Image(image, scan.affine),),
            "L-BFGS-B",
            bounds=[(-_REACH, _REACH)] * 6,
            options=dict(eps=0.05, ftol=1e-3, maxfun=70),
        ).x
    sharp = Image(scan.anisotropy, scan.affine)
    given, best = (
        _contrast(*(sharp.interpolate(moved(m, rr), "edge") for rr in seen))
        for m in (0 * move, move)
    )
    if best <= given:
        return Fit(given, given, 0.0, 0.0)
    distance = np.sqrt(np.mean(np.sum((moved(move, points) - points) ** 2, axis=1)))
    angle = np.degrees(np.linalg.norm(move[:3]) / _RADIUS)
    return Fit(given, best, float(distance), float(angle))


def check_placement(
    scan: Scan, landmarks: Landmarks, quiet: bool, cure: str = CURE
) -> Fit | None:
    """Log the fit of a scan in scanner RAS, and unless ``quiet`` warn of a poor one."""
    fit = _measure_fit(scan, landmarks)
    if fit is None:
        logger.info("    The scan holds too little of the cerebrum to check its place")
        return None
    figure = _figure(fit)
    logger.info(f"    The {figure}, and at best {fit.best:.2f} nearby")
    if quiet:
        return fit
    if fault := _out_of_place(fit):
        warn(f"{fault} {cure}")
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
    fit = _measure_fit(scan, landmarks)
    if fit is not None and fit.best > _LIKE_A_SCAN and _out_of_place(fit):
        warn(f"{_out_of_place(fit)} Check their registration to this subject's T1.")


def _figure(fit: Fit) -> str:
    return f"contrast of FA between white matter and cortex is {fit.contrast:.2f}"


def _out_of_place(fit: Fit) -> str | None:
    least = min(_MOST_FRACTION * fit.best, fit.best - _LEAST_RISE)
    if fit.distance <= _LEAST_MOVE or fit.contrast >= least:
        return None
    return (
        f"The tensors are out of place in the subject's anatomy: the {_figure(fit)}, "
        f"and would be {fit.best:.2f} after a move of about {fit.distance:.0f} mm, "
        f"with a turn of {fit.angle:.0f}°."
    )


def misfit(
    scan: Scan, points: np.ndarray, sizes: tuple[float, float], most_beyond: float
) -> str | None:
    """Say if a scan's brain is not the size of random points (mm), or juts out.

    Both go by extents along many directions, so the points may fill the white matter
    alone. A slab is as wide as the brain along some, so the widest ones count.
    """
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    scanned = apply_affine(scan.affine, rng.choice(np.argwhere(scan.brain), DRAWN))
    scanned = directions @ scanned.T
    model = directions @ points[:DRAWN].T
    widths = [np.ptp(np.percentile(rr, [1, 99], 1), 0) for rr in (scanned, model)]
    size = np.percentile(widths[0] / np.maximum(widths[1], 1e-3), 90)
    low, high = model.min(axis=1, keepdims=True), model.max(axis=1, keepdims=True)
    beyond = ((scanned < low - _MARGIN) | (scanned > high + _MARGIN)).any(axis=0).mean()
    if not sizes[0] < size < sizes[1]:
        return f"they are of the wrong size, {size:.2f} times as wide as the brain"
    if beyond > most_beyond:
        return f"{beyond:.0%} of the brain in them lies well outside the subject's"
    return None


def reversals_of(tensors: TensorImage, scan: Scan) -> list[tuple[np.ndarray, float]]:
    """List the reversals that would move a whole brain, with the distance of each."""
    if not tensors.reversals or not scan.is_whole:
        return []
    points = apply_affine(scan.affine, np.argwhere(scan.brain)[::50])
    found = []
    for move in tensors.reversals:
        distance = np.linalg.norm(apply_affine(move, points) - points, axis=1).mean()
        if distance > _REVERSAL_MOVE:
            found.append((move, float(distance)))
    return found


def describe_reversal(tensors: TensorImage, scan: Scan, t1: Image) -> str | None:
    """Say if a registration's inverse fits a T1, which is in the tensors' world."""
    if not (reversals := reversals_of(tensors, scan)):
        return None
    voxels = np.argwhere(scan.surroundings())
    voxels = voxels[:: len(voxels) // 20_000 + 1]
    points = apply_affine(scan.affine, voxels)
    likeness = like_t1(tensors, scan).values[*voxels.T]

    def fit(move: np.ndarray) -> float:
        return correlation(likeness, t1.interpolate(apply_affine(move, points)))

    applied = fit(np.eye(4))
    best, distance = max((fit(move), distance) for move, distance in reversals)
    figures = f"{applied:.2f} as it was applied, and {best:.2f} with its inverse"
    logger.info(f"    The registration's correlation with the T1 is {figures}")
    if best < max(_REVERSAL_FIT, applied + _REVERSAL_RISE):
        return None
    return (
        "Their registration seems to point the other way: the correlation with the T1 "
        f"is {figures}, {distance:.0f} mm away. Pass transform's "
        "convention='niftyreg', 'greedy' or 'mne' for a matrix of those programs; "
        "otherwise change its invert."
    )
