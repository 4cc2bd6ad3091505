"""MEG sensors: a column for each row, loaded by the volume currents, eq. (15)."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from .._base.threads import chunks, parallel_map
from .._core.maths.algebra import is_isotropic
from .._core.maths.lanes import WIDTH
from .._fields.division import Discretisation
from .._fields.magnetic_loads import Field, add_surface_loads, add_volume_loads
from .._fields.source_placement import Places
from .._fields.voxel_solve import Reading, VoxelColumns, VoxelGrid
from .._formats.mne_dicts.channels import Channels
from .coil_fields import coil_points, free_fields
from .sensor_kind import Sensors, Setup

_PLANES = 2  # of voxels whose loads are worked out together


class Coils(Sensors):
    """The field in free space, less that of the currents that a dipole drives."""

    name = "MEG channels"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.n_columns = self.channels.n_meg
        self.integrated = _integrated_tets(self.system)
        # What gives the field in free space of some of the rows.
        self.fields = free_fields(self.channels, self.system.head.source_surface.rr)

    @staticmethod
    def are_in(channels: Channels) -> bool:
        """Say whether there are MEG rows."""
        return channels.n_meg > 0

    @cached_property
    def field(self) -> Field:
        """The field in free space of all the rows."""
        return self.fields(slice(self.n_columns))

    def add_loads(self, loads: np.ndarray, tets: np.ndarray, inner: bool) -> None:
        """Add what the currents of each unknown's function give in each channel."""
        system, head, elements = self.system, self.system.head, self.system.elements
        domains, marked = elements.domains, self.integrated & tets
        sigma, domain = head.tet_sigma[marked], system.tet_domain[marked]
        sigma[domain >= 0] = domains.sigma[domain[domain >= 0], None]
        near, corners = cKDTree(coil_points(self.channels)), head.rr[head.tets[marked]]
        unknowns = system.tet_unknowns[marked]
        add_volume_loads(loads, self.field, near, unknowns, corners, sigma)
        if inner:
            return
        faces = is_isotropic(domains.sigma)[domains.owner] & ~domains.on_cut
        tris, scalars = domains.tris[faces], domains.sigma[domains.owner[faces], 0, 0]
        unknowns = elements.vertex_unknowns[tris]
        add_surface_loads(loads, self.field, near, unknowns, head.rr[tris], scalars)

    def add_to_rows(self, columns: np.ndarray, rows: np.ndarray) -> None:
        """Add the columns to the first rows."""
        rows[:, :, : self.n_columns] += columns

    def to_gain(self, gradients: np.ndarray, places: Places) -> None:
        """Take the gradients from the field in free space."""
        np.subtract(self.field(places.points), gradients, out=gradients)

    def on_voxels(self, grid: VoxelGrid) -> VoxelColumns:
        """Load every voxel."""
        return _CoilsOnVoxels(grid, self)


class _CoilsOnVoxels(VoxelColumns):
    whole_batches = True

    def __init__(self, grid: VoxelGrid, coils: Coils) -> None:
        super().__init__(grid, coils.n_columns)
        self.coils = coils

    def add_loads(self, own: slice, loads: np.ndarray) -> None:
        """Add the integral of sigma grad phi . A, eq. (16), by the voxels' middles."""
        grid, field = self.grid, self.coils.fields(own)

        def piece(planes: slice) -> None:
            indices = np.argwhere(grid.conducts[planes]) + [planes.start, 0, 0]
            values = field(grid.voxels.centres(indices))
            if (missing := WIDTH - values.shape[2]) > 0:
                values = np.pad(values, ((0, 0), (0, 0), (0, missing)))
            values = np.ascontiguousarray(values, np.float32)
            grid.matrix.add_currents(grid.sigma, indices, grid.edges, values, loads)

        slabs = chunks(len(grid.sigma), _PLANES)
        for parity in (0, 1):  # neighbouring slabs share nodes
            parallel_map(piece, slabs[parity::2])

    def to_gain(self, gradients: np.ndarray, reading: Reading) -> None:
        """Take them from the field in free space, as halving the voxels changes it."""
        uniform = self.grid.to_world @ reading.uniform @ self.grid.edges.T
        np.subtract(
            uniform @ self.coils.field(reading.points), gradients, out=gradients
        )

    def to_quick_gain(self, gradients: np.ndarray, points: np.ndarray) -> None:
        """Take them from the field in free space."""
        np.subtract(self.coils.field(points), gradients, out=gradients)


def _integrated_tets(system: Discretisation) -> np.ndarray:
    """Mark the tetrahedra whose currents are integrated over their volume.

    Isotropic surface domains need their boundary only. An anisotropic one needs
    tetrahedra with a potential at every corner, and is refused without them.
    """
    anisotropic = ~is_isotropic(system.elements.domains.sigma)
    marked = np.r_[anisotropic, True][system.tet_domain]
    n_regions = len(system.head.region_sigma)
    if anisotropic[:n_regions].any() or (system.tet_unknowns[marked, :4] < 0).any():
        raise NotImplementedError(
            "MEG needs the currents inside an anisotropic domain that is known by its "
            "surface alone. Leave the MEG channels out (meg=False), or give that "
            "compartment as tetrahedra or through tensors=, with "
            "formulation='condensed'."
        )
    return marked
