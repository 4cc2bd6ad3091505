"""The gain from a second solve, on voxels: everywhere, or near contacts alone."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._base.threads import submit
from .._core.maths.lanes import WIDTH
from .._fields.factoring import Factored
from .._fields.source_placement import Places
from .._fields.voxel_solve import VoxelGrid, VoxelSolve
from .._head.tissue_voxels import BYTES_PER_VOXEL
from .._head.voxel_grid import USUAL_COUNT
from .leadfield import Leadfield, balance
from .sensor_kind import Sensors, Setup

_CHUNK_BYTES = 8e8  # each chunk of sources takes a solve of its own
_BYTES_PER_BOX = 3000
# The distances from a contact, in edges of an element, between which the voxels hand
# over to the finite elements and domains.
_NEAR, _FAR = 3.0, 5.0


class _OnVoxels(Leadfield):
    """Some kinds of sensor are solved for again, on the voxels within the skull."""

    @classmethod
    def solved_again(cls, setup: Setup, sensors: list[Sensors]) -> list[Sensors]:
        """Return those kinds."""
        raise NotImplementedError

    @classmethod
    def suits(cls, setup: Setup, sensors: list[Sensors]) -> bool:
        """Say whether there are any. Linear elements give too rough a wall current."""
        linear = setup.system.finite_elements == "linear"
        return not linear and bool(cls.solved_again(setup, sensors))

    @classmethod
    def chunk(cls, setup: Setup) -> int:
        """Return how many sources are evaluated together."""
        return int(_CHUNK_BYTES / (_BYTES_PER_BOX + 72 * len(setup.channels.names)))

    @classmethod
    def memory(
        cls, setup: Setup, sensors: list[Sensors], n_sources: int, hold: bool
    ) -> float:
        """Estimate the bytes of the voxels, and of the boxes around the sources."""
        voxels = setup.head.voxels
        n_voxels = np.count_nonzero(voxels.tissue) if voxels else USUAL_COUNT
        held = sum(kind.n_columns for kind in cls.solved_again(setup, sensors))
        boxes = _CHUNK_BYTES * min(n_sources / cls.chunk(setup), 1)
        return n_voxels * (BYTES_PER_VOXEL + hold * 4.4 * (held + WIDTH)) + boxes

    @classmethod
    def prepare(cls, setup: Setup) -> None:
        """Lay out the voxels while the elements are ordered, which takes one thread."""
        interior = setup.interior
        setup.voxel_grid = submit(lambda: VoxelGrid(interior))

    def _solve(self, x: np.ndarray, factored: Factored) -> None:
        """Also find the current through the skull's wall, which drives the voxels."""
        interior = self.setup.interior
        self._add_loads(x, interior.in_fem, inner=True)
        inner_loads = x[interior.unknowns]
        self._add_loads(x, interior.in_fem, inner=False)
        balance(self.setup.system, x)
        factored.solve(x)
        kinds = self.solved_again(self.setup, self.sensors)
        grid = self.setup.voxel_grid()
        own = [self.columns[kind] for kind in kinds]
        inflow = np.hstack([interior.inflow(x[:, c], inner_loads[:, c]) for c in own])
        self.voxel_columns = np.r_[*own]
        self.voxel_solve = VoxelSolve(grid, [k.on_voxels(grid) for k in kinds], inflow)

    def hold(self) -> None:
        """Keep the potentials on the voxels."""
        self.voxel_solve.hold()


class InTissues(_OnVoxels):
    """In a head with tissues, all of the gain is read from their voxels."""

    @classmethod
    def solved_again(cls, setup: Setup, sensors: list[Sensors]) -> list[Sensors]:
        """Return all kinds, if the head has tissues."""
        return sensors if setup.head.voxels else []

    def __call__(self, places: Places) -> np.ndarray:
        """Return the gain as (n_sources, 3, n_channels), along the head's axes."""
        return self._rows(self.voxel_solve.gain(places.points))

    def smooth(self, places: Places) -> np.ndarray:
        """Return the gain of the elements, in which the tissues are blended."""
        return self._rows(self._on_elements(places))

    def at_voxels(self, mixing: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a quick gain at voxels' indices, with its rows mixed by a matrix.

        It solves no box around the source, and is along the MRI's axes. The potentials
        must be held.
        """
        n = len(self.voxel_columns)
        to_rows = self._mixed(np.eye(n)[:, None])[:, 0]
        matrix = (to_rows @ mixing).astype(np.float32)
        return lambda at: np.tensordot(self.voxel_solve.quick_gain(at), matrix, 1)


class NearContacts(_OnVoxels):
    """The voxels resolve a contact's near field, and the elements give the rest."""

    @classmethod
    def solved_again(cls, setup: Setup, sensors: list[Sensors]) -> list[Sensors]:
        """Return the kinds whose columns each have a pole."""
        return [kind for kind in sensors if len(kind.poles)]

    def __init__(
        self, setup: Setup, sensors: list[Sensors], factored: Factored
    ) -> None:
        super().__init__(setup, sensors, factored)
        self.element_size = setup.interior.element_size()

    def __call__(self, places: Places) -> np.ndarray:
        """Return the gain as (n_sources, 3, n_channels), along the head's axes."""
        gain = self._on_elements(places)
        distance = cdist(places.points, self.poles) / self.element_size
        share = np.clip((_FAR - distance) / (_FAR - _NEAR), 0, 1)
        near = share.any(1) & self.voxel_solve.grid.holds(places.points)
        if near.any():
            own = np.ix_(near, range(3), self.voxel_columns)
            fine = self.voxel_solve.gain(places.points[near])
            gain[own] += share[near, None] * (fine - gain[own])
        return self._rows(gain)
