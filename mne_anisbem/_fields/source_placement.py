"""Finding where sources lie in a discretised head, and how much room each has."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.messages import format_mm, warn
from .._core.mesh.measures import area_vectors, areas, edge_of, unit
from .._core.mesh.search import TetSearch, TriangleSearch
from .division import Discretisation

# Both in edge lengths of the nearest triangle. The gradient in a surface domain is
# singular on its edges, so sources keep a least distance from them.
_LEAST_DEPTH = 0.05
_TOO_CLOSE = 0.22


class Places(NamedTuple):
    """Sources, moved inwards where they had to be."""

    points: np.ndarray
    domain: np.ndarray  # or -1, for a source that is interpolated in tetrahedra
    room: np.ndarray  # the distance to the nearest wall of its compartment
    too_close: np.ndarray

    def take(self, which: slice | np.ndarray) -> "Places":
        """Return some of the sources."""
        return Places(*(values[which] for values in self))

    def radii(self, radius: float) -> np.ndarray:
        """Return the radius of each source's ball, shrunk to fit its room."""
        return np.minimum(radius, 0.999 * self.room)


class Enclosure:
    """A closed surface that sources are kept inside."""

    def __init__(self, rr: np.ndarray, tris: np.ndarray) -> None:
        self.rr, self.tris, self.search = rr, tris, TriangleSearch(rr, tris)
        self.edges = edge_of(areas(rr, tris))

    def push_in(self, points: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return points at about that depth under the nearest point of the surface."""
        foot = self.search.closest(points)
        moved = foot.point - depth[:, None] * foot.normals(self.rr, self.tris)
        # In a sharp corner that can miss, but just behind the triangle never does.
        missed = self.search.winding(moved) != 1
        tris = self.tris[foot.triangle[missed]]
        start = 0.9 * foot.point[missed] + 0.1 * self.rr[tris].mean(1)
        behind = -unit(area_vectors(self.rr, tris))
        moved[missed] = start + 1e-3 * depth[missed, None] * behind
        return moved


class Placer:
    """Places sources in the compartments that may hold them."""

    def __init__(
        self, system: Discretisation, compartments: np.ndarray | None = None
    ) -> None:
        """Take the compartments, if they are not the head's source compartments."""
        self.system, head = system, system.head
        self.compartments = (
            head.source_compartments if compartments is None else compartments
        )
        self.region = Enclosure(head.rr, head.outline(self.compartments))
        self._domains: dict[int, Enclosure] = {}
        allowed = np.isin(head.tet_compartment, self.compartments)
        self.tets = np.flatnonzero(allowed)
        self.tet_domain = np.where(
            np.r_[system.by_boundary, False][system.tet_domain],
            system.tet_domain,
            -1,
        )
        self.interpolated = allowed & (self.tet_domain < 0)

    @cached_property
    def search(self) -> TetSearch:
        """A search among the tetrahedra listed in ``tets``."""
        head = self.system.head
        return TetSearch(head.rr, head.tets[self.tets])

    @cached_property
    def _walls(self) -> Enclosure:
        head = self.system.head
        labels = np.where(self.interpolated, head.tet_compartment, -1)
        return Enclosure(head.rr, head.tet_borders(labels)[0])

    def _domain(self, d: int) -> Enclosure:
        if d not in self._domains:
            domains = self.system.elements.domains
            tris = domains.tris[domains.starts[d] : domains.starts[d + 1]]
            self._domains[d] = Enclosure(domains.rr, tris)
        return self._domains[d]

    def _owners(self, points: np.ndarray) -> np.ndarray:
        """Return each point's domain, -1 if it is interpolated, -2 if it has none."""
        owner = np.full(len(points), -2)
        regions = np.isin(self.system.head.region_compartment, self.compartments)
        for d in np.flatnonzero(regions).tolist():
            owner[self._domain(d).search.winding(points) == 1] = d
        if len(self.tets):
            found = self.search.locate(points)[0]
            owner[found >= 0] = self.tet_domain[self.tets[found[found >= 0]]]
        return owner

    def place(self, points: np.ndarray, least_depth: float = _LEAST_DEPTH) -> Places:
        """Place sources. Any that lie just outside the compartments are brought in."""
        points, owner = points.copy(), self._owners(points)
        close = owner == -2
        if close.any():
            foot = self.region.search.closest(points[close])
            depth = least_depth * self.region.edges[foot.triangle]
            points[close] = self.region.push_in(points[close], depth)
            owner[close] = self._owners(points[close])
        if (owner == -2).any():
            raise RuntimeError(
                f"{np.sum(owner == -2)} sources lie on a corner of the source region. "
                "Move them inwards, or leave them out with mindist."
            )
        room = np.empty(len(points))
        for d in np.unique(owner):
            own = np.flatnonzero(owner == d)
            enclosure = self._walls if d < 0 else self._domain(d)
            foot = enclosure.search.closest(points[own])
            room[own] = foot.distance
            edges = np.maximum(
                enclosure.edges[foot.triangle], np.median(enclosure.edges)
            )
            close[own] |= foot.distance < _TOO_CLOSE * edges
            depth = least_depth * enclosure.edges[foot.triangle]
            shallow = foot.distance < depth
            if d >= 0 and shallow.any():
                own = own[shallow]
                points[own] = enclosure.push_in(points[own], depth[shallow])
                room[own] = enclosure.search.closest(points[own]).distance
        return Places(points, owner, room, close)

    def report(self, places: Places, has_mindist: bool) -> None:
        """Warn of the sources that are too close to a boundary."""
        close = places.take(places.too_close)
        outer = self.region.search.closest(close.points).distance < 1.001 * close.room
        for own, boundary, cure in (
            (
                outer,
                "the inner skull, or the edge of the compartments that hold sources,",
                "Raise mindist" if has_mindist else "Move them inwards",
            ),
            (
                ~outer,
                "a boundary between two compartments that hold sources",
                "Name only one of the two in source_tags or source_domains, so that "
                "mindist applies",
            ),
        ):
            if own.any():
                warn(
                    f"{own.sum()} of {len(places.points)} sources are too close to "
                    f"{boundary} for the mesh to resolve; one is at "
                    f"{format_mm(close.points[own][0])} in the MRI frame. Their gain "
                    "is less accurate, and the very nearest are evaluated a little "
                    f"further in. {cure}, or use finer surfaces there."
                )
