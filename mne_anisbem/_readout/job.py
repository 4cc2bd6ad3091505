"""From channels to loads, and from their field to the rows of a ``Forward``."""

import json

import mne
import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from .. import __version__
from .._base.checks import PathLike
from .._base.memory import gigabytes, require_memory
from .._base.messages import logger, progress, warn
from .._base.threads import chunks, count_threads
from .._core.maths.lanes import WIDTH
from .._fields.division import Discretisation
from .._fields.factoring import COLUMNS, Factored
from .._fields.field import Field, factor_for, solve, voxel_loads
from .._fields.loads import Load, SkinCurrents, VectorPotential
from .._fields.magnetic_loads import CoilField, Coils
from .._fields.skull_interior import Layout
from .._formats.mne_dicts.channels import Channels
from .._formats.mne_dicts.meg_channels import integration_points
from .._formats.mne_dicts.results import make_forward
from .._formats.mne_dicts.source_spaces import Sources
from .._head.tissue_voxels import BYTES_PER_VOXEL
from .._head.voxel_grid import USUAL_COUNT
from .sensor_checks import place_contacts, report_near_contacts
from .source_selection import place_sources

_CHUNK = 1 << 19  # source positions times channels that the elements give together
_CHUNK_BYTES = 8e8  # on voxels, where each chunk of sources takes a solve of its own
_BYTES_PER_BOX = 3000


def _coil_load(system: Discretisation, channels: Channels) -> Coils:
    """Make the load of the MEG rows.

    MNE gives their field in free space, but too slowly for every Gauss point. So it is
    computed from MNE's table of coils, and checked against MNE at a few points.
    """
    rr, mixing = system.head.source_surface.rr, channels.mixing
    probes = rr[np.r_[rr.argmin(0), rr.argmax(0)]]
    wanted = channels.free_field(probes)

    def from_table(rows: slice) -> VectorPotential:
        if mixing is None:
            return CoilField(positions[rows], moments[rows])
        used = np.flatnonzero(mixing[rows].any(0))
        field = CoilField([positions[k] for k in used], [moments[k] for k in used])
        weights = mixing[rows, used].T.astype(np.float32)
        return lambda points: np.tensordot(field(points), weights, 1)

    def from_mne(rows: slice) -> VectorPotential:
        return lambda points: channels.free_field(points)[:, :, rows]

    try:
        to_mri = np.linalg.inv(channels.mri_to_head)
        positions, moments = integration_points(channels.coils, to_mri)
    except (OSError, KeyError, ValueError):  # no table, or a coil that it lacks
        positions = [channels.coil_centres()]
    else:
        error = np.linalg.norm(from_table(slice(None))(probes) - wanted, axis=(0, 1))
        if (error <= 2e-4 * np.linalg.norm(wanted, axis=(0, 1))).all():
            return Coils(system, channels.n_meg, from_table, np.concatenate(positions))
    coils = Coils(system, channels.n_meg, from_mne, np.concatenate(positions))
    warn(
        "The MEG sensors are not those of MNE's coil table, so their field is taken "
        "from MNE point by point. The result is as accurate, but takes minutes or, "
        "in a head with tissues, an hour."
    )
    return coils


def _loads(layout: Layout, channels: Channels) -> tuple[dict[str, Load], csr_array]:
    """Return the loads by name, and the matrix from their columns to the rows."""
    loads: dict[str, Load] = {}
    rows, n_meg = eye_array(len(channels.names), format="csr"), channels.n_meg
    blocks = [rows[:n_meg]]
    if n_meg:
        loads["MEG channels"] = _coil_load(layout.system, channels)
    if len((scalp := channels.electrodes.of_kind(implanted=False)).points):
        read = np.flatnonzero(scalp.weights.any(0))
        points = channels.to_mri(scalp.points)
        loads["EEG channels"] = SkinCurrents(points, scalp.weights[:, read])
        blocks.append(rows[n_meg + read])
    if len((contacts := channels.electrodes.of_kind(implanted=True)).points):
        loads["contacts"] = place_contacts(layout, channels)
        blocks.append(csr_array(contacts.weights) @ rows[n_meg:])
    return loads, vstack(blocks, "csr")


