"""A head and its channels, checked before anything long is computed."""

import json

import mne
import numpy as np

from .. import __version__
from .._compute.threads import count_threads, pieces
from .._discretisation.division import Discretisation
from .._discretisation.solving import COLUMNS, Factored, factor
from .._mne.channels import Channels
from .._mne.results import fill_forward
from .._mne.sources import Sources
from .._support.checks import PathLike
from .._support.memory import require_memory
from .._support.messages import logger, progress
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
    job: Job, src: mne.SourceSpaces | PathLike, mindist: float, call: str
) -> mne.Forward:
    """Compute the forward solution of a checked job."""
    sources = Sources(src)
    places = job.placer.place(kept_positions(job.head, job.channels, sources, mindist))
    n_rows, n = len(job.channels.names), len(places.points)
    job.placer.report(places, has_mindist=call == "make_aniso_forward_solution")
    leadfield, gain = job.leadfield(n), np.empty((n_rows, n, 3))
    logger.info(f"Computing the gain at {n} sources")
    with progress("Sources") as advance:
        for part in pieces(n, max(_CHUNK // n_rows, 1024)):
            gain[:, part] = leadfield(places.take(part)).transpose(2, 0, 1)
            advance((part.stop - part.start) / n)
    del leadfield  # before the gain is copied
    return fill_forward(
        job.channels, sources, gain.reshape(n_rows, -1), _command(job, call, mindist)
    )


def _command(job: Job, call: str, mindist: float) -> str:
    """Say how a Forward was made, in the ASCII that any FIF file keeps."""
    settings = dict(
        mindist=float(mindist),
        source_radius=job.source_radius,
        formulation=job.parts.formulation,
        model=job.head.settings,
    )
    return f"mne_anisbem {__version__} {call} {json.dumps(settings)}"
