"""From sensors and a solved head to the gain at any source, by reciprocity.

:class:`Leadfield` reads it from the finite and boundary elements. To evaluate sources
in another way, subclass it and list that in ``job.LEADFIELDS``.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from .._base.threads import count_threads
from .._core.mesh.measures import areas
from .._fields.division import Discretisation
from .._fields.factoring import COLUMNS, Factored
from .._fields.potentials import Potentials
from .._fields.source_placement import Places
from .sensor_kind import Sensors, Setup

_CHUNK = 1 << 19  # source positions times channels evaluated together


class Leadfield:
    """The gain of some channels, ready to be evaluated at any source."""

    @classmethod
    def suits(cls, setup: Setup, sensors: list[Sensors]) -> bool:
        """Say whether sources can be evaluated in this way."""
        return True

    @classmethod
    def chunk(cls, setup: Setup) -> int:
        """Return how many sources are evaluated together."""
        return max(_CHUNK // len(setup.channels.names), 1024)

    @classmethod
    def memory(
        cls, setup: Setup, sensors: list[Sensors], n_sources: int, hold: bool
    ) -> float:
        """Estimate the bytes that it works in, beside the potentials and the gain."""
        at_once = min(len(setup.channels.names), COLUMNS * count_threads(None))
        return 24 * setup.system.elements.n_unknowns * at_once

    @classmethod
    def prepare(cls, setup: Setup) -> None:
        """Start on whatever does not need the factored head."""

    def __init__(
        self, setup: Setup, sensors: list[Sensors], factored: Factored
    ) -> None:
        """Solve once for each column."""
        self.setup, self.sensors = setup, sensors
        self.rotation = setup.channels.mri_to_head[:3, :3]
        self.poles = np.concatenate([kind.poles for kind in sensors])
        ends = np.cumsum([0, *(kind.n_columns for kind in sensors)]).tolist()
        self.columns = dict(zip(sensors, map(slice, ends, ends[1:]), strict=True))
        x = np.zeros((setup.system.elements.n_unknowns, ends[-1]))
        self._solve(x, factored)
        self.potentials = Potentials(setup.placer, x)

    def _each(self, values: np.ndarray) -> Iterator[tuple[Sensors, np.ndarray]]:
        """Yield each kind of sensor with its own columns, which are the last axis."""
        for kind, own in self.columns.items():
            yield kind, values[..., own]

    def _add_loads(self, x: np.ndarray, within: np.ndarray, inner: bool) -> None:
        for kind, loads in self._each(x):
            kind.add_loads(loads, within if inner else ~within, inner)

    def _solve(self, x: np.ndarray, factored: Factored) -> None:
        """Fill in the loads, and replace them by the potentials."""
        for inner in (True, False):
            self._add_loads(x, np.zeros(len(self.setup.head.tets), bool), inner)
        balance(self.setup.system, x)
        factored.solve(x)

    def hold(self) -> None:
        """Keep what makes many small calls cheap. Here that is kept already."""

    def __call__(self, places: Places) -> np.ndarray:
        """Return the gain as (n_sources, 3, n_channels), along the head's axes."""
        if len(self.poles):  # no ball may reach one
            gap = cKDTree(self.poles).query(places.points)[0]
            places = places._replace(room=np.minimum(places.room, gap / 2))
        return self._rows(self._on_elements(places))

    def smooth(self, places: Places) -> np.ndarray:
        """Return a gain that can be differentiated with respect to the position."""
        return self(places)

    def _on_elements(self, places: Places) -> np.ndarray:
        gain = self.potentials.gradients(places, self.setup.source_radius / 1e3)
        for kind, gradients in self._each(gain):
            kind.to_gain(gradients, places)
        self.potentials.add_detail(gain, places, self.setup.source_radius / 1e3)
        return gain

    def _rows(self, gain: np.ndarray) -> np.ndarray:
        if not np.isfinite(gain).all():
            raise RuntimeError(
                "The gain is not finite. Check that no MEG sensor lies inside the head."
            )
        return self.rotation @ self._mixed(gain)

    def _mixed(self, gain: np.ndarray) -> np.ndarray:
        """Make the channels' rows of the columns."""
        rows = np.zeros((*gain.shape[:2], len(self.setup.channels.names)))
        for kind, columns in self._each(gain):
            kind.add_to_rows(columns, rows)
        return rows


def balance(system: Discretisation, loads: np.ndarray) -> None:
    """Let the net current of each column leave evenly through the whole skin.

    By reciprocity, the mean potential of the skin is the zero level of the gain.
    """
    head, unknowns = system.head, system.elements.vertex_unknowns
    share = np.bincount(
        unknowns[head.skin].ravel(), areas(head.rr, head.skin).repeat(3)
    )
    skin = np.flatnonzero(share)
    net = loads[: unknowns.max() + 1].sum(0)
    loads[skin] -= np.outer(share[skin] / share.sum(), net)
