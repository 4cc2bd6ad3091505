"""Where a scan is cut off or blanked, and what was made up for it, in words."""

import numpy as np

from .rays import smoothed, sphere
from .scan import Scan, along_lines

_LEAST_AREA = 3.0  # cm² that are worth a report
_FACE = 35.0  # mm from the brain to the skin of the nose and mouth, at the least
_NECK = 25.0  # mm: a scan that ends further under the brain lacks nothing of weight


def cut_rays(scan: Scan, skin: np.ndarray, vault: np.ndarray) -> np.ndarray:
    """Mark the rays on which the image ends before the head does."""
    directions = sphere().directions
    beyond = scan.centre + (skin + 1)[:, None] * directions

    def meet(mask: np.ndarray) -> np.ndarray:
        return ~(along_lines(mask, scan.affine, beyond, directions, 1)[:, 0] < 0.99)

    blank = smoothed(1.0 * meet(scan.blank), 4) > 0.7  # not the specks of dark air
    # If all the air was blanked, that says nothing of the head.
    return meet(~scan.seen) | blank & (blank[vault].mean() < 0.5)


def describe(
    cut: np.ndarray,
    vault: np.ndarray,
    skin: np.ndarray,
    cover: np.ndarray,
    added: float,
) -> list[str]:
    """Say where the image ends, given the mm from brain to skin and the ml added."""
    right, forwards, upwards = sphere().directions.T
    areas = 4 * np.pi * skin**2 / len(skin) / 100
    face = ~vault & (forwards > 0.5) & (upwards > -0.85)
    below = ~vault & ~face & (upwards < -0.6) & (cover < _NECK)
    # Defacing need not leave zeros, but nose and mouth lie far from any brain.
    mouth = face & (abs(right) < 0.3) & (upwards < -0.55)
    cut = cut | mouth & (cover < _FACE)
    parts = {
        "the top or sides of the head": (
            vault,
            "The scalp, and any bone out of view, were made up as thick as nearby",
        ),
        "the face": (
            face,
            "If it is defaced, no face was made up, only a cover for the brain",
        ),
        "the base of the head": (
            below,
            "No neck was made up, only a cover for the brain",
        ),
    }
    sentences = [
        f"The T1 is cut off or blank over {area:.0f} cm² of {name}. {fate}."
        for name, (rays, fate) in parts.items()
        if (area := areas[cut & rays].sum()) > _LEAST_AREA
    ]
    if added > 1:
        sentences.append(
            f"{added:.0f} ml of scalp and bone were made up where the T1 shows no head."
        )
    return sentences
