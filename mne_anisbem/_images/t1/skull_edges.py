"""The outer and inner skull, found in the brightness along rays.

Compact bone is dark in every T1, whatever fat and marrow look like. So the outer skull
is a rise in brightness with no dark table of bone beyond it, and the inner skull is a
fall with none before it. Scores are differences of logarithms, and so need no level.
Lengths are in mm.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._core.grid.image import Image
from ..._core.grid.rays import last
from .rays import STEP, carried_over, slant, smooth_choice, smoothed
from .scan import Scan

_BEFORE, _BEYOND = 8.0, 32.0  # the part of a ray, about the brain's envelope
_DEPTHS = np.arange(-_BEFORE, _BEYOND, STEP)
_FLOOR = 0.1  # of cortex, added before the logarithm: darker is noise
_TABLE = 1.5  # the thickness of a table of compact bone
_DIPLOE = 5.0  # that of the spongy bone between the tables
_SKULL = 6.5  # that of an adult's vault
_THINNEST = 2.0  # that of the temporal bone, and of the roof of the orbit
_SCALP = 4.5  # that of a thin scalp
_MENINGES = 1.5  # that of the CSF and dura over the crown of a gyrus
_DURA = 2.0  # from the middle of the dura to the darkness on either side
_STIFFNESS = 0.1  # the cost of a step of 1 mm between neighbouring rays
_PRIOR = 0.05  # the cost of each mm by which a thickness is unusual
_FAINT = 0.15  # a rise that is less does not show an edge


class Profiles(NamedTuple):
    """The image along each ray, at _DEPTHS from the envelope."""

    image: np.ndarray
    brain: np.ndarray  # the fraction of a sample that is labelled as brain
    known: np.ndarray
    skin: np.ndarray  # its depth on each ray
    slant: np.ndarray
    roughness: np.ndarray  # how far the envelope stands out of a smoother one


class Edges(NamedTuple):
    """The depth of each surface on each ray, and whether the outer one was seen."""

    inner: np.ndarray
    outer: np.ndarray
    shown: np.ndarray


def read_profiles(
    scan: Scan, envelope: np.ndarray, skin: np.ndarray, end: np.ndarray
) -> Profiles:
    """Sample the scan at even distances from the envelope, as far as its end."""
    slope = slant(envelope)
    samples = envelope - _BEFORE * slope, STEP * slope, len(_DEPTHS)
    image, brain = (
        np.nan_to_num(scan.rays.interpolate(Image(values, scan.affine), *samples))
        for values in (scan.image, scan.brain)
    )
    roughness = (envelope - smoothed(envelope, 30)) / slope
    skin = (skin - envelope) / slope
    known = _DEPTHS < ((end - envelope) / slope)[:, None]
    return Profiles(image, brain, known, skin, slope, roughness)


def _mean(values: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Average each ray between two distances from each of its samples."""
    steps, n = range(round(start / STEP), round(stop / STEP) + 1), values.shape[1]
    more = max(-steps[0], steps[-1])
    padded = np.pad(values.astype(np.float32), [(0, 0), (more, more)], "edge")
    return np.mean([padded[:, more + k : more + k + n] for k in steps], axis=0)


def _most(values: np.ndarray, reach: float) -> np.ndarray:
    """Take the largest within a reach ahead of each sample; behind, if negative."""
    half = round(abs(reach) / STEP / 2)
    origin = -half if reach > 0 else half
    return maximum_filter1d(values, 2 * half + 1, 1, mode="nearest", origin=origin)


def _excess(value: Any, limit: Any) -> np.ndarray:
    return np.maximum(value - limit, 0)


def _clear(contrast: np.ndarray) -> np.ndarray:
    """Go from 0 for a contrast that may be noise to 1 for one that is plain."""
    return np.clip(contrast / _FAINT - 0.5, 0, 1)


def _valleys(logs: np.ndarray) -> np.ndarray:
    """Measure by how much each sample is darker than both its sides."""
    return np.minimum(_most(logs, -_DIPLOE), _most(logs, _DIPLOE)) - logs


