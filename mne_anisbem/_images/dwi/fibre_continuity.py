"""Telling from the way that fibres continue whether axes are flipped or tilted."""

from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from ..._base.messages import logger, warn
from ..._core.grid.image import Image, voxel_axes, voxel_sizes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_files import frame_axes
from ..._formats.volumes.tensor_image import TensorImage
from .scan_brain import Scan, scan_of, slices_for

AS_READ = "i,j,k"
_LEAST_FA = 0.2
_MOST_SEEDS = 4000
_LEAST_STEPS = 500
_STEP = 4.0  # mm, at least
# Another reading is clearly better if it gains this fraction of its score, and this
# many standard errors. Noise lowers the score and the cost of a flip together.
_GAIN = 0.05
_ERRORS = 4.0
# Fibres that continue this well, even over a doubled step, are a synthetic field. That
# may well be smoother yet under another reading: circles become straight rays.
_SMOOTH = 0.8
_LEAST_TILT = 8.0  # degrees; sound scans show up to 5
_TILT_ERRORS = 3.0  # fewer than for a flip, since the rotation was found by other means
_TILT_VOXEL = 2.5  # mm: finer images are thinned to find a tilt
_SAME_FRAME = 3.0  # degrees: frames that differ by less are not told apart


def readings() -> dict[str, np.ndarray]:
    """Name each way to flip and exchange axes, up to reversing all three."""
    found = {}
    for order in permutations("ijk"):
        for flipped in (None, "i", "j", "k"):
            name = ",".join("-" * (axis == flipped) + axis for axis in order)
            signs = np.diag([-1.0 if axis == flipped else 1.0 for axis in "ijk"])
            found[name] = signs[["ijk".index(axis) for axis in order]]
    return found


class Continuity(NamedTuple):
    """For each reading, the score of each step; NaN where it found no data."""

    steps: dict[str, np.ndarray]

    def score(self, name: str) -> float:
        """Return the mean score of a reading."""
        found = self.steps[name]
        return float(np.nansum(found) / max(np.isfinite(found).sum(), 1))

    @property
    def enough(self) -> bool:
        """Whether there are enough steps to compare readings."""
        return bool(np.isfinite(self.steps[AS_READ]).sum() >= _LEAST_STEPS)

    @property
    def smooth(self) -> bool:
        """Whether the field is too smooth to be a scan."""
        return self.score(AS_READ) >= _SMOOTH

    def beats(
        self, first: str, second: str, least: float = _GAIN, errors: float = _ERRORS
    ) -> bool:
        """Tell whether a reading is clearly better, on steps where both find data."""
        gains = self.steps[first] - self.steps[second]
        gains = gains[np.isfinite(gains)]
        if len(gains) < _LEAST_STEPS:
            return False
        error = gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > max(least * self.score(first), errors * error))

    def rivals(self, name: str) -> list[str]:
        """List the flips and exchanges that a reading does not clearly beat."""
        others = (other for other in readings() if other != name)
        return [other for other in others if not self.beats(name, other)]


def _measure(
    tensors: TensorImage, scan: Scan, turns: dict[str, np.ndarray]
) -> Continuity:
    """Score readings, each a matrix on the components along the voxel axes."""
    length = max(_STEP, 1.2 * voxel_sizes(tensors.affine).mean())
    found = _steps(tensors, scan, turns, length)
    if found.smooth and scan.is_whole:  # as an atlas may be
        return _steps(tensors, scan, turns, 2 * length)
    return found


def _seeds(tensors: TensorImage, scan: Scan) -> np.ndarray:
    """Draw, the same way each time, voxels that have a clear principal direction."""
    seeds = np.argwhere(scan.measured & scan.brain & (scan.anisotropy > _LEAST_FA))
    count = min(len(seeds), 3 * _MOST_SEEDS)
    seeds = seeds[np.random.default_rng(0).choice(len(seeds), count, replace=False)]
    # A rule or a mask may have made the voxel isotropic since it was measured.
    seeds = seeds[algebra.fractional_anisotropy(tensors.data[*seeds.T]) > 0.1]
    order = np.argsort(-scan.anisotropy[*seeds.T], kind="stable")
    return seeds[np.sort(order[:_MOST_SEEDS])]


