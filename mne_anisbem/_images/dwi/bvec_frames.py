"""Finding the frame of the b-vectors from the way that fibres continue."""

from dataclasses import replace

import numpy as np

from ..._base.messages import logger, warn
from ..._core.grid.image import voxel_axes
from ..._core.maths import algebra
from ..._formats.volumes.tensor_conventions import frame_axes
from ..._formats.volumes.tensor_image import TensorImage
from .fibre_continuity import (
    AS_READ,
    Continuity,
    angle_between,
    describe_tilt,
    measure_continuity,
    readings,
)
from .scan_brain import scan_of

_SAME = 3.0  # degrees: frames that differ by less are not told apart
_USUAL = "FSL's frame (bvec_frame='fsl')"


def settle_frame(tensors: TensorImage) -> TensorImage:
    """Turn tensors that were fitted in FSL's frame to the one that fits the fibres."""
    axes, fsl = voxel_axes(tensors.affine), frame_axes("fsl", tensors.affine)
    turns = {**readings(), "ras": axes.T @ fsl.T @ axes}
    scan = scan_of(tensors)
    found = measure_continuity(tensors, scan, turns)
    names = {AS_READ: _USUAL, "ras": "the scanner's axes (bvec_frame='ras')"}
    if np.linalg.det(axes) > 0:
        names["-i,j,k"] = "the voxel axes, as QSIPrep's are (bvec_frame='voxel')"
    best, sure = _choose(found, turns, usual=names.keys() - {"ras"})
    name = names.get(best, f"FSL's frame with axes flipped or exchanged, as ({best})")
    choice = f"The b-vectors are taken to be in {name}"
    scores = f"fibre continuity is {found.score(best):.2f}"
    if best != AS_READ:
        scores += f", against {found.score(AS_READ):.2f} in FSL's frame"
    turned = algebra.rotate(tensors.data, axes @ turns[best] @ axes.T)
    tensors = replace(tensors, data=turned)
    if tilt := describe_tilt(tensors, scan):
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


def _choose(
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
    if angle_between(turns["ras"], turns[best]) < _SAME:
        return best, sure
    if found.beats("ras", best, least=0.0):
        return "ras", set(found.rivals("ras")) <= {best}
    if best in usual or found.beats(best, "ras", least=0.0):
        return best, sure
    return max(best, "ras", key=found.score), False
