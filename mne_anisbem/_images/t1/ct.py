"""The bone and sinuses of a CT, laid into a head that was labelled from its T1."""

from dataclasses import replace
from typing import Any

import nibabel
import numpy as np
from nibabel.spatialimages import SpatialImage
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ..._base.messages import logger, warn
from ..._core.grid.image import Image, apply_affine, voxel_sizes, voxel_volume
from ..._core.grid.morphology import (
    box_around,
    closing,
    dilate,
    erode,
    filled,
    is_any,
    joined_to,
    largest_component,
    opening,
)
from ..._core.grid.rays import Rays
from ..._formats.volumes.label_files import read_volume
from ..labels.borders import with_built_in_roles
from ..labels.head_axes import head_axes
from ..labels.label_image import AIR, BONE, CSF, FLUID, SCALP, SKULL, SPONGY, LabelImage
from .rays import sphere
from .scan import is_brain

# In Hounsfield units: air is -1000, fat -100, brain 30 and compact bone about 1500.
_AIR = -500.0  # halfway from air to water
_FAT = -150.0  # no tissue is darker
_BONE = 200.0  # above clotted blood and contrast agent in tissue
_SPONGY = 850.0  # halfway from there to compact bone
_METAL = 2500.0  # above the densest bone, and under 3071, where most scanners clip
_KINDS = [_AIR, -30, 100, 300, 600, 900, 1200]  # between air, fat, water and bone
# In mm.
_BLUR = 2.0  # how far a scanner spreads an edge
_STREAKS = 12.0  # from metal; they fade with the distance
_STRAND = 1.5  # the radius of a ball that fits into no blurred wire or streak
_BRIDGE = 12.0  # that of one which hardly enters the gap that a contact leaves
_DIPLOE = 4.0  # half the width of the widest spongy bone between two tables
_SKULL = 6.0  # its usual thickness
_THICKEST_SLICE = 3.0  # half of that
_DEEPEST = 25.0  # from the brain to the skin, over the vault
_FAR = 2.0  # the least misfit that is refused: a registration leaves about 1 mm
_LEVER = 80.0  # from the middle of the brain to the skull

_CHIP = 0.003  # of all the bone, about 2 ml: a loose piece that is smaller is no flap
_BETTER = 1.05  # the factor in mutual information that another place must gain
_LEAST_SEEN = 0.25  # of the brain
_MOST_FOREIGN = 0.08  # of the brain that may be metal, streaks, or air after surgery


def _field_of_view(values: np.ndarray) -> np.ndarray:
    """Mark the tissue, and what lies between tissue, whatever pads the image."""
    tissue = values > _AIR
    corners = np.zeros_like(tissue)
    corners[np.ix_(*[[0, -1]] * 3)] = True
    if (values[corners] == 0).any():  # resampling pads with zeros, which are water
        tissue &= ~joined_to(values == 0, corners)
    seen = np.zeros_like(tissue)
    for axis in range(3):
        before = np.logical_or.accumulate(tissue, axis)
        after = np.flip(np.logical_or.accumulate(np.flip(tissue, axis), axis), axis)
        seen |= before & after
    return seen


def _check_units(ct: Image, name: str) -> None:
    """Refuse an image that lacks the values of air, of soft tissue or of bone."""
    values, affine = ct.every(2)
    for kind, low, high in (
        ("air", -1100, -900),
        ("soft tissue", _FAT, 100),
        ("bone", 600, _METAL),
    ):
        if ((values > low) & (values < high)).sum() * voxel_volume(affine) < 5:
            raise ValueError(
                f"`ct` must be in Hounsfield units, but {name} has no {kind} ({low:g} "
                f"to {high:g}): its values run from {values.min():.0f} to "
                f"{values.max():.0f}. It may be offset by 1024, windowed, or an MRI. "
                "Convert the CT again from its DICOM files."
            )


def _information(ct: Image, points: np.ndarray, t1_bins: np.ndarray) -> float:
    """Return the mutual information of the CT at some points with the T1 there."""
    bins = np.digitize(ct.interpolate(points, "edge"), _KINDS)
    joint = np.bincount(8 * t1_bins + bins, minlength=128).reshape(16, 8) + 1e-9
    joint /= joint.sum()
    return (joint * np.log(joint / np.outer(joint.sum(1), joint.sum(0)))).sum()


def _best_fit(ct: Image, points: np.ndarray, bins: np.ndarray) -> tuple[float, Any]:
    """Shift and turn points uphill; return their information, and them."""
    best, centre = _information(ct, points, bins), points.mean(0)
    for step in (8, 8, 4, 4, 2, 2, 1, 1, 0.5, 0.5):
        for shift in step * np.r_[np.eye(3), -np.eye(3)]:
            turn = Rotation.from_rotvec(shift / _LEVER).as_matrix()
            for tried in (points + shift, (points - centre) @ turn.T + centre):
                if (score := _information(ct, tried, bins)) > best:
                    best, points = score, tried
    return best, points