def _steps(
    tensors: TensorImage, scan: Scan, turns: dict[str, np.ndarray], length: float
) -> Continuity:
    """Score a step each way from each seed.

    A reading turns all tensors alike, so it changes only where the step leads.
    """
    seeds = _seeds(tensors, scan)
    if not len(seeds):
        return Continuity({name: np.zeros(0) for name in turns})
    fibres = np.linalg.eigh(tensors.data[*seeds.T])[1][:, :, 2]
    dyads = (fibres[:, :, None] * fibres[:, None, :]).reshape(-1, 9)
    usable = scan.brain & scan.measured
    # A rim of empty voxels takes the steps that leave the image.
    rows = np.full(np.add(usable.shape, 2), -1, np.int32)
    rows[1:-1, 1:-1, 1:-1][usable] = np.arange(usable.sum())
    shapes = np.vstack([tensors.data[usable].reshape(-1, 9), np.full(9, np.nan)])
    shapes /= shapes[:, ::4].mean(axis=1, keepdims=True)

    def excess(voxels: np.ndarray) -> np.ndarray:
        index = np.ravel_multi_index((voxels + 1.5).astype(int).T, rows.shape, "clip")
        return np.einsum("ij,ij->i", shapes.take(rows.take(index), axis=0), dyads) - 1

    sizes = voxel_sizes(tensors.affine)
    steps = length * fibres @ voxel_axes(tensors.affine)
    scores = {}
    with np.errstate(all="ignore"):
        scale = excess(seeds).sum() / len(seeds)
        for name, turn in turns.items():
            step = steps @ turn.T / sizes
            scores[name] = np.r_[excess(seeds + step), excess(seeds - step)] / scale
    return Continuity(scores)


def _describe_tilt(tensors: TensorImage, scan: Scan, flip: str = AS_READ) -> str | None:
    """Say if a brain's fibres continue clearly better after a turn than a flip."""
    if not scan.is_whole:
        return None
    axes = voxel_axes(tensors.affine)
    turns, pivots = {}, {}
    known = {name: readings()[name] for name in (AS_READ, flip)}
    for rotation in _best_rotations(tensors, scan):
        turn = axes.T @ rotation.as_matrix() @ axes
        if _angle_between(turn, known[flip]) > _LEAST_TILT:
            angle = rotation.magnitude()
            name = f"{np.degrees(angle):.0f}°"
            turns[name], pivots[name] = turn, rotation.as_rotvec() / max(angle, 1e-9)
    if not turns:
        return None
    found = _measure(tensors, scan, {**known, **turns})
    best = max(turns, key=found.score)
    if found.smooth or not all(found.beats(best, k, 0, _TILT_ERRORS) for k in known):
        return None
    axis = ", ".join(f"{x:.2f}" for x in pivots[best])
    return f"fibres continue better if all are turned by {best}, about ({axis})"


