"""Whether a registration was applied the wrong way round. Lengths are in mm."""

import numpy as np

from ..._base.messages import logger, warn
from ..._core.grid.image import apply_affine
from ..._formats.volumes.tensor_image import TensorImage
from ..dwi.scan_brain import Scan, scan_of
from .registration import Image, like_t1

_SAMPLES = 20_000
_LEAST_MOVE = 2.0
# The inverse is the right way if its correlation with the T1 is this, and this much
# more.
_LEAST_FIT = 0.3
_LEAST_RISE = 0.05


def check_direction(tensors: TensorImage, t1: Image) -> None:
    """Warn if a registration's inverse would lay tensors better on a T1."""
    if found := describe_reversal(tensors, scan_of(tensors), t1):
        warn(f"The tensors are out of place. {found}")


def reversals_of(tensors: TensorImage, scan: Scan) -> list[tuple[np.ndarray, float]]:
    """List the reversals that would move a whole brain, with the distance of each."""
    if not tensors.reversals or not scan.is_whole:
        return []
    points = apply_affine(scan.affine, np.argwhere(scan.brain)[::50])
    moves = [
        (
            move,
            float(np.linalg.norm(apply_affine(move, points) - points, axis=1).mean()),
        )
        for move in tensors.reversals
    ]
    return [(move, distance) for move, distance in moves if distance > _LEAST_MOVE]


def describe_reversal(tensors: TensorImage, scan: Scan, t1: Image) -> str | None:
    """Say if a registration's inverse fits a T1, which is in the tensors' world."""
    if not (reversals := reversals_of(tensors, scan)):
        return None
    voxels = np.argwhere(scan.surroundings())
    voxels = voxels[:: len(voxels) // _SAMPLES + 1]
    points, likeness = (
        apply_affine(scan.affine, voxels),
        like_t1(tensors, scan).values[*voxels.T],
    )

    def fit(move: np.ndarray) -> float:
        values = t1.at(apply_affine(move, points))
        if not np.ptp(values) or not np.ptp(likeness):
            return 0.0
        return float(np.corrcoef(likeness, values)[0, 1])

    own = fit(np.eye(4))
    best, distance = max((fit(move), distance) for move, distance in reversals)
    figures = f"{own:.2f} as it was applied, and {best:.2f} with its inverse"
    logger.info(f"    The registration's correlation with the T1 is {figures}")
    if best < max(_LEAST_FIT, own + _LEAST_RISE):
        return None
    return (
        "Their registration seems to point the other way: the correlation with the T1 "
        f"is {figures}, {distance:.0f} mm away. Pass transform's "
        "convention='niftyreg', 'greedy' or 'mne' for a matrix of those programs; "
        "otherwise change its invert."
    )
