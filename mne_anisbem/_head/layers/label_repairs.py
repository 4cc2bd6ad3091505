"""Mending labels to make a head of them, and reporting what was mended."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.messages import format_mm, join_names, logger, warn
from ..._base.threads import submit
from ..._core.grid.image import apply_affine, voxel_volume
from ..._core.grid.morphology import is_any, largest_component
from ..._core.mesh.surface_repair import Repair, refusal
from ..._images.labels.label_image import AIR, BONE, BRAIN, CSF, GRAY, SCALP, LabelImage

SOME = 0.01  # of a volume: more is worth a warning


class Finding(NamedTuple):
    """A fault of the labels, and what was done about it."""

    surface: str
    points: np.ndarray  # in metres
    fault: str
    fate: str
    matters: Any  # whether it may move the gain by a percent, or needs a decision
    move: float = 0.0  # in metres


def report(findings: list[Finding], on_defects: str) -> list[Repair]:
    """Warn of the findings that matter, log the others, and return all as repairs."""
    repairs = []
    for surface, points, fault, fate, matters, move in findings:
        if on_defects == "raise":
            raise refusal(fault)
        message = f"{fault}. {fate}."
        (warn if matters else logger.info)(message)
        sample = points[:: 1 + len(points) // 500]
        repairs.append(Repair(surface, "segmentation", sample, move, message))
    return repairs


def without_islands(labels: LabelImage) -> tuple[LabelImage, list[Finding]]:
    """Sample the labels at about 1 mm, without what floats in air or is stray brain."""
    thinned, findings = labels.thinned(), []
    codes, affine = thinned.image
    wanted = dict(gray=(GRAY,), skull=BONE, scalp=(SCALP,))
    if missing := [t for t, group in wanted.items() if not is_any(codes, group).any()]:
        raise ValueError(
            f"The segmentation has no {join_names(missing)}. Check "
            "`read_segmentation(convention=...)` or, for the brain alone, give it as "
            "`make_aniso_bem_model(tissues=...)`."
        )
    head, brain = codes != AIR, is_any(codes, BRAIN)
    main_brain = submit(lambda: largest_component(brain, 0.02))
    for mask, main, what, becomes in (
        (head, largest_component(head), "tissue is apart from the head", AIR),
        (brain, main_brain(), "grey and white matter is apart from the brain", CSF),
    ):
        stray = mask & ~main & (codes != AIR)
        codes[stray] = becomes
        if stray.any():
            points = apply_affine(affine, np.argwhere(stray)) / 1e3
            volume = len(points) * voxel_volume(affine)
            fault = f"{volume:.2g} ml of {what}, some at {format_mm(points[0])}"
            fate = "The surfaces pay it no heed"
            surface = "scalp" if becomes == AIR else "inner skull"
            matters = len(points) > SOME * mask.sum()
            findings.append(Finding(surface, points, fault, fate, matters))
    return thinned, findings