def _angle_between(first: np.ndarray, second: np.ndarray) -> float:
    """Return the degrees between two readings, for which a sign does not matter."""
    between = first.T @ second
    cosine = (np.trace(between) * np.linalg.det(between) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def check_orientation(tensors: TensorImage, scan: Scan) -> dict[str, float]:
    """Score each reading; warn if another is better, or a brain cannot be judged."""
    found = _measure(tensors, scan, readings())
    matters = tensors.from_scan and scan.is_whole and len(found.steps[AS_READ]) > 0
    if not found.enough:
        _undecided("too few voxels are anisotropic", matters)
        return {}
    scores = {name: found.score(name) for name in found.steps}
    rival = max(score for name, score in scores.items() if name != AS_READ)
    summary = (
        f"is {scores[AS_READ]:.2f} as read, and at most {rival:.2f} with axes flipped "
        "or exchanged"
    )
    # A flip need only beat the given reading, but an exchange must beat all.
    better = [
        name
        for name in found.steps
        if found.beats(name, AS_READ)
        and (name.replace("-", "") == AS_READ or not found.rivals(name))
    ]
    best = max(better, key=found.score, default=AS_READ)
    if found.smooth:
        _undecided(f"the field is too smooth. Fibre continuity {summary}", False)
    elif not tensors.from_scan and voxel_sizes(tensors.affine).mean() > _STEP:
        _undecided("in such coarse voxels, a made-up field looks rough", False)
    elif tilt := _describe_tilt(tensors, scan, best):
        warn(
            f"The orientation of the tensors looks wrong: {tilt}. That happens when "
            "the components are resampled without being turned, or with the wrong "
            "convention or bvec_frame. Read the tensors on the grid of their scan, and "
            "move them with `register_tensors` or `TensorVolume.transform`."
        )
    elif best != AS_READ:
        warn(
            "The orientation of the tensors looks wrong: fibres continue better with "
            f"voxel axes flipped or exchanged, as ({best}) instead of (i,j,k), with a "
            f"score of {scores[best]:.2f} against {scores[AS_READ]:.2f}. Check "
            "`convention` and bvec_frame, or fit the scan again with `fit_tensors`, "
            "where bvec_frame='auto' finds the frame of the b-vectors."
        )
    elif found.rivals(AS_READ):
        _undecided(f"fibre continuity {summary}", matters)
    else:
        logger.info(f"    Fibre continuity {summary}")
    return scores


def _undecided(reason: str, matters: bool) -> None:
    message = f"The orientation of the tensors cannot be judged: {reason}"
    if matters:
        warn(
            f"{message}. A flipped axis would go unnoticed, so make sure of "
            "`convention` and bvec_frame, and see that the ellipses in "
            "`TensorVolume.plot` run along the bundles."
        )
    else:
        logger.info(f"    {message}")


def _best_rotations(tensors: TensorImage, scan: Scan) -> list[Rotation]:
    """Return the best rotation near none, and the best of all, along the world's axes.

    A tensor field changes least along its fibres. With G its structure tensor and A the
    anisotropic part of each tensor, the rotation R that minimises the sum of G : R A Rᵀ
    lays the fibres along those directions. In coarse voxels the best of all may be an
    artefact, so both need confirming.
    """
    form = _quadratic_form(tensors, scan)
    if not form.any():
        return []
    form /= np.linalg.norm(form)

    def cost(turns: np.ndarray) -> np.ndarray:
        flat = Rotation.from_rotvec(turns).as_matrix().reshape(*turns.shape[:-1], 9)
        return np.sum(flat @ form * flat, axis=-1)

    trials = np.random.default_rng(0).uniform(-2, 2, (1000, 3))
    starts = np.zeros(3), trials[cost(trials).argmin()]
    return [Rotation.from_rotvec(minimize(cost, start, tol=1e-4).x) for start in starts]


def _quadratic_form(tensors: TensorImage, scan: Scan) -> np.ndarray:
    """Return the 9 x 9 matrix of the sum of G : R A Rᵀ, in the entries of R."""
    coarse = slices_for(_TILT_VOXEL, tensors.affine)
    data, affine = Image(tensors.data, tensors.affine).crop(coarse)
    # The edge of the data is no edge of a bundle.
    inner = ndimage.binary_erosion((scan.brain & scan.measured)[coarse])
    voxels = np.argwhere(inner & (scan.anisotropy[coarse] > _LEAST_FA))

    def shapes(voxels: np.ndarray) -> np.ndarray:
        values = data[*voxels.T]
        values = values / algebra.mean_eigenvalue(values)[:, None, None] - np.eye(3)
        return values.reshape(-1, 9)

    slopes = [shapes(voxels + e) - shapes(voxels - e) for e in np.eye(3, dtype=int)]
    gradient = np.stack(slopes, axis=-1) @ np.linalg.inv(affine[:3, :3])
    structure = (gradient.swapaxes(1, 2) @ gradient).reshape(-1, 9)
    form = (structure.T @ shapes(voxels)).reshape(3, 3, 3, 3)
    return form.swapaxes(1, 2).reshape(9, 9)


def settle_frame(tensors: TensorImage) -> TensorImage:
    """Turn tensors that were fitted in FSL's frame to the one that fits the fibres."""
    axes = voxel_axes(tensors.affine)
    fsl = frame_axes("fsl", tensors.affine)
    turns = {**readings(), "ras": axes.T @ fsl.T @ axes}
    scan = scan_of(tensors)
    found = _measure(tensors, scan, turns)
    names = {AS_READ: "FSL's frame (bvec_frame='fsl')"}
    if np.linalg.det(axes) > 0:
        names["-i,j,k"] = "the voxel axes, as QSIPrep's are (bvec_frame='voxel')"
    best, sure = _choose_frame(found, turns, usual=set(names))
    names["ras"] = "the scanner's axes (bvec_frame='ras')"
    name = names.get(best, f"FSL's frame with axes flipped or exchanged, as ({best})")
    choice = f"The b-vectors are taken to be in {name}"
    scores = f"fibre continuity is {found.score(best):.2f}"
    if best != AS_READ:
        scores += f", against {found.score(AS_READ):.2f} in FSL's frame"
    turned = algebra.rotate(tensors.data, axes @ turns[best] @ axes.T)
    tensors = replace(tensors, data=turned)
    if tilt := _describe_tilt(tensors, scan):
        warn(
            f"The orientation of the b-vectors looks wrong: {tilt}. That happens when "
            "a scan is resampled and its b-vectors are not turned with it. Fit the "
            "scan on its own grid, or use the b-vectors that were written with this "
            "one."
        )
    elif not sure:
        warn(
            "The orientation check cannot tell the frame of the b-vectors: the scan is "
            f"too small, too noisy or too smooth. {choice}. If you know better, pass "
            "bvec_frame='fsl' (dcm2niix, FSL), 'voxel' (QSIPrep) or 'ras'."
        )
    else:  # anything unusual is shown even when only warnings are
        (logger.info if best == AS_READ else logger.warning)(f"    {choice}: {scores}")
    return tensors


def _choose_frame(
    found: Continuity, turns: dict[str, np.ndarray], usual: set[str]
) -> tuple[str, bool]:
    """Return the best reading, and whether it is clearly that."""
    best = max(readings(), key=found.score)
    if not found.enough or (found.smooth and best != AS_READ):
        return AS_READ, False
    sure = not found.rivals(best)
    if not sure and not found.beats(best, AS_READ):
        best = AS_READ
    # In a tilted scan the scanner's axes are none of the flips, but may be near one.
    if _angle_between(turns["ras"], turns[best]) < _SAME_FRAME:
        return best, sure
    if found.beats("ras", best, least=0.0):
        return "ras", set(found.rivals("ras")) <= {best}
    if best in usual or found.beats(best, "ras", least=0.0):
        return best, sure
    return max(best, "ras", key=found.score), False
