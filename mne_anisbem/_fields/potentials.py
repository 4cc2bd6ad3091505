"""Solved potentials, and their gradients wherever sources may lie."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from .._base.threads import chunks, parallel_map
from .._core.bem.inner_currents import InnerCurrents
from .._core.bem.representation_formula import DomainField, potential_terms
from .._core.bem.tensor_detail import TensorDetail
from .._core.fem.element_gradients import ball_gradients, point_gradients
from .._core.fem.quadratic_elements import shape_values
from .._core.maths.points import spatial_order
from .._core.maths.quadrature import BALL_POINTS, BALL_WEIGHTS
from .._core.mesh.measures import signed_volumes
from .division import Discretisation
from .source_placement import Placer, Places

_SMALLEST_BALL = 1e-5  # of the head's size; below it, the point gradient is as good
# Eq. (3) jumps a little from domain to domain, which a small ball would magnify. So
# below this radius, in cube roots of a tetrahedron's volume, it gives way to
# interpolation.
_FULL_BALL = 0.4
_SOURCES = 128  # in a chunk
_TERMS = 1 << 18  # of eq. (3), in a chunk


def representation(
    system: Discretisation, domain: np.ndarray, points: np.ndarray
) -> csr_array:
    """Return the matrix from the unknowns to the potentials in domains, eq. (3)."""
    elements, domains = system.elements, system.elements.domains
    starts, faces, terms = potential_terms(domains, domain, points)
    terms[:, 3] *= elements.current_signs[faces] * ~domains.air[faces]
    currents = np.maximum(elements.current_unknowns[faces], 0)
    columns = np.c_[elements.vertex_unknowns[domains.tris[faces]], currents]
    shape = len(points), elements.n_unknowns
    return csr_array((terms.ravel(), columns.ravel(), 4 * starts), shape)


def point_chunks(system: Discretisation, domain: np.ndarray) -> list[slice]:
    """Split points in some domains, so that each chunk's matrix is small."""
    most = np.diff(system.elements.domains.starts)[domain].max(initial=1)
    return chunks(len(domain), 1 + _TERMS // most)


class Potentials:
    """The potentials of several loads throughout the compartments that hold sources."""

    def __init__(
        self,
        system: Discretisation,
        placer: Placer,
        x: np.ndarray,
        inner: Sequence[tuple[slice, InnerCurrents]] = (),
    ) -> None:
        """Take the solved unknowns, a column for each load, and any inner currents."""
        self.system, self.placer, self.x, self.inner = system, placer, x, inner
        self._fields: dict[int, DomainField] = {}
        self.unknowns = self.system.tet_unknowns[placer.tets]
        self._add_hidden_vertices()

    def _field(self, d: int) -> DomainField:
        if d not in self._fields:
            elements = self.system.elements
            boundary = elements.domains.boundary(d)
            faces = boundary.faces[boundary.n_air :]
            currents = self.x[elements.current_unknowns[faces]]
            self._fields[d] = DomainField(
                boundary,
                self.x[elements.vertex_unknowns[boundary.vertices]],
                currents * elements.current_signs[faces, None],
            )
        return self._fields[d]

    def _in_domains(self, domain: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the potentials at points, each from the boundary of its domain."""
        system, x = self.system, self.x[: self.system.elements.n_unknowns]
        found = parallel_map(
            lambda chunk: representation(system, domain[chunk], points[chunk]) @ x,
            point_chunks(system, domain),
        )
        out = np.concatenate(found)
        for columns, inner in self.inner:
            inner.add_potentials(
                system.elements.domains, domain, points, out[:, columns]
            )
        return out

    def _add_hidden_vertices(self) -> None:
        """Recover the potential at corners that merging took out of the system."""
        head, tets = self.system.head, self.placer.tets
        hidden = (self.unknowns[:, :4] < 0) & self.placer.interpolated[tets, None]
        tet, corner = np.nonzero(hidden)
        vertices, first, which = np.unique(
            head.tets[tets[tet], corner], return_index=True, return_inverse=True
        )
        if not len(vertices):
            return
        domain = self.system.tet_domain[tets[tet[first]]]
        self.unknowns[tet, corner] = len(self.x) + which
        self.x = np.r_[self.x, self._in_domains(domain, head.rr[vertices])]

    def values(self, places: Places) -> np.ndarray:
        """Return the potentials (n_points, n_loads)."""
        points, domain = places.points, places.domain
        out = np.empty((len(points), self.x.shape[1]))
        if (bounded := domain >= 0).any():
            out[bounded] = self._in_domains(domain[bounded], points[bounded])
        if not bounded.all():
            tet, weights = self.placer.search.locate(points[~bounded])
            if self.system.in_fragments:
                out[~bounded] = self._in_domains(*self.placer.in_domains(tet, weights))
                return out
            unknowns = self.unknowns[tet]
            shapes = shape_values(weights)[:, : unknowns.shape[1]] * (unknowns >= 0)
            out[~bounded] = np.einsum("pk,pkc->pc", shapes, self.x[unknowns])
        return out

    def gradients(self, places: Places, radius: float) -> np.ndarray:
        """Return the gradients (n_sources, 3, n_loads) for balls of that radius."""
        out = np.empty((len(places.points), 3, self.x.shape[1]))
        radii = places.radii(radius)

        def in_tets(rows: np.ndarray) -> None:
            out[rows] = self._in_tets(places.points[rows], radii[rows])

        for d in np.unique(places.domain):
            rows = np.flatnonzero(places.domain == d)
            rows = rows[spatial_order(places.points[rows])]
            if d >= 0:
                out[rows] = self._field(d).gradients(places.points[rows])
            else:
                work = [rows[chunk] for chunk in chunks(len(rows), _SOURCES)]
                parallel_map(in_tets, work)
        where = self.system.elements.domains, places.domain, places.points
        for columns, inner in self.inner:
            inner.add_gradients(*where, out[:, :, columns])
        return out

    def _in_tets(self, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
        head, search = self.system.head, self.placer.search
        out = np.empty((len(points), 3, self.x.shape[1]))
        ball = radii > _SMALLEST_BALL * np.ptp(search.boxes[1], axis=0).max()
        if ball.any():
            out[ball] = self._over_balls(points[ball], radii[ball])
        if not ball.all():
            tet, weights = search.locate(points[~ball])
            corners = head.rr[head.tets[self.placer.tets[tet]]]
            out[~ball] = point_gradients(self.unknowns[tet], weights, corners, self.x)
        return out

    def _over_balls(self, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return the mean gradients, eq. (14)."""
        head = self.system.head
        n, r = len(points), radii[:, None, None]
        normals = BALL_POINTS @ head.axes.T
        around = (points[:, None] + r * normals).reshape(-1, 3)
        tet, weights = self.placer.search.locate(around)
        rule = 3 / r * normals * BALL_WEIGHTS[:, None]
        out = 0
        if self.system.in_fragments:
            tets = self.placer.tets[tet]
            values = self._in_domains(*self.placer.in_domains(tet, weights))
            full = _FULL_BALL * np.cbrt(signed_volumes(head.rr, head.tets[tets]))
            blend = np.minimum(r / full.reshape(n, -1, 1).mean(1, keepdims=True), 1)
            out = (blend * rule).swapaxes(1, 2) @ values.reshape(n, len(normals), -1)
            rule = (1 - blend) * rule
        unknowns = self.unknowns[tet].reshape(n, len(normals), -1)
        return out + ball_gradients(unknowns, weights.reshape(n, -1, 4), rule, self.x)

    @cached_property
    def _details(self) -> dict[int, TensorDetail]:
        """Those of the compartments whose domains leave some of their tensors out."""
        head, found = self.system.head, {}
        fragments = self.placer.interpolated & self.system.in_fragments
        for compartment in np.unique(head.tet_compartment[fragments]).tolist():
            mask = fragments & (head.tet_compartment == compartment)
            true, tets = head.tet_sigma[mask], head.tets[mask]
            taken = self.system.elements.domains.sigma[self.system.tet_domain[mask]]
            if not np.allclose(true, taken[:, None], 0, 1e-4 * taken.max()):
                volumes = signed_volumes(head.rr, tets)
                found[compartment] = TensorDetail(head.rr[tets], volumes, true, taken)
        return found

    def add_detail(self, gain: np.ndarray, places: Places, radius: float) -> None:
        """Correct a gain (n_sources, 3, n_loads) for the tensors within the domains.

        This is for the whole field at the source, so for MEG it comes after eq. (15).
        """
        if not self._details:
            return
        split, radii = np.flatnonzero(places.domain < 0), places.radii(radius)
        split = split[spatial_order(places.points[split])]
        tets = self.placer.tets[self.placer.search.locate(places.points[split])[0]]

        def correct(detail: TensorDetail, rows: np.ndarray) -> None:
            gain[rows] = detail.factors(places.points[rows], radii[rows]) @ gain[rows]

        for compartment, detail in self._details.items():
            rows = split[self.system.head.tet_compartment[tets] == compartment]
            work = [rows[chunk] for chunk in chunks(len(rows), _SOURCES)]
            parallel_map(partial(correct, detail), work)
