"""The steps from a T1 and the brain's labels to the labels of the whole head."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from ..._core.grid.image import Grid, apply_affine
from ..._core.grid.morphology import box_around, dilate
from ..labels.label_image import AIR, CSF, SCALP, SKULL, SPONGY, LabelImage
from .checks import check_air, check_cover, check_gap, check_t1, without_offset
from .cranium import Levels, brain_hull, csf_level, eyes, pools, spinal_canal
from .missing_parts import cut_rays, describe
from .rays import carried_over, enclosed, slant, smoothed, sphere, way_out
from .scan import Scan, is_brain, make_scan, regridded, subdivided
from .skin import air_level, soft_tissue, solid_head
from .skull_base import bone_and_air
from .skull_edges import Edges, bone_level, find_edges, read_profiles

_LEAST_SCALP = 3.0  # mm over any bone
_ROOTS = 4.0  # mm by which the spinal canal is wider, where nerves leave it
_DEEPEST = 28.0  # mm from brain to skin; only the base of the skull lies deeper
_LOWEST = -0.25  # the sine of the angle at which the vault ends, under the horizon


class HeadLabels(NamedTuple):
    """The tissues of a whole head, and how much of them is not from the image."""

    codes: np.ndarray
    affine: np.ndarray
    guessed: float
    made_up: list[str]


class _Outline(NamedTuple):
    """The brain and the head, as voxels and as the distance along each ray."""

    hull: np.ndarray
    head: np.ndarray
    envelope: np.ndarray
    skin: np.ndarray  # made up where the ray is cut
    end: np.ndarray  # where the image ends on a ray that is cut, else infinite
    vault: np.ndarray  # which rays pass through it
    air: float  # its brightness


def _vault(cover: np.ndarray) -> np.ndarray:
    """Mark the rays through the vault, given the mm from brain to skin."""
    return (cover < _DEEPEST) & (sphere().directions[:, 2] > _LOWEST)


def _outline(scan: Scan) -> _Outline:
    """Find the skin, and carry it on where the image ends."""
    hull = brain_hull(scan)
    check_air(air := air_level(scan, hull))
    head = solid_head(scan, soft_tissue(scan, air), hull)
    skin, envelope = way_out(scan, head), smoothed(way_out(scan, hull), 2)
    cover, upwards = (skin - envelope) / slant(envelope), sphere().directions[:, 2]
    check_cover(np.percentile(cover[upwards > 0], 60))
    vault = _vault(cover)
    cut = cut_rays(scan, skin, vault)
    whole = np.maximum(skin, envelope + carried_over(skin - envelope, ~cut))
    end = np.where(cut, skin - 1, np.inf)
    return _Outline(hull, head, envelope, np.where(cut, whole, skin), end, vault, air)


def _skull(scan: Scan, outline: _Outline) -> tuple[Edges, Levels]:
    """Find the distance along each ray to the skull, around the brain and its CSF."""
    hull, head, envelope, skin, end, vault, air = outline
    profiles = read_profiles(scan, envelope, skin, end)
    levels = Levels(air, bone_level(profiles, vault), max(csf_level(scan, hull), 0.01))
    cover = float(np.median(profiles.skin[vault]))
    if (wide := pools(scan, hull, head, cover, levels)).any():
        envelope = np.maximum(envelope, smoothed(way_out(scan, hull | wide), 4))
        profiles = read_profiles(scan, envelope, skin, end)
        vault = _vault(profiles.skin) | vault
    edges = find_edges(profiles, vault, levels.csf, min(scan.scale, 1))
    inner, outer = (envelope + depth * profiles.slant for depth in edges[:2])
    return Edges(inner, outer, edges.shown), levels


def _painted(scan: Scan, outline: _Outline, edges: Edges, levels: Levels) -> np.ndarray:
    """Give each voxel its tissue, with CSF for all within the skull."""
    head, sizes = outline.head, scan.sizes
    inside, cranium = enclosed(scan, edges.inner), enclosed(scan, edges.outer)
    cranium |= dilate(inside, 1.5 * sizes.max(), sizes)
    canal = spinal_canal(scan, outline.hull) & scan.seen
    spared = dilate(canal, _ROOTS, sizes) | eyes(scan, head, levels)
    bone, air = bone_and_air(scan, head, cranium, spared, levels)
    cover = dilate(cranium, _LEAST_SCALP, sizes)
    if (cut := np.isfinite(outline.end) & outline.vault).any():
        cover |= enclosed(scan, np.where(cut, outline.skin, edges.outer))
    codes = np.full(head.shape, AIR, np.uint8)
    codes[head & ~air | cover & ~head] = SCALP
    codes[bone | cranium & ~canal] = SKULL
    codes[inside] = CSF
    return codes


def _with_brain(scan: Scan, codes: np.ndarray, brain: LabelImage) -> LabelImage:
    """Put a head on the voxels of the brain's labels, with more if it needs them."""
    own = subdivided(brain.grid)
    ends = np.array([[p.start, p.stop - 1] for p in box_around(codes != AIR, 0)]).T
    ends = np.rint(apply_affine(np.linalg.solve(own.affine, scan.affine), ends)).astype(
        int
    )
    low, high = np.minimum(ends.min(0), 0), np.maximum(ends.max(0) + 1, own.shape)
    grid = Grid(tuple((high - low).tolist()), own.affine @ from_matvec(np.eye(3), low))
    codes = regridded(codes, scan.affine, grid)
    given = regridded(brain.codes, brain.affine, grid)
    outside = np.isin(np.arange(256), [AIR, SCALP, SKULL, SPONGY])
    kept = is_brain(given) | (codes == CSF) & ~outside[given]
    return LabelImage(np.where(kept, given, codes), grid.affine)


def label_head(values: np.ndarray, affine: np.ndarray, brain: LabelImage) -> HeadLabels:
    """Label the head in a T1, around a brain in the same world."""
    values = without_offset(values)
    check_t1(values, affine, brain)
    scan = make_scan(values, affine, brain)
    outline = _outline(scan)
    edges, levels = _skull(scan, outline)
    vault, cut = outline.vault, np.isfinite(outline.end)
    check_gap(float(np.median((edges.outer - outline.envelope)[vault])), affine)
    codes = _painted(scan, outline, edges, levels)
    skin = np.minimum(outline.skin, outline.end)
    added = scan.millilitres((codes != AIR) & ~outline.head)
    made_up = describe(cut, vault, skin, skin - outline.envelope, added)
    labels = _with_brain(scan, codes, brain)
    guessed = float(1 - edges.shown[vault].mean())
    return HeadLabels(labels.codes, labels.affine, guessed, made_up)