def _misfit(ct: Image, in_view: Image, t1: Image, brain: LabelImage) -> str:
    """Say how a CT is off the T1, if it is."""
    codes, affine = brain.image.every(2)
    rng = np.random.default_rng(0)
    voxels = rng.choice(np.argwhere(is_brain(brain.wholes[codes])), 10_000)
    points = apply_affine(affine, voxels + rng.uniform(-0.5, 0.5, voxels.shape))
    centre = points.mean(0)
    if (seen := in_view.nearest(points)).mean() < _LEAST_SEEN:
        return f"it shows only {seen.mean():.0%} of the brain"
    points = points[seen]
    values = ct.nearest(points)
    if (foreign := np.mean((values < _AIR) | (values > 2 * _BONE))) > _MOST_FOREIGN:
        return f"{foreign:.0%} of the brain is bone or air in it"
    # Around the skull, but not in the neck and jaw, which move between scans.
    dark = np.median(t1.nearest(points)) / 4
    points += (points - centre) * rng.uniform(10, 35, (len(points), 1)) / _LEVER
    points = points[in_view.nearest(points) | (t1.nearest(points) < dark)]  # no padding
    brightness = t1.interpolate(points)
    bins = np.digitize(brightness, np.quantile(brightness, np.arange(1, 16) / 16))
    best, moved = _best_fit(ct, points, bins)
    move = np.sqrt(((moved - points) ** 2).sum(1).mean())
    far = _FAR / seen.mean()  # a part of the skull holds the fit less firmly
    if move > far and best > _BETTER * _information(ct, points, bins):
        return f"it fits better when moved by about {move:.0f} mm"
    right = head_axes(brain)[0]
    mirrored = points - 2 * np.outer((points - centre) @ right, right)
    if _best_fit(ct, mirrored, bins)[0] > _BETTER * best:
        return "it fits better with left and right swapped"
    return ""


def read_ct(source: Any, t1: Image, brain: LabelImage) -> Image:
    """Read a CT that lies on a T1, with NaN where it shows nothing of the head."""
    if type(source) is SpatialImage:  # as from mne.transforms.apply_volume_registration
        source = nibabel.Nifti1Image(np.asarray(source.dataobj, "f"), source.affine)
    values, grid, name = read_volume(source, bytes_per_value=16)
    logger.info(f"Reading the CT from {name}")
    ct = Image(np.array(values, np.float32, order="C"), grid.affine)
    np.nan_to_num(ct.values, copy=False, nan=-1000)
    _check_units(ct, name)
    in_view = Image(_field_of_view(ct.values), ct.affine)
    ct.values[~in_view.values] = -1000
    if fault := _misfit(ct, in_view, t1, brain):
        raise ValueError(
            f"`ct` does not lie on the T1: {fault}. Check that both are of one person, "
            "register the CT by mne.transforms.compute_volume_registration, and view "
            "it over the T1."
        )
    if (size := voxel_sizes(ct.affine).max()) > _THICKEST_SLICE + 0.01:
        warn(
            f"The CT has slices of {size:.2g} mm, which blur the bone that lies along "
            "them and make it too thick. Use slices of about 1 mm."
        )
    ct.values[~in_view.values] = np.nan
    return ct


