"""What a kind of sensor must tell, for its gain to be computed by reciprocity.

Each sensor is a *column*: a load that the head is solved for, whose gradient gives the
gain. To add a kind, subclass :class:`Sensors` and list it in ``job.SENSOR_KINDS``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._fields.division import Discretisation
from .._fields.skull_interior import Interior
from .._fields.source_placement import Placer, Places
from .._fields.voxel_solve import VoxelColumns, VoxelGrid
from .._formats.mne_dicts.channels import Channels


class Setup:
    """A discretised head and its channels. ``source_radius`` is in mm."""

    voxel_grid: Callable[[], VoxelGrid]  # set by the leadfields that solve on voxels

    def __init__(
        self, system: Discretisation, channels: Channels, source_radius: float
    ) -> None:
        self.system, self.head, self.channels = system, system.head, channels
        self.source_radius, self.placer = source_radius, Placer(system)

    @cached_property
    def interior(self) -> Interior:
        """The inside of the skull."""
        return Interior(self.system)


class Sensors(ABC):
    """The sensors of one kind. Making them checks that the head can have them."""

    name: str  # in the plural, for the log
    n_columns: int
    poles = np.zeros((0, 3))  # where in the head their potentials are singular

    def __init__(self, setup: Setup) -> None:
        self.system, self.channels = setup.system, setup.channels
        # The surface domains whose currents their loads and gain need.
        self.domains = np.zeros(len(self.system.domain_compartment), bool)

    @staticmethod
    @abstractmethod
    def are_in(channels: Channels) -> bool:
        """Say whether any row reads such a sensor."""

    @abstractmethod
    def add_loads(self, loads: np.ndarray, tets: np.ndarray, inner: bool) -> None:
        """Add the loads on the finite elements within the skull, or else all others.

        ``tets`` marks the tetrahedra of the part that is asked for.
        """

    @abstractmethod
    def add_to_rows(self, columns: np.ndarray, rows: np.ndarray) -> None:
        """Add the gain (n, 3, n_columns) to that of the channels (n, 3, n_rows)."""

    def to_gain(self, gradients: np.ndarray, places: Places) -> None:
        """Turn the elements' gradients into gain, in place. Most are that already."""
        return None

    def on_voxels(self, grid: VoxelGrid) -> VoxelColumns:
        """Say how they load the voxels; by default, through the skull alone."""
        return VoxelColumns(grid, self.n_columns)

    def report(self, sources: np.ndarray) -> None:
        """Tell of the sources for which their gain is rough; by default, of none."""
        return None