def _fat_level(profiles: Profiles, scalp: float, vault: np.ndarray) -> float:
    """Return the brightness at about the depth of a thin scalp, on a typical ray."""
    skin = profiles.skin[:, None]
    used = (_DEPTHS >= skin - 1.3 * scalp) & (_DEPTHS <= skin - 0.7 * scalp)
    used &= profiles.known
    rays = vault & used.any(1)
    means = (profiles.image * used).sum(1)[rays] / used[rays].sum(1)
    return float(np.median(means)) if rays.any() else 0.0


def bone_level(profiles: Profiles, vault: np.ndarray) -> float:
    """Return the brightness of the darkest layer over the brain, on a typical ray."""
    between = (_DEPTHS > 0) & (_DEPTHS < profiles.skin[:, None] - _SCALP / 2)
    image = np.where(between & profiles.known, smoothed(profiles.image, 2), 1)
    return float(np.median(image[vault].min(1)))


def _choose(costs: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return a smooth depth of low cost on each ray."""
    depth = _DEPTHS[smooth_choice(costs, _STIFFNESS, offsets)]
    return smoothed(depth + offsets, 1) - smoothed(offsets, 1)


def outer_skull(
    profiles: Profiles, vault: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth of the outer skull, and the rise in brightness there.

    With p = _PRIOR and x⁺ = max(x, 0), a depth d on a ray costs the sum of

        edge            = (the darkest table of bone beyond d) - (the rise at d)⁺
        thickness_prior = p w |d - usual|, with w = 0.4 in the vault and 1.5 below it
        barrier         = 10 p ((thinnest skull - d)⁺ + (thinnest scalp - (skin - d))⁺)
    """
    image = smoothed(profiles.image, 1)
    in_view = _mean(profiles.known, -_TABLE, _TABLE) == 1
    under_skin = profiles.skin[:, None] - _DEPTHS
    scalp = _SCALP * scale**2
    # Fat is no brighter for this than what lies under the bone: else the step from
    # muscle to fat would outdo that from bone to muscle.
    ceiling = np.maximum(_most(image, -_DIPLOE), 1.0)
    outside = np.log(np.minimum(_mean(image, STEP, _TABLE), ceiling) + _FLOOR)
    inside = np.log(_mean(image, -_TABLE, -STEP) + _FLOOR)
    rise = _excess(outside, inside) * in_view
    # Marrow is no brighter than fat, so only what is darker than fat can be a table.
    fat = np.log(_fat_level(profiles, scalp, vault) + _FLOOR)
    tables = _valleys(np.minimum(np.log(image + _FLOOR), fat)) * (under_skin > scalp)
    beyond = _most(np.roll(tables, -round(_TABLE / STEP), 1), _DIPLOE + _TABLE)
    usual = (np.where(vault, _SKULL, _THINNEST)[:, None] + _MENINGES) * scale
    too_thin = _excess(_THINNEST * scale, _DEPTHS) + (scalp - under_skin).clip(0, scalp)

    edge = vault[:, None] * beyond - rise
    thickness_prior = _PRIOR * np.where(vault, 0.4, 1.5)[:, None] * abs(_DEPTHS - usual)
    barrier = 10 * _PRIOR * too_thin
    depth = _choose(edge + thickness_prior + barrier, profiles.roughness)

    # Logarithms lean to the dark side of an edge, which lies at half its height.
    away = _DEPTHS - depth[:, None]
    slope = np.gradient(np.minimum(image, ceiling), axis=1).clip(0)
    weights = slope * np.exp(-0.5 * (away / _TABLE) ** 2) * in_view
    shift = (weights * away).sum(1) / (weights.sum(1) + 0.02)
    at = np.rint((depth + _BEFORE) / STEP).astype(int).clip(0, len(_DEPTHS) - 1)
    return depth + smoothed(shift, 2), rise[np.arange(len(at)), at]


def inner_skull(
    profiles: Profiles, outer: np.ndarray, vault: np.ndarray, csf: float, scale: float
) -> np.ndarray:
    """Return the depth of the inner skull.

    A depth d leaves a skull of the thickness t = outer - d, and costs the sum of

        edge            = (1 - dura) ∫ (darkness beyond CSF's)⁺ from the pia to d
                          - (fall at d)⁺
        thickness_prior = p (2 (t - usual)⁺ + (1 + doubt - cortex) (usual - t)⁺)
        barrier         = 10 p (doubt (0.6 usual - t)⁺ + (thinnest - t)⁺ + (pia - d)⁺)
    """
    # The fall from cortex to CSF is no edge of bone.
    brain = _most(profiles.brain, -2 * STEP)
    image = np.where(brain > 0.3, csf, np.minimum(profiles.image, 2 * csf))
    logs, log_csf = np.log(smoothed(image, 1) + _FLOOR), np.log(csf + _FLOOR)
    fall = _excess(_mean(logs, -_TABLE, -STEP), _mean(logs, STEP, _TABLE))
    fall *= _mean(profiles.known, -_TABLE, _TABLE) == 1
    # At the base, ridges of bone reach into the envelope, between the lobes.
    pia = np.minimum(STEP * (last(profiles.brain > 0.5) - 0.5) - _BEFORE, 0)
    pia = np.where(vault, 0, smoothed(pia, 1))[:, None]
    # Nothing between the brain and the skull is darker than CSF.
    dark = _excess(log_csf, logs) * (_DEPTHS > pia) * profiles.known
    # A thin skull is doubtful if what lies under it is unlike CSF, and may be marrow.
    # With no darkness between that and the brain, it is cortex that the labels miss.
    unlike = _mean(abs(logs - log_csf), -2 * _TABLE, -STEP)
    plain = np.log(smoothed(profiles.image, 1) + _FLOOR)
    valleys = np.maximum.accumulate(_valleys(plain) * (_DEPTHS > pia - _TABLE), 1)
    apart = _mean(valleys, -2 * _TABLE, -_TABLE)
    doubt = _clear(unlike) * _clear(apart)
    cortex = _clear(unlike) - doubt
    t = outer[:, None] - _DEPTHS
    usual = outer - np.minimum(_MENINGES, outer / 4)
    usual = np.minimum(usual, _SKULL * scale)[:, None]
    too_thin = doubt * _excess(0.6 * usual, t) + _excess(_THINNEST, t)
    # The dura is a thin bright line with a whole skull beyond it. What lies under it
    # is CSF, however dark. Marrow is wider, and has only a table beyond it.
    ridges = np.minimum(_most(-plain, -_DURA), _most(-plain, _DURA)) + plain
    dura = _clear(_most(ridges, -_TABLE)) * (t > 0.8 * usual)

    edge = (1 - dura) * STEP * (np.cumsum(dark, 1) - dark / 2) - fall
    thinner = (1 + doubt - cortex) * _excess(usual, t)
    thickness_prior = _PRIOR * (2 * _excess(t, usual) + thinner)
    barrier = 10 * _PRIOR * (too_thin + _excess(pia, _DEPTHS))
    depth = _choose(edge + thickness_prior + barrier, profiles.roughness + 0.5 * outer)
    return np.maximum(depth, pia[:, 0])


def find_edges(
    profiles: Profiles, vault: np.ndarray, csf: float, scale: float
) -> Edges:
    """Find both surfaces of the skull."""
    outer, rise = outer_skull(profiles, vault, scale)
    shown = (smoothed(rise, 2) > _FAINT) & (outer > _THINNEST * scale + STEP)
    if shown[vault].any():
        deepest = profiles.skin - _SCALP * scale**2
        usual = np.minimum(carried_over(outer, shown & vault), deepest)
        outer = np.where(vault & ~shown, usual, outer)
    inner = inner_skull(profiles, outer, vault, csf, scale)
    outer = np.maximum(outer, inner + _THINNEST)
    return Edges(inner, outer, shown)
