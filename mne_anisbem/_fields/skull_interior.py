"""The inside of the skull as a problem of its own, with the current through its wall.

The skull resists so much that this current hardly depends on the detail within. So it
is taken from the finite elements and domains, and the inside is then solved again on
voxels.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.sparse import coo_array, csr_array
from scipy.sparse.linalg import splu

from .._core.fem.quadratic_elements import assemble_quadratic
from .._core.maths.algebra import mean_conductivity
from .._core.mesh.measures import (
    area_vectors,
    areas,
    edge_of,
    enclosed_volume,
    label_rows,
    signed_volumes,
    unit,
)
from .._core.voxels.trilinear_element import UPPER
from .._head.head import Head
from .._head.voxel_grid import Voxels, around, fractions_inside, usual_size
from .division import Discretisation

_BONE = 1 / 5  # a compartment conducts at most this well beside the head's largest
_MOST_IN_AIR = 0.05  # of the boundary of a compartment within the skull: a cut neck


def _enclosed_compartments(head: Head) -> np.ndarray:
    """Find those that conduct well and do not face air; with none, take all."""
    tris, sides = head.region_borders()
    cones = (head.rr[tris[:, 0]] * area_vectors(head.rr, tris)).sum(1) / 3
    volumes = np.r_[signed_volumes(head.rr, head.tets), np.bincount(sides[:, 0], cones)]
    scalars = mean_conductivity(np.r_[head.tet_sigma[:, 0], head.region_sigma])
    compartment = np.r_[head.tet_compartment, head.region_compartment]
    present, size = np.unique(compartment), np.bincount(compartment, volumes)
    level = np.bincount(compartment, volumes * scalars)[present] / size[present]
    faces, tet = head.tet_borders(head.tet_compartment)
    faces = np.r_[faces, tris]
    owner = np.r_[head.tet_compartment[tet], head.region_compartment[sides[:, 0]]]
    keys = label_rows(np.r_[faces, head.skin])
    area = areas(head.rr, faces)
    in_air = np.bincount(owner, area * np.isin(keys[: len(faces)], keys[len(faces) :]))
    enclosed = in_air[present] < _MOST_IN_AIR * np.bincount(owner, area)[present]
    enclosed &= level > _BONE * level[size[present].argmax()]
    return present[enclosed] if enclosed.any() else present


class Interior:
    """The compartments within the skull, and their wall."""

    def __init__(self, system: Discretisation) -> None:
        self.system, head = system, system.head
        self.compartments = (
            head.source_compartments if head.voxels else _enclosed_compartments(head)
        )
        self.wall = head.outline(self.compartments)
        self.vertices, tris = np.unique(self.wall, return_inverse=True)
        self.tris, self.areas = tris.reshape(-1, 3), areas(head.rr, self.wall)
        self.in_fem = np.isin(head.tet_compartment, self.compartments) & (
            system.tet_domain < 0
        )
        self.domains = np.isin(system.domain_compartment, self.compartments)
        self.unknowns = system.elements.vertex_unknowns[self.vertices]

    def element_size(self) -> float:
        """Return the longer of the usual edges of the wall and of the tetrahedra."""
        volumes = signed_volumes(
            self.system.head.rr, self.system.head.tets[self.in_fem]
        )
        edge = np.cbrt(8.5 * (volumes @ volumes) / volumes.sum()) if len(volumes) else 0
        return float(max(np.median(edge_of(self.areas)), edge))

    def voxels(self) -> Voxels:
        """Return the head's voxels or, if it has none, look its conductivity up."""
        head = self.system.head
        if head.voxels is not None:
            return head.voxels
        affine = np.eye(4)
        affine[:3, :3] = usual_size(enclosed_volume(head.rr, self.wall)) * head.axes
        affine[:3, 3] = head.rr[self.vertices].mean(0)
        low, shape = around(affine, head.rr[self.vertices])
        affine[:3, 3] += affine[:3, :3] @ low
        share = fractions_inside(affine, shape, head.rr[self.wall])
        voxels = Voxels(
            np.zeros((*shape, 6), np.float32), np.zeros(0, np.uint8), affine
        )
        whole, cut = share == 1, (share > 0) & (share < 1)
        tensors = head.conductivity_at(voxels.centres(np.argwhere(whole)))
        voxels.sigma[whole] = tensors[:, *UPPER]
        like = distance_transform_edt(
            ~whole, return_distances=False, return_indices=True
        )
        voxels.sigma[cut] = voxels.sigma[*like[:, cut]]
        return voxels

    def inflow(self, x: np.ndarray, own_loads: np.ndarray) -> np.ndarray:
        """Return the density of the current that enters, at the wall's vertices.

        ``x`` holds solutions, and ``own_loads`` what the interior's finite elements
        added to the loads of those vertices.
        """
        tested = self._from_fem(x) - own_loads + self._from_domains(x)
        blocks = self.areas[:, None, None] * (1 + np.eye(3)) / 12
        where = self.tris.repeat(3, 1).ravel(), np.tile(self.tris, 3).ravel()
        return splu(coo_array((blocks.ravel(), where)).tocsc()).solve(tested)

    def _from_fem(self, x: np.ndarray) -> np.ndarray:
        head, row = self.system.head, np.full(len(self.system.head.rr), -1)
        row[self.vertices] = np.arange(len(self.vertices))
        own = np.flatnonzero(self.in_fem & (row[head.tets] >= 0).any(1))
        blocks = np.empty((len(own), 100))
        assemble_quadratic(head.rr[head.tets[own]], head.tet_sigma[own], blocks)
        rows, columns = np.broadcast_arrays(
            row[head.tets[own], None], self.system.tet_unknowns[own, None]
        )
        used = (rows >= 0) & (columns >= 0)
        entries = blocks.reshape(-1, 10, 10)[:, :4][used], (rows[used], columns[used])
        return csr_array(entries, (len(self.vertices), len(x))) @ x

    def _from_domains(self, x: np.ndarray) -> np.ndarray:
        elements = self.system.elements
        domains, tested = elements.domains, np.zeros((len(self.vertices), x.shape[1]))
        keys = label_rows(np.r_[domains.tris, self.wall])
        own = np.isin(keys[: len(domains.tris)], keys[len(domains.tris) :])
        own &= self.domains[domains.owner] & ~domains.air
        for corner in self.vertices.searchsorted(domains.tris[own]).T:
            np.add.at(tested, corner, x[elements.current_unknowns[own]] / 3)
        return tested

    def wall_points(self, step: float) -> tuple[np.ndarray, csr_array]:
        """Cover the wall with points about a step apart, just within it.

        Returns them, and the matrix from densities at the vertices to their currents.
        """
        rr = self.system.head.rr
        longest = np.linalg.norm(
            rr[self.wall] - rr[np.roll(self.wall, 1, 1)], axis=2
        ).max(1)
        cuts, points, entries = np.ceil(longest / step).astype(np.int64), [], []
        inwards = -0.1 * step * unit(area_vectors(rr, self.wall))
        for n in np.unique(cuts).tolist():
            own, grid = np.flatnonzero(cuts == n), np.indices((n, n)).reshape(2, -1).T
            at = (
                np.r_[grid[grid.sum(1) < n] + 1 / 3, grid[grid.sum(1) < n - 1] + 2 / 3]
                / n
            )
            hats = np.c_[at, 1 - at.sum(1)]
            points.append(
                (hats @ rr[self.wall[own]] + inwards[own, None]).reshape(-1, 3)
            )
            currents = self.areas[own, None, None] * hats / n**2
            entries.append((currents.ravel(), self.tris[own].repeat(n**2, 0).ravel()))
        values, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        starts = np.arange(0, len(values) + 1, 3)
        return np.concatenate(points), csr_array(
            (values, columns, starts), (len(starts) - 1, len(self.vertices))
        )
