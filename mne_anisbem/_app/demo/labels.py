"""Made-up tissues for the demo head, with a folded cortex. Lengths here are in mm."""

from enum import IntEnum
from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy.ndimage import distance_transform_edt, find_objects

from ..._core.grid.image import apply_affine, nearest
from ..._core.mesh.measures import unit
from ..._core.voxels.fractions import covered
from .surfaces import CENTRE, demo_surfaces

VOXEL = 1.25
_CSF, _CORTEX = 2.0, 3.0  # their thickness
_SULCUS_WIDTH, _SULCUS_DEPTH = 1.6, 14.0
_WAVE = 0.13  # radians a millimetre, of the pattern that the sulci follow


class Tissue(IntEnum):
    """What the demo head is made of."""

    AIR = 0
    SCALP = 1
    SKULL = 2
    CSF = 3
    GREY = 4
    WHITE = 5
    VENTRICLE = 6


def _brain(points: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Name the tissue at points that lie so deep under the inner skull."""
    # Sulci run inwards from the zeros of a gyroid on a sphere around the brain.
    phase = _WAVE * 70 * unit(points - 1e3 * CENTRE) + [0.4, 1.1, 2.0]
    sines, cosines = np.sin(phase), np.cos(phase)
    gyroid = (sines * np.roll(cosines, -1, 1)).sum(1)
    slope = cosines * np.roll(cosines, -1, 1) - sines * np.roll(sines, 1, 1)
    aside = abs(gyroid) / (_WAVE * np.linalg.norm(slope, axis=1) + 1e-9)
    sulcus = np.hypot(aside, np.maximum(depth - _SULCUS_DEPTH, 0))
    fissure = np.hypot(points[:, 0], np.maximum(depth - 2 * _SULCUS_DEPTH, 0))
    under = np.minimum(depth - _CSF, np.minimum(sulcus, fissure) - _SULCUS_WIDTH / 2)
    tissue = Tissue.CSF + np.digitize(under, [0, _CORTEX])
    offsets = np.c_[np.abs(points[:, 0]), points[:, 1:]] - [10, -16, 11]
    tissue[np.linalg.norm(offsets / [6, 22, 6], axis=1) < 1] = Tissue.VENTRICLE
    return tissue


@cache
def tissue_image() -> tuple[np.ndarray, np.ndarray]:
    """Return the tissue of each voxel of the head, and the affine to the MRI frame."""
    skin = 1e3 * demo_surfaces()[-1].rr
    affine = from_matvec(VOXEL * np.eye(3), VOXEL * (skin.min(0) // VOXEL - 2))
    shape = tuple((np.ptp(skin, axis=0) / VOXEL + 6).astype(int).tolist())
    tissue = np.zeros(shape, np.uint8)
    for _, rr, tris in demo_surfaces():
        tissue += (
            covered(apply_affine(np.linalg.inv(affine), 1e3 * rr)[tris] + 0.5, shape)
            > 0.5
        )
    box = tuple(slice(s.start - 1, s.stop + 1) for s in find_objects(tissue)[-1])
    inside = tissue[box] == Tissue.CSF
    depth = VOXEL * (distance_transform_edt(inside)[inside] - 0.5)
    points = apply_affine(affine, np.argwhere(inside) + [s.start for s in box])
    tissue[box][inside] = _brain(points, depth)
    return tissue, affine


def classify(points: np.ndarray) -> np.ndarray:
    """Name the tissue at points of the MRI frame."""
    tissue, affine = tissue_image()
    return nearest(tissue, apply_affine(np.linalg.inv(affine), points))
