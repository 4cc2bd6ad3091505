"""Implanted contacts: a column for each, with a unit current into its point."""

import numpy as np
from scipy.spatial import cKDTree

from .._base.messages import warn
from .._core.bem.representation_formula import potential_weights, source_gradients
from .._core.fem.quadratic_elements import shape_values
from .._core.voxels.point_currents import Pole
from .._core.voxels.trilinear_element import corner_weights
from .._fields.source_placement import Places
from .._fields.voxel_solve import Reading, VoxelColumns, VoxelGrid
from .._formats.mne_dicts.channels import Channels
from .contact_placement import place_contacts
from .sensor_kind import Sensors, Setup

_NEAREST = 0.003  # m, in an adult; a source that is nearer to a contact is reported


class Contacts(Sensors):
    """The contacts of sEEG, ECoG and DBS channels."""

    name = "contacts"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if self.system.formulation == "symmetric":
            raise NotImplementedError(
                "The symmetric formulation has no rows for implanted contacts. Use "
                "formulation='condensed'."
            )
        self.sites = place_contacts(setup.interior, self.channels)
        self.poles, self.n_columns = self.sites.points, len(self.sites.points)
        self.weights = self.channels.electrodes.of_kind(implanted=True).weights
        self.domains[self.sites.domain[self.sites.domain >= 0]] = True
        self.domains |= setup.interior.domains

    @staticmethod
    def are_in(channels: Channels) -> bool:
        """Say whether any row reads a contact."""
        return len(channels.electrodes.of_kind(implanted=True).points) > 0

    def add_loads(self, loads: np.ndarray, tets: np.ndarray, inner: bool) -> None:
        """Send a unit current into each contact."""
        sites = self.sites
        for k in np.flatnonzero((sites.inside == inner) & (sites.domain < 0)):
            unknowns = self.system.tet_unknowns[sites.tet[k]]
            used = np.flatnonzero(unknowns >= 0)
            loads[unknowns[used], k] += shape_values(sites.weights[k])[used]
        if not inner:
            self._add_domain_loads(loads)

    def _add_domain_loads(self, loads: np.ndarray) -> None:
        """Do so in surface domains, where the load is the transpose of eq. (3)."""
        elements, domain = self.system.elements, self.sites.domain
        for d in np.unique(domain[domain >= 0]):
            own, boundary = np.flatnonzero(domain == d), elements.domains.boundary(d)
            weights = potential_weights(boundary, self.poles[own]).T
            potentials = elements.vertex_unknowns[boundary.vertices]
            currents = elements.current_unknowns[boundary.faces[boundary.n_air :]]
            loads[potentials[:, None], own] += weights[: len(potentials)]
            loads[currents[:, None], own] += weights[len(potentials) :] / boundary.c

    def add_to_rows(self, columns: np.ndarray, rows: np.ndarray) -> None:
        """Add each contact to the rows that read it."""
        electric = rows[:, :, self.channels.n_meg :]
        for k, row in np.argwhere(self.weights):
            electric[:, :, row] += self.weights[k, row] * columns[:, :, k]

    def to_gain(self, gradients: np.ndarray, places: Places) -> None:
        """Add a contact's own field, which the boundary of its domain leaves out."""
        domain = self.sites.domain
        for k in np.flatnonzero(domain >= 0):
            own = places.domain == domain[k]
            sigma = self.system.elements.domains.sigma[domain[k]]
            offsets = places.points[own] - self.poles[k]
            gradients[own, :, k] += source_gradients(sigma, offsets)

    def on_voxels(self, grid: VoxelGrid) -> VoxelColumns:
        """Load the voxels with those that are within the skull."""
        return _ContactsOnVoxels(grid, self.poles, self.sites.inside)

    def report(self, sources: np.ndarray) -> None:
        """Count the sources at which a contact is no longer like a point."""
        distance = cKDTree(self.poles).query(sources)[0]
        if n := np.sum(distance < 0.999 * _NEAREST * self.sites.scale):
            warn(
                f"{n} of {len(sources)} sources are too close to a contact, within "
                f"{1e3 * _NEAREST * self.sites.scale:.0f} mm (the nearest is "
                f"{1e3 * distance.min():.1f} mm away). A contact is modelled as a "
                "point, so its gain for them is rough, and can be very large. Do not "
                "rely on it, or leave those sources out."
            )


class _ContactsOnVoxels(VoxelColumns):
    def __init__(self, grid: VoxelGrid, points: np.ndarray, inside: np.ndarray) -> None:
        super().__init__(grid, len(points))
        self.net[inside] = 1
        columns = np.flatnonzero(inside).tolist()
        self.points = dict(zip(columns, grid.within(points[inside]), strict=True))
        self.poles = {k: Pole.at(grid.sigma, at) for k, at in self.points.items()}

    def add_loads(self, own: slice, loads: np.ndarray) -> None:
        """Load a pole where the tissue is uniform, and else the voxel's corners."""
        matrix = self.grid.matrix
        for k in set(self.points) & set(range(own.start, own.stop)):
            if pole := self.poles[k]:
                nodes, values = pole.load()
            else:
                nodes, values = (a[0] for a in corner_weights(self.points[k][None]))
            used = matrix.is_used(nodes)
            shares = values[used] / values[used].sum()
            loads[matrix.numbers(nodes[used]), k - own.start] += shares

    def to_gain(self, gradients: np.ndarray, reading: Reading) -> None:
        """Put the exact field of each pole in the place of what the boxes read."""
        for k, pole in self.poles.items():
            if pole:
                near, lack = pole.lack(reading.boxes, reading.on_grid, reading.uniform)
                gradients[near, :, k] += lack @ self.grid.to_world.T
