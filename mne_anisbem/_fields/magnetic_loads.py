"""The vector potential of coils, and the load that it puts on a head, eq. (16)."""

from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from .._base.jit import kernel
from .._base.threads import chunks, parallel_map, stream
from .._core.bem.inner_currents import InnerCurrents
from .._core.fem.quadratic_elements import weighted_currents
from .._core.maths.algebra import is_isotropic
from .._core.maths.lanes import WIDTH, inverse_root, load, spread, store, zeros
from .._core.maths.quadrature import TETRAHEDRON_4, TRIANGLE_7
from .._core.mesh.measures import label_rows, signed_volumes
from .division import Discretisation
from .loads import Load, Terms, VectorPotential
from .potentials import point_chunks, representation
from .skull_interior import VoxelGrid

_MU_OVER_4_PI = 1e-7
# The largest radius of a simplex over its distance to a coil, for each one's rule.
_TRI_RATIO, _TET_RATIO = 0.5, 0.35
_MOST_HALVINGS = 18
_PLANES = 2  # of voxels whose loads are worked out together


@kernel
def _free_field(
    table: np.ndarray, counts: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """Add up (r - x) x m / |r - x|^3 over the coils' points r, with moments m."""
    for p in range(len(points)):
        for group in range(len(table)):
            ax = ay = az = spread(0)
            for j in range(counts[group]):
                at = (group * table.shape[1] + j) * 6 * WIDTH
                x = load(table, at) - spread(points[p, 0])
                y = load(table, at + WIDTH) - spread(points[p, 1])
                z = load(table, at + 2 * WIDTH) - spread(points[p, 2])
                inverse = inverse_root(x * x + y * y + z * z)
                cube = inverse * inverse * inverse
                mx, my = load(table, at + 3 * WIDTH), load(table, at + 4 * WIDTH)
                mz = load(table, at + 5 * WIDTH)
                ax = ax + cube * (y * mz - z * my)
                ay = ay + cube * (z * mx - x * mz)
                az = az + cube * (x * my - y * mx)
            at = (3 * p * len(table) + group) * WIDTH
            store(out, at, ax)
            store(out, at + len(table) * WIDTH, ay)
            store(out, at + 2 * len(table) * WIDTH, az)


class CoilField:
    """The free-space field A of eq. (15) for coils given by integration points."""

    def __init__(self, positions: list[np.ndarray], moments: list[np.ndarray]) -> None:
        """Take each coil's points, and its normals there times the weights."""
        sizes = np.array([len(points) for points in positions])
        self.counts = np.maximum.reduceat(sizes, np.arange(0, len(sizes), WIDTH))
        self.table, self.n = zeros(len(self.counts), sizes.max(), 6, WIDTH), len(sizes)
        self.table[:, :, :3] = positions[0][0, :, None]  # idle lanes have no moment
        for k, size in enumerate(sizes):
            moment = _MU_OVER_4_PI * moments[k]
            self.table[k // WIDTH, :size, :, k % WIDTH] = np.c_[positions[k], moment]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the field as (n_points, 3, n_coils)."""
        rr = np.array(points, np.float32, order="C")
        out = np.empty((len(rr), 3, len(self.table) * WIDTH), np.float32)
        work = chunks(len(rr), 4096 // len(self.table) + 1)
        parallel_map(
            lambda s: _free_field(self.table, self.counts, rr[s], out[s]), work
        )
        return out[:, :, : self.n]


def _refined(
    corners: np.ndarray, near: cKDTree, ratio: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve simplices until each is small beside its distance to the nearest coil.

    Returns each half's simplex, its corners as barycentric rows, and its fraction.
    """
    n, k = corners.shape[:2]
    owner, inner = np.arange(n), np.broadcast_to(np.eye(k), (n, k, k))
    first, second = np.triu_indices(k, 1)
    done = []
    for level in range(_MOST_HALVINGS + 1):
        rr = inner @ corners[owner]
        middle = rr.mean(1)
        reach = np.linalg.norm(rr - middle[:, None], axis=2).max(1) / ratio
        distance = near.query(middle, distance_upper_bound=reach.max())[0]
        split = (distance < reach) & (level < _MOST_HALVINGS)
        done.append((owner[~split], inner[~split], np.full(np.sum(~split), 0.5**level)))
        if not split.any():
            break
        rr, inner = rr[split], inner[split]
        rows = np.arange(len(rr))
        longest = np.linalg.norm(rr[:, first] - rr[:, second], axis=2).argmax(1)
        ends = first[longest], second[longest]
        halves = inner.copy(), inner.copy()
        for half, end in zip(halves, ends, strict=True):
            half[rows, end] = (inner[rows, ends[0]] + inner[rows, ends[1]]) / 2
        owner, inner = np.tile(owner[split], 2), np.concatenate(halves)
    owner, inner, fraction = (np.concatenate(each) for each in zip(*done, strict=True))
    return owner, inner, fraction


class Coils(Load):
    """Coils whose currents rise by 1 A/s, so that E = -A - grad u in the head.

    By reciprocity, grad u + A is what each reads of a unit dipole, eq. (15).
    """

    vector_potential: VectorPotential

    def __init__(
        self,
        system: Discretisation,
        n_columns: int,
        field_of: Callable[[slice], VectorPotential],
        points: np.ndarray,
    ) -> None:
        """Take what gives A for some of the columns, and where A is singular."""
        super().__init__(n_columns)
        self.field_of, self.near = field_of, cKDTree(points)
        self.vector_potential = field_of(slice(n_columns))
        # An isotropic surface domain needs its boundary only. All else is integrated
        # over tetrahedra.
        anisotropic = ~is_isotropic(system.elements.domains.sigma)
        self.integrated = np.r_[anisotropic, True][system.tet_domain]
        if anisotropic[: len(system.head.region_sigma)].any():
            raise NotImplementedError(
                "MEG needs the currents inside an anisotropic domain that is known by "
                "its surface alone. Leave the MEG channels out (meg=False), or give "
                "that compartment as tetrahedra or through tensors=."
            )

    def on_elements(
        self, system: Discretisation, within: np.ndarray
    ) -> tuple[Terms, Terms]:
        """Load each function phi by minus the integral of sigma grad phi . A."""
        self.within_domains: list[InnerCurrents] = []
        inside = np.zeros(len(system.elements.domains) + 1, bool)
        inside[system.tet_domain[within]] = True
        inner = self._over_tets(system, self.integrated & within)
        outer = self._over_tets(system, self.integrated & ~within)
        return (
            chain(inner, self._over_boundaries(system, inside[:-1])),
            chain(outer, self._over_boundaries(system, ~inside[:-1])),
        )

    def _over_tets(self, system: Discretisation, marked: np.ndarray) -> Terms:
        head, unknowns = system.head, system.tet_unknowns[marked]
        # Corners that merging took out of the system are numbered after its unknowns.
        n = system.elements.n_unknowns
        tet, corner = np.nonzero(unknowns[:, :4] < 0)
        hidden, first, which = np.unique(
            head.tets[marked][tet, corner], return_index=True, return_inverse=True
        )
        unknowns[tet, corner] = n + which
        corners = head.rr[head.tets[marked]]
        sigma, domain = head.tet_sigma[marked], system.tet_domain[marked]
        sigma[domain >= 0] = system.elements.domains.sigma[domain[domain >= 0], None]
        linear = unknowns.shape[1] == 4
        points = np.full((1, 4), 0.25) if linear else TETRAHEDRON_4
        ratio = _TET_RATIO / (2 if linear else 1)

        def integrate(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            owner, inner, fraction = _refined(corners[chunk], self.near, ratio)
            rr, at = corners[chunk][owner], points @ inner
            tensors = sigma[chunk][owner[:, None], at.argmax(2) % sigma.shape[1]]
            currents = weighted_currents(rr, tensors, at)[:, : unknowns.shape[1]]
            weights = currents * fraction[:, None, None, None]
            return self._term(unknowns[chunk][owner], at @ rr, weights)

        on_hidden = np.zeros((len(hidden), self.n_columns))
        for rows, values in stream(integrate, chunks(len(unknowns), 256)):
            on_hidden[rows[rows >= n] - n] += values[rows >= n]
            yield rows[rows < n], values[rows < n]
        owner, centres = domain[tet[first]], head.rr[hidden]
        if len(hidden):  # they are loaded as poles are
            volumes = signed_volumes(head.rr, head.tets[marked][tet]) / 4
            volumes = np.bincount(which, volumes)
            self.within_domains.append(
                InnerCurrents(owner, centres, volumes, on_hidden)
            )
        for chunk in point_chunks(system, owner):
            matrix = representation(system, owner[chunk], centres[chunk])
            rows = np.unique(matrix.indices)
            yield rows, matrix[:, rows].T @ on_hidden[chunk]

    def _over_boundaries(self, system: Discretisation, marked: np.ndarray) -> Terms:
        """In an isotropic domain, the integral is that of sigma phi A . n around it."""
        domains = system.elements.domains
        faces = np.flatnonzero((is_isotropic(domains.sigma) & marked)[domains.owner])
        keys = label_rows(domains.tris[faces])
        faces = faces[~domains.on_cut[faces] | (np.bincount(keys)[keys] == 1)]
        tris, sigma = domains.tris[faces], domains.sigma[domains.owner[faces], 0, 0]
        corners, unknowns = system.head.rr[tris], system.elements.vertex_unknowns[tris]

        def integrate(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
            owner, inner, fraction = _refined(corners[chunk], self.near, _TRI_RATIO)
            rr, at = corners[chunk][owner], TRIANGLE_7[:, :3] @ inner
            a, b, c = rr.swapaxes(0, 1)
            scale = fraction * sigma[chunk][owner] / 2
            normals = np.cross(b - a, c - a) * scale[:, None]
            hats = (at * TRIANGLE_7[:, 3:]).swapaxes(1, 2)
            weights = hats[..., None] * normals[:, None, None]
            return self._term(unknowns[chunk][owner], at @ rr, weights)

        yield from stream(integrate, chunks(len(unknowns), 256))

    def _term(
        self, unknowns: np.ndarray, points: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sum -weights (n, k, q, 3) . A at points (n, q, 3) onto unknowns (n, k)."""
        distinct, rows = np.unique(unknowns, return_inverse=True)
        rows, total = rows.reshape(unknowns.shape), 0
        for chunk in chunks(len(rows), 512):
            n, k = rows[chunk].shape
            values = self.vector_potential(points[chunk].reshape(-1, 3))
            values = values.reshape(n, -1, self.n_columns)
            local = weights[chunk].reshape(n, k, -1).astype(values.dtype) @ values
            where = rows[chunk].ravel(), np.arange(n * k)
            ones = np.ones(n * k, local.dtype)
            gather = csr_array((ones, where), (len(distinct), n * k))
            total = total - gather @ local.reshape(n * k, -1)
        return distinct[distinct >= 0], np.asarray(total)[distinct >= 0]

    def on_voxels(self, grid: VoxelGrid, columns: slice, out: np.ndarray) -> None:
        """Take the same integral by the middles of the voxels."""
        field = self.field_of(columns)

        def add(planes: slice) -> None:
            indices = np.argwhere(grid.conducts[planes]) + [planes.start, 0, 0]
            values = field(grid.voxels.centres(indices))
            if (missing := WIDTH - values.shape[2]) > 0:
                values = np.pad(values, ((0, 0), (0, 0), (0, missing)))
            values = np.ascontiguousarray(values, np.float32)
            # The load is linear in the edges, which so carry its sign at no cost.
            grid.matrix.add_currents(grid.sigma, indices, -grid.edges, values, out)

        slabs = chunks(len(grid.sigma), _PLANES)
        for parity in (0, 1):  # neighbouring slabs share nodes
            parallel_map(add, slabs[parity::2])
