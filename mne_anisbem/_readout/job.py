"""A head and its channels, checked before anything long is computed."""

import json
from typing import Any

import mne
import numpy as np

from .. import __version__
from .._base.checks import PathLike
from .._base.memory import gigabytes, require_memory
from .._base.messages import logger, progress
from .._base.threads import chunks
from .._fields.division import Discretisation
from .._fields.factoring import Factored, factor
from .._formats.mne_dicts.channels import Channels
from .._formats.mne_dicts.results import fill_forward
from .._formats.mne_dicts.source_spaces import Sources
from .contacts import Contacts
from .leadfield import Leadfield
from .meg_coils import Coils
from .scalp_electrodes import ScalpElectrodes
from .sensor_kind import Sensors, Setup
from .source_selection import place_sources
from .voxel_leadfield import InTissues, NearContacts

SENSOR_KINDS: tuple[type[Sensors], ...] = Coils, ScalpElectrodes, Contacts
# The ways to evaluate sources. The first that suits is taken.
LEADFIELDS: tuple[type[Leadfield], ...] = InTissues, NearContacts, Leadfield


class Job(Setup):
    """What forward solutions and dipole fits have in common."""

    def __init__(
        self,
        system: Discretisation,
        factored: Factored | None,
        channels: Channels,
        *,
        source_radius: float,
    ) -> None:
        super().__init__(system, channels, source_radius)
        self.factored = factored
        self.sensors = [kind(self) for kind in SENSOR_KINDS if kind.are_in(channels)]
        self.poles = np.concatenate([kind.poles for kind in self.sensors])
        self.method = next(way for way in LEADFIELDS if way.suits(self, self.sensors))

    def leadfield(self, n_sources: int, hold: bool = False) -> Leadfield:
        """Solve the head for the channels, if that many sources fit in memory.

        With ``hold``, it is made ready for many small calls.
        """
        needed = self._memory(n_sources, hold)
        require_memory(
            needed,
            f"The gain of {len(self.channels.names)} channels at {n_sources} sources",
            self._memory_cure,
        )
        self.method.prepare(self)
        factored = self._factored(needed)
        counts = (f"{kind.n_columns} {kind.name}" for kind in self.sensors)
        logger.info(f"Solving for {' and '.join(counts)}")
        leadfield = self.method(self, self.sensors, factored)
        if hold:
            leadfield.hold()
        return leadfield

    def _memory(self, n_sources: int, hold: bool) -> float:
        """Estimate the bytes that the channels and sources take beside the factor."""
        n_rows = len(self.channels.names)
        gain = 24 * n_rows * n_sources
        potentials = 8 * n_rows * self.system.elements.n_unknowns
        work = self.method.memory(self, self.sensors, n_sources, hold)
        return max(2 * gain, gain + potentials + work)

    def _memory_cure(self, limit: float) -> str:
        """Advise a smaller call, unless the voxels are too large by themselves."""
        least = self.method.memory(self, self.sensors, 0, False)
        if least < limit:
            return "Use fewer sources or channels in one call."
        return f"The voxel solve alone takes {gigabytes(least)}, so free some memory."

    def _factored(self, reserve: float) -> Factored:
        kept = np.logical_or.reduce([kind.domains for kind in self.sensors])
        if self.factored is not None and (not kept.any() or self.factored.keeps(kept)):
            return self.factored
        if self.factored is not None:
            logger.info("The solution lacks the currents that these contacts need")
        return factor(self.system, reserve, kept)

    def report(self, sources: np.ndarray) -> None:
        """Tell of the sources for which some sensor's gain is rough."""
        for kind in self.sensors:
            kind.report(sources)


def forward_of(
    job: Job,
    src: mne.SourceSpaces | PathLike,
    *,
    mindist: float,
    move_sources: bool,
    call: str,
) -> mne.Forward:
    """Compute the forward solution of a checked job."""
    sources = Sources(src)
    places = place_sources(job, sources, mindist, move_sources)
    job.report(places.points)
    n_rows, n = len(job.channels.names), len(places.points)
    job.placer.report(places, has_mindist=call == "make_aniso_forward_solution")
    leadfield, gain = job.leadfield(n), np.empty((n_rows, n, 3))
    logger.info(f"Computing the gain at {n} sources")
    with progress("Sources") as advance:
        for part in chunks(n, job.method.chunk(job)):
            gain[:, part] = leadfield(places.take(part)).transpose(2, 0, 1)
            advance((part.stop - part.start) / n)
    del leadfield  # before the gain is copied
    command = _command(
        job, call, mindist=float(mindist), move_sources=bool(move_sources)
    )
    return fill_forward(job.channels, sources, gain.reshape(n_rows, -1), command)


def _command(job: Job, call: str, **options: Any) -> str:
    """Say how a Forward was made, in the ASCII that any FIF file keeps."""
    settings = dict(
        **options,
        source_radius=job.source_radius,
        formulation=job.system.formulation,
        cells="linear" if job.system.finite_elements == "linear" else "quadratic",
        model=job.head.settings,
    )
    return f"mne_anisbem {__version__} {call} {json.dumps(settings)}"