class Job:
    """A head and its channels as loads, checked before anything long is computed."""

    def __init__(
        self,
        system: Discretisation,
        factored: Factored | None,
        channels: Channels,
        source_radius: float,
    ) -> None:
        """Take the factored head if there is one, and ``source_radius`` in mm."""
        self.head, self.layout, self.factored = system.head, Layout(system), factored
        self.channels, self.source_radius = channels, source_radius
        self.rotation = channels.mri_to_head[:3, :3]
        self.loads, self.to_rows = _loads(self.layout, channels)
        self.poles = np.concatenate([load.poles for load in self.loads.values()])
        self.on_voxels = voxel_loads(system, list(self.loads.values()))
        self.chunk = max(_CHUNK // len(channels.names), 1024)  # of sources
        if self.on_voxels:
            self.chunk = int(_CHUNK_BYTES / (_BYTES_PER_BOX + 72 * len(channels.names)))

    def solve(self, n_sources: int, hold: bool = False) -> Field:
        """Solve the head for the channels, if that many sources fit in memory.

        With ``hold``, the field is made ready for many small readings.
        """
        n_rows, loads = len(self.channels.names), list(self.loads.values())
        gain = 24 * n_rows * n_sources
        potentials = 8 * n_rows * self.layout.system.elements.n_unknowns
        needed = max(2 * gain, gain + potentials + self._work(n_sources, hold))
        what = f"The gain of {n_rows} channels at {n_sources} sources"
        require_memory(needed, what, self._memory_cure)
        if self.on_voxels:
            self.layout.start_grid()
        factored = factor_for(self.layout, loads, self.factored, needed)
        counts = (f"{load.n_columns} {name}" for name, load in self.loads.items())
        logger.info(f"Solving for {' and '.join(counts)}")
        return solve(factored, loads, self.layout, hold)

    def _work(self, n_sources: int, hold: bool) -> float:
        """Estimate the bytes that are worked in, beside the potentials and the gain."""
        if not self.on_voxels:
            at_once = min(len(self.channels.names), COLUMNS * count_threads(None))
            return 24 * self.layout.system.elements.n_unknowns * at_once
        voxels = self.head.voxels
        n_voxels = np.count_nonzero(voxels.tissue) if voxels else USUAL_COUNT
        held = sum(load.n_columns for load in self.on_voxels)
        boxes = _CHUNK_BYTES * min(n_sources / self.chunk, 1)
        return n_voxels * (BYTES_PER_VOXEL + hold * 4.4 * (held + WIDTH)) + boxes

    def _memory_cure(self, limit: float) -> str:
        """Advise a smaller call, unless the voxels are too large by themselves."""
        if (least := self._work(0, False)) < limit:
            return "Use fewer sources or channels in one call."
        return f"The voxel solve alone takes {gigabytes(least)}, so free some memory."

    def report(self, sources: np.ndarray) -> None:
        """Tell of the sources for which some sensor's gain is rough."""
        if len(self.poles):
            report_near_contacts(self.head, self.poles, sources)

    def forward(
        self,
        src: mne.SourceSpaces | PathLike,
        mindist: float | None,
        move_sources: bool,
        call: str,
    ) -> mne.Forward:
        """Compute the forward solution. ``mindist`` is None if the call has none."""
        sources, placer, least = Sources(src), self.layout.placer, mindist or 0.0
        places = place_sources(placer, self.channels, sources, least, move_sources)
        self.report(places.points)
        placer.report(places, has_mindist=mindist is not None)
        n_rows, n = len(self.channels.names), len(places.points)
        field = self.solve(n)
        gain = np.empty((n_rows, 3 * n))
        logger.info(f"Computing the gain at {n} sources")
        with progress("Sources") as advance:
            for chunk in chunks(n, self.chunk):
                columns = field.gradient(places.take(chunk), self.source_radius / 1e3)
                columns = (self.rotation @ columns).reshape(-1, columns.shape[2])
                gain[:, 3 * chunk.start : 3 * chunk.stop] = self.to_rows.T @ columns.T
                advance((chunk.stop - chunk.start) / n)
                del columns
        del field  # before the gain is copied
        system = self.layout.system
        settings = dict(
            mindist=float(least),
            move_sources=bool(move_sources),
            source_radius=self.source_radius,
            formulation=system.formulation,
            cells=system.finite_elements,
            model=self.head.settings,
        )
        # JSON is ASCII, which any FIF file keeps.
        command = f"mne_anisbem {__version__} {call} {json.dumps(settings)}"
        return make_forward(self.channels, sources, gain, command)