def _bone(units: np.ndarray, metal: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Mark the bone, and carry it on through what metal hides."""
    glare = dilate(metal, _BLUR, sizes)
    streaked = dilate(metal, _STREAKS, sizes)
    dense = (units > np.where(streaked, np.float32(2 * _BONE), _BONE)) & ~glare
    # A blurred edge lies at half its height. Spongy bone between two tables has about a
    # third of theirs, and the cut of a saw has less.
    window = 2 * np.rint(_BLUR / sizes).astype(int) + 1
    peak = ndimage.maximum_filter(units * dense, window)
    bone = dense & (units > 0.5 * peak)
    bone |= dense & (units > 0.3 * peak) & closing(bone, _DIPLOE, sizes)
    # Thin bone is a sheet, which fills a cross-section of a box as no wire does.
    thin = bone & ~opening(bone, _STRAND, sizes)
    box = 2 * window - 1
    strands = thin & (ndimage.uniform_filter(np.float32(thin), box) < 0.8 / box.min())
    bone &= ~strands
    hidden = glare | strands | streaked & ~dense & ((units > _BONE) | (units < _FAT))
    bone = largest_component(bone, _CHIP)
    gaps = closing(bone, _BRIDGE, sizes) & ~bone
    holes = opening(gaps & ~hidden, _BLUR, sizes)  # real ones, that a wire may pass
    bone |= gaps & hidden & ~(glare & dilate(holes, 2 * _BLUR, sizes))
    return largest_component(bone, _CHIP)


def _flooded(codes: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Let the scalp and the CSF flow into the unknown voxels, with bone as a dam.

    The scalp is the faster, and so fills most of a hole. What neither reaches is
    enclosed in bone, and is marrow.
    """
    flat = np.where(unknown, np.uint8(SPONGY), codes).ravel()
    left = np.flatnonzero(unknown)
    steps = np.array([1, codes.shape[2], codes.shape[1] * codes.shape[2]])
    count = 0
    while len(left) != count:
        count = len(left)
        for tissue in (SCALP, CSF, SCALP, SCALP):
            around = flat.take(left + np.r_[steps, -steps][:, None], mode="clip")
            reached = (around == tissue).any(0)
            flat[left[reached]] = tissue
            left = left[~reached]
    return flat.reshape(codes.shape)


def _relabelled(codes: np.ndarray, units: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the tissues of a head in air, given the CT on its voxels."""
    brain, old_bone = is_brain(codes), is_any(codes, BONE)
    inside = brain | is_any(codes, FLUID)
    ended = np.isnan(units) & (old_bone | inside)
    # The skin stays the T1's, which keeps out the table and the bandages.
    under_skin = erode(filled(codes != AIR), _BLUR, sizes)
    seen = under_skin & np.isfinite(units) & ~dilate(ended, _BLUR, sizes)
    units = np.where(seen, units, np.float32(0))
    metal = units > _METAL

    bone = joined_to(_bone(units, metal, sizes) & ~brain, old_bone)
    if ended.any():  # both skulls, and the step between them
        seam = dilate(ended, 2 * _BLUR, sizes)
        bone |= seam & closing(bone | old_bone & seam, _DIPLOE, sizes)
    bone &= seen & ~brain
    # Air within the skull is left by surgery, and near metal it may be a streak.
    air = (units < _AIR) & ~inside & ~bone
    sure = ~dilate(inside, _SKULL, sizes) & ~dilate(metal, _STREAKS, sizes)
    air = joined_to(air, sure | (codes == AIR))

    soft = seen & ~bone & ~air & ~brain
    outside = joined_to((codes == SCALP) & ~bone | ~under_skin, ~under_skin)
    deep = erode(inside & ~bone, _BLUR, sizes)
    within = joined_to(deep | brain, largest_component(brain, _CHIP))
    new = np.where(brain | soft & within, np.uint8(CSF), codes)
    new[bone] = SKULL
    new[air] = SCALP
    new = _flooded(new, soft & ~outside & ~within)
    new[erode(bone, 1.2 * sizes.max(), sizes) & (units < _SPONGY)] = SPONGY
    new[air] = AIR
    # Blurred with the air, the thin wall of a sinus looks like soft tissue.
    new[air & dilate(new == CSF, 1.8 * sizes.max(), sizes)] = SKULL
    return np.where(inside & (new == CSF), codes, new)


def _summary(head: Image, up: np.ndarray, ct: Image) -> dict[str, float]:
    """Measure the share of the cranium that the CT shows, and the vault's openings."""
    codes, affine = head.every(4)
    centre = apply_affine(affine, np.argwhere(is_brain(codes)).mean(0))
    rays = Rays(centre, sphere().directions, sphere().tris)
    radii = np.arange(0, 130, 0.5)
    codes = rays.nearest(head, radii)
    cortex, skin = ((mask * radii).max(1) for mask in (is_brain(codes), codes != AIR))
    vault = (rays.directions @ up > -0.45) & (skin - cortex < _DEEPEST)
    areas = 4 * np.pi * cortex**2 / len(cortex) / 100
    is_open = ~is_any(codes, BONE).any(1) & vault
    shown = shows(ct, rays.points(cortex + _BLUR))
    return dict(shown=float(shown.mean()), open=float(areas[is_open].sum()))


def shows(ct: Image, points: np.ndarray) -> np.ndarray:
    """Tell which points of the head are in the CT's field of view."""
    return np.isfinite(ct.interpolate(points, "nan"))


def with_ct(head: LabelImage, ct: Image) -> tuple[LabelImage, dict[str, float]]:
    """Give a head the bone and air of a CT, and say how much of them that is."""
    sizes, box = voxel_sizes(head.affine), box_around(head.codes, 0)
    codes = with_built_in_roles(head).codes
    cropped = Image(codes, head.affine).crop(box)
    is_extra = codes != head.codes
    units = ct.resample(cropped.grid, linear=True)
    codes[box] = _relabelled(
        np.pad(cropped.values, 1), np.pad(units, 1, constant_values=np.nan), sizes
    )[1:-1, 1:-1, 1:-1]
    summary = _summary(Image(codes, head.affine), head_axes(head)[2], ct)
    codes[is_extra] = head.codes[is_extra]
    logger.info(f"    {ct_sentence(summary)}")
    return replace(head, codes=codes, compact=True), summary


def ct_sentence(summary: dict[str, float]) -> str:
    """Put the summary of :func:`with_ct` into words."""
    return (
        f"The bone around {summary['shown']:.0%} of the brain came from a CT. The "
        f"vault is open over {summary['open']:.1f} cm²."
    )
