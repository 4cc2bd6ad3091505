"""Three nested surfaces from a segmentation of a whole head.

All three have their vertices on the same rays from the middle of the brain. So whatever
the labels hold, they are closed, do not cross, and are icosahedral as MNE's are.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..._base.messages import format_mm, join_names
from ..._base.threads import chunks, parallel_map, submit
from ..._core.grid.image import apply_affine, nearest
from ..._core.mesh.icosphere import icosphere
from ..._core.mesh.measures import Surface, enclosed_volume
from ..._core.mesh.search import TriangleSearch
from ..._core.voxels.fractions import covered
from ..._images.labels.label_image import (
    AIR,
    BLOOD,
    CSF,
    GRAY,
    SCALP,
    SKULL,
    SPONGY,
    WHITE,
    LabelImage,
)
from .label_repairs import Finding, mended

# Lengths are in mm, for a brain of this radius, and scale with it.
_ADULT = 68.0
_STEP = 0.4  # along a ray
_THINNEST_SKULL, _THICKEST_SKULL, _THINNEST_SCALP = 2.5, 14.0, 2.0
_GAP = 3.0  # of other tissue, that does not end a run of bone
_SPIKE, _SPIKE_ANGLE = 6.0, 0.15  # the most that a part narrower than this stands out
_LEAST_AIR = 0.1  # ml within the skull, that is worth a report
_SOME = 0.01  # of a volume: more is worth a warning
_MOVE = 0.05  # the mean, over the upper head, that changes the gain by a percent
_UPPER = -0.3  # the height of a unit ray at which that begins
_RAYS = 6  # the grade of the rays that are cast


class Envelopes(NamedTuple):
    """The surfaces from the inside out, and what was mended to make them."""

    surfaces: list[Surface]
    findings: list[Finding]


def _main_piece(mask: np.ndarray, least: float) -> np.ndarray:
    """Keep the pieces of a mask that have at least this share of the largest."""
    piece = ndimage.label(mask)[0][mask]
    sizes, kept = np.bincount(piece), mask.copy()
    kept[mask] = (sizes >= least * sizes.max())[piece]
    return kept


def without_islands(labels: LabelImage) -> tuple[LabelImage, list[Finding]]:
    """Sample the labels at about 1 mm, without what floats in air or is stray brain."""
    thinned, findings = labels.thinned(), []
    codes, affine = thinned.codes, thinned.affine
    brain = (codes == WHITE) | (codes == GRAY)
    wanted = dict(gray=[GRAY], skull=[SKULL, SPONGY], scalp=[SCALP])
    if missing := [t for t, own in wanted.items() if not any(k in codes for k in own)]:
        raise ValueError(
            f"The segmentation has no {join_names(missing)}. Check its convention or, "
            "for the brain alone, pass it to make_aniso_bem_model as tissues."
        )
    head, main_brain = codes != AIR, submit(lambda: _main_piece(brain, 0.02))
    for mask, main, what, fate in (
        (head, _main_piece(head, 1.0), "tissue is apart from the head", AIR),
        (brain, main_brain(), "grey and white matter is apart from the brain", CSF),
    ):
        stray = mask & ~main & (codes != AIR)
        codes[stray] = fate
        if stray.any():
            points = apply_affine(affine, np.argwhere(stray)) / 1e3
            volume = len(points) * abs(np.linalg.det(affine)) / 1e3
            fault = f"{volume:.2g} ml of {what}, some at {format_mm(points[0])}"
            message = f"{fault}. The surfaces pay it no heed."
            repair = mended("scalp" if fate == AIR else "inner skull", points, message)
            findings.append(Finding(repair, len(points) > _SOME * mask.sum()))
    return thinned, findings


def _last(mask: np.ndarray) -> np.ndarray:
    """Return, for each ray, the step after the last that is marked."""
    return np.where(mask.any(1), mask.shape[1] - mask[:, ::-1].argmax(1), 0)


def _end_of_run(mask: np.ndarray, start: np.ndarray, gap: float) -> np.ndarray:
    """Follow marked steps from a start, across gaps of so many mm, to their end."""
    n = round(gap / _STEP / 2)
    ahead = ndimage.maximum_filter1d(mask, 2 * n + 1, 1, origin=-n)
    ended = ~ahead & (np.arange(mask.shape[1]) >= start[:, None])
    return np.where(ended.any(1), ended.argmax(1), mask.shape[1])


def _cast(
    labels: LabelImage, centre: np.ndarray, rays: np.ndarray, scale: float
) -> np.ndarray:
    """Return the way in mm to the inner skull, outer skull and skin along each ray."""
    to_voxels, step = np.linalg.inv(labels.affine), _STEP * scale
    along = step * (np.arange(round(2.6 * _ADULT / _STEP)) + 0.5)
    start, directions = apply_affine(to_voxels, centre), rays @ to_voxels[:3, :3].T

    def piece(own: slice) -> list[np.ndarray]:
        voxels = start[:, None, None] + directions[own].T[..., None] * along
        codes = nearest(labels.codes, np.moveaxis(voxels, 0, -1))
        brain, skin = _last((codes == WHITE) | (codes == GRAY)), _last(codes != AIR)
        air = (codes == AIR) & (np.arange(len(along)) < skin[:, None])
        inner = _end_of_run((codes == CSF) | (codes == BLOOD) | air, brain, 1.0)
        outer = _end_of_run((codes == SKULL) | (codes == SPONGY) | air, inner, _GAP)
        return [inner, np.minimum(outer, inner + _THICKEST_SKULL / _STEP), skin]

    return step * np.concatenate(parallel_map(piece, chunks(len(rays), 256)), axis=1)


def _blunted(way: np.ndarray, rays: np.ndarray, height: float) -> np.ndarray:
    """Cut down narrow peaks and fill narrow pits: nerves, ears, the falx."""
    count = max(round(len(rays) * _SPIKE_ANGLE**2 / 4), 7)
    around = cKDTree(rays).query(rays, count)[1]
    way = np.maximum(way, way[around].max(1)[around].min(1) - height)
    return np.minimum(way, way[around].min(1)[around].max(1) + height)


def _beyond(
    surface: np.ndarray, tris: np.ndarray, rays: np.ndarray, gap: float
) -> np.ndarray:
    """Return the way along each ray to a distance outside a surface on those rays."""
    search, way = TriangleSearch(surface[:, None] * rays, tris), surface + gap
    for _ in range(8):
        way = way + np.maximum(gap - search.closest(way[:, None] * rays).distance, 0)
    return way


def _air_within(labels: LabelImage, inner: Surface) -> list[Finding]:
    """Report the air, or the voxels without a label, that will conduct as CSF."""
    corners = (
        apply_affine(np.linalg.inv(labels.affine), 1e3 * inner.rr)[inner.tris] + 0.5
    )
    air = (covered(corners, labels.codes.shape) == 1) & (labels.codes == AIR)
    volume = air.sum() * abs(np.linalg.det(labels.affine)) / 1e3
    if volume < _LEAST_AIR:
        return []
    points = apply_affine(labels.affine, np.argwhere(air)) / 1e3
    message = (
        f"{volume:.2g} ml within the inner skull is air or has no label, some at "
        f"{format_mm(points[len(points) // 2])}. It conducts as CSF."
    )
    matters = volume > _SOME * 1e6 * enclosed_volume(*inner[1:])
    return [Finding(mended(inner.name, points, message), matters)]


def make_envelopes(labels: LabelImage, ico: int) -> Envelopes:
    """Wrap the brain with its CSF, the bone around them, and the head.

    The labels have built-in tissues alone.
    """
    labels, findings = without_islands(labels)
    codes = labels.codes[::2, ::2, ::2]
    brain = apply_affine(
        labels.affine, 2 * np.argwhere((codes == WHITE) | (codes == GRAY))
    )
    volume = 8 * len(brain) * abs(np.linalg.det(labels.affine))
    centre, scale = brain.mean(0), np.cbrt(volume * 3 / 4 / np.pi) / _ADULT
    fine, (rays, tris) = icosphere(_RAYS)[0], icosphere(ico)
    distance, around = cKDTree(fine).query(
        rays, max(round(1.5 * len(fine) / len(rays)), 7)
    )
    weights = np.exp(-2 * (distance / distance.max()) ** 2)
    ways = (_cast(labels, centre, fine, scale)[:, around] * weights).sum(
        2
    ) / weights.sum(1)
    ways *= np.cbrt(4 / 3 * np.pi / enclosed_volume(rays, tris))  # chords cut corners
    inner, skin = (_blunted(way, rays, _SPIKE * scale) for way in ways[::2])
    inner = np.maximum(inner, 0.2 * _ADULT * scale)
    least = _beyond(inner, tris, rays, _THINNEST_SKULL * scale)
    outer = np.maximum(
        np.minimum(inner + ways[1] - ways[0], skin - _THINNEST_SCALP * scale), least
    )
    pushed = np.maximum(
        skin, _beyond(outer, tris, rays, 0.75 * _THINNEST_SCALP * scale)
    )
    crowded = np.maximum(pushed - skin, inner + ways[1] - ways[0] - outer)
    if (thin := crowded > 0.5 * scale).any():
        points = (centre + skin[thin, None] * rays[thin]) / 1e3
        message = (
            f"Over {thin.mean():.1%} of the head the skull touches the skin, or "
            "nearly, or the image ends there. Room was made for a scalp of "
            f"{_THINNEST_SCALP * scale:.1f} mm, by moving surfaces up to "
            f"{crowded.max():.1f} mm, at {format_mm(points[crowded[thin].argmax()])}."
        )
        repair = mended("scalp", points, message, crowded.max() / 1e3)
        # The lower head is far from sources and electrodes, and most images end there.
        upper = rays[:, 2] > _UPPER
        findings.append(Finding(repair, crowded[upper].clip(0).mean() > _MOVE * scale))
    names = "inner skull", "outer skull", "scalp"
    surfaces = [
        Surface(name, (centre + way[:, None] * rays) / 1e3, tris)
        for name, way in zip(names, (inner, outer, pushed), strict=True)
    ]
    return Envelopes(surfaces, findings + _air_within(labels, surfaces[0]))
