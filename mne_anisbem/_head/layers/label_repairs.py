"""Reporting what was mended to make a head from labels."""

from typing import NamedTuple

import numpy as np

from ..._base.messages import logger, warn
from ..._core.mesh.surface_repair import Repair, refusal


class Finding(NamedTuple):
    """A repair, and whether it may move the gain by a percent or needs a decision."""

    repair: Repair
    matters: bool


def mended(surface: str, points: np.ndarray, message: str, move: float = 0.0) -> Repair:
    """Record a change to a segmentation, at points in metres."""
    return Repair(
        surface, "segmentation", points[:: 1 + len(points) // 500], move, message
    )


def report(findings: list[Finding], on_defects: str) -> list[Repair]:
    """Warn of the findings that matter, log the others, and return all the repairs."""
    for repair, matters in findings:
        if on_defects == "raise":
            raise refusal(repair.message.split(". ")[0])
        (warn if matters else logger.info)(repair.message)
    return [finding.repair for finding in findings]
