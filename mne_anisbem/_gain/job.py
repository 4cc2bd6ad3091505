"""A head and its channels, checked before anything long is computed."""

import mne
import numpy as np

from .._compute.threads import count_threads, pieces
from .._discretisation.division import Discretisation
from .._discretisation.solving import COLUMNS, Factored, factor
from .._mne.channels import Channels
from .._mne.results import fill_forward
from .._mne.sources import Sources
from .._support.checks import PathLike
from .._support.memory import require_memory
from .._support.messages import logger, place, progress, warn
from .leadfield import Leadfield
from .loads import integrated_tets
from .placement import Placer
from .selection import kept_positions

_CHUNK = 1 << 19  # source positions times channels evaluated together


class Job:
    """What forward solutions and dipole fits have in common."""

    def __init__(
        self,
        parts: Discretisation,
        factored: Factored | None,
        channels: Channels,
        *,
        source_radius: float,
    ) -> None:
        self.parts, self.head, self.factored = parts, parts.head, factored
        self.channels, self.source_radius = channels, source_radius
        if self.channels.n_meg:
            integrated_tets(self.parts)
        self.placer = Placer(self.parts)

    def leadfield(self, n_sources: int) -> Leadfield:
        """Solve the head for the channels, if that many sources fit in memory."""
        n_rows, n = len(self.channels.names), self.parts.elements.n_unknowns
        gain = 24 * n_rows * n_sources
        needed = max(
            2 * gain,
            gain + n * (8 * n_rows + 24 * min(n_rows, COLUMNS * count_threads(None))),
        )
        require_memory(
            needed,
            f"The gain of {n_rows} channels at {n_sources} sources",
            "Use fewer sources or channels in one call.",
        )
        factored = self.factored or factor(self.parts, needed)
        return Leadfield(factored, self.channels, self.placer, self.source_radius)


def forward_of(
    job: Job, src: mne.SourceSpaces | PathLike, mindist: float
) -> mne.Forward:
    """Compute the forward solution of a checked job."""
    sources = Sources(src)
    places = job.placer.place(kept_positions(job.head, job.channels, sources, mindist))
    n_rows, n, close = len(job.channels.names), len(places.points), places.too_close
    if close.any():
        warn(
            f"{close.sum()} of {n} sources are too close to the inner skull, or to "
            "another boundary between tissues, for the mesh to resolve; one is at "
            f"{place(places.points[close][0])} in the MRI frame. Their gain is less "
            "accurate, and the very nearest are evaluated a little further in. Raise "
            "mindist, or use finer surfaces."
        )
    leadfield, gain = job.leadfield(n), np.empty((n_rows, n, 3))
    logger.info(f"Computing the gain at {n} sources")
    with progress("Sources") as advance:
        for part in pieces(n, max(_CHUNK // n_rows, 1024)):
            gain[:, part] = leadfield(places.take(part)).transpose(2, 0, 1)
            advance((part.stop - part.start) / n)
    del leadfield  # before the gain is copied
    return fill_forward(job.channels, sources, mindist, gain.reshape(n_rows, -1))
