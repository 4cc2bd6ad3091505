"""Whether the scalp and skull that were found are as thick as a head's. In mm."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .rays import slant, smoothed, sphere

# The heights of unit rays above which lie the top of the head, and its sides and brow.
_TOP, _SIDES = 0.3, -0.5
_CROWN = 0.5  # the height above which no muscle lies
_LEAST_COVER = 0.55  # of the usual way from brain to skin, on the top of the head
_THIN_COVER = 9.0  # an adult has more even at the temples
_BULGE = 2.0  # by which the brain's envelope stands out where its labels leak
_MORE_SCALP = 6.0  # than is usual for this head, which no fat or muscle adds on top
_TABLE_ALONE, _THICK_SCALP = 3.2, 9.5  # a skull that thin goes with a thinner scalp
_THICKEST_SKULL = 13.0
_MUCH = 0.1  # of the crown
_SPOT, _PATCH = 3.0, 25.0  # cm², measured on the brain


class Layers(NamedTuple):
    """The radius of each surface on each ray."""

    envelope: np.ndarray  # of the brain
    inner: np.ndarray
    outer: np.ndarray
    skin: np.ndarray  # or the end of the image
    cut: np.ndarray  # whether it is that end


def _where(rays: np.ndarray) -> str:
    """Name the regions of the head that hold a fair part of some rays."""
    x, y, z = sphere().directions[rays].T
    nearest = np.argmax([z, y, -y, -x, x], axis=0)
    names = "top", "front", "back", "left side", "right side"
    counts = np.bincount(nearest, minlength=len(names))
    return " and ".join(np.compress(counts > counts.max() / 4, names))


def scalp_doubts(layers: Layers) -> Iterator[str]:
    """Yield a warning for each way in which what covers the brain is amiss."""
    envelope, _, outer, skin, cut = layers
    height, slope = sphere().directions[:, 2], slant(envelope)
    areas = 4 * np.pi * envelope**2 / len(envelope) / 100
    top = height > _TOP
    scalp, cover = (skin - outer) / slope, (skin - envelope) / slope

    thin = cover < min(_LEAST_COVER * np.median(cover[top]), _THIN_COVER)
    leaks = thin & top & ~cut & (envelope - smoothed(envelope, 150) > _BULGE)
    if (area := areas[leaks].sum()) > _SPOT:
        yield (
            f"The labels of the brain leak into the skull and scalp over {area:.0f} "
            f"cm² at the {_where(leaks)} of the head, so the skull that was found "
            "bulges there. Correct those labels."
        )
    bare = thin & ~leaks & (height > _SIDES)
    if (area := areas[bare].sum()) > _PATCH:
        yield (
            f"The T1 is blanked or cut off down to the skull over {area:.0f} cm² at "
            f"the {_where(bare)} of the head, as defacing can leave it. Without that "
            "scalp the gain can be off by a tenth or more. Use the scan as it was "
            "recorded."
        )
    thick = top.copy()
    for depth in (scalp, cover):  # neither a thin skull nor deep CSF is this fault
        thick &= depth > np.percentile(depth[top], 30) + _MORE_SCALP
    if (area := areas[thick].sum()) > 3 * _SPOT:
        yield (
            f"The scalp is {np.median(scalp[thick]):.0f} mm thick over {area:.0f} cm² "
            f"at the {_where(thick)} of the head. Something bright lies on the skin "
            "there, such as a pad, or the neck or nose wrapped around the image. Set "
            "it to zero in the T1."
        )


def bone_doubts(layers: Layers, known: np.ndarray) -> Iterator[str]:
    """Yield a warning if the skull is thinner or thicker than that head's can be.

    On the ``known`` rays, a CT replaces it.
    """
    envelope, inner, outer, skin, _ = layers
    crown = sphere().directions[:, 2] > _CROWN
    skull, scalp = (np.diff([inner, outer, skin], axis=0) / slant(envelope))[:, crown]
    both = skull + scalp  # as thick as elsewhere, if only their border is wrong
    marrow = (skull < _TABLE_ALONE) & (scalp > _THICK_SCALP)
    marrow &= both < np.percentile(both, 30) + _MORE_SCALP
    if (fraction := np.mean(marrow & ~known[crown])) > _MUCH:
        yield (
            f"Over {fraction:.0%} of the top of the head, a skull of under "
            f"{_TABLE_ALONE:g} mm lies under a thick scalp. The likely cause is marrow "
            "as bright as fat, which was taken for scalp. Look at the result, and "
            "correct it or use a CT or a T1 with fat suppression."
        )
    if (fraction := np.mean((skull > _THICKEST_SKULL) & ~known[crown])) > _MUCH:
        yield (
            f"Over {fraction:.0%} of the top of the head the skull is thicker than "
            f"{_THICKEST_SKULL:g} mm. The likely cause is deep, dark CSF or dark fat, "
            "which was taken for bone. Look at the result, and correct it or use a CT."
        )
