"""Finding where sources lie in a discretised head, and how clear of its walls."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.messages import format_mm, warn
from .._base.threads import chunks, parallel_map
from .._core.mesh.measures import area_vectors, areas, edge_of, unit
from .._core.mesh.search import TetSearch, TriangleSearch
from .._head.voxel_grid import Voxels
from .division import Discretisation

# Both in edge lengths of the nearest triangle. The gradient in a surface domain is
# singular on its edges, so sources keep a least distance from them.
_LEAST_DEPTH = 0.05
_TOO_CLOSE = 0.22
_INWARDS = 1e-5  # keeps a point off the faces of its tetrahedron, where eq. (3) jumps
REACH = 3.5  # edges of a voxel: the furthest move to another voxel
_CHOICES = 16  # of voxels, among which a penalty decides

# Takes the numbers of n points, and voxels' centres (n, k, 3), to further costs (n, k).
Penalty = Callable[[slice, np.ndarray], np.ndarray]


class Places(NamedTuple):
    """Sources, moved inwards where they had to be."""

    points: np.ndarray
    domain: np.ndarray  # or -1, for a source that is interpolated in tetrahedra
    clearance: np.ndarray  # the distance to the nearest wall of its compartment
    too_close: np.ndarray

    def take(self, which: slice | np.ndarray) -> "Places":
        """Return some of the sources."""
        return Places(*(values[which] for values in self))

    def radii(self, radius: float) -> np.ndarray:
        """Return the radius of each source's ball, shrunk to fit its clearance."""
        return np.minimum(radius, 0.999 * self.clearance)


class Enclosure:
    """A closed surface that sources are kept inside."""

    def __init__(self, rr: np.ndarray, tris: np.ndarray) -> None:
        self.rr, self.tris = rr, tris
        self.search = TriangleSearch(rr, tris)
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
        by_boundary = np.r_[system.by_boundary, False][system.tet_domain]
        self.tet_domain = np.where(by_boundary, system.tet_domain, -1)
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

    def in_domains(
        self, found: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the domains of what ``search`` located, and points just within."""
        head, tets = self.system.head, self.tets[found]
        weights = np.maximum(weights, _INWARDS)
        weights /= weights.sum(1, keepdims=True)
        points = np.einsum("pk,pkj->pj", weights, head.rr[head.tets[tets]])
        return self.system.tet_domain[tets], points

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Say whether each point is in one of the compartments."""
        return self._owners(points) != -2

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
                "Move them inwards, or leave them out with `mindist`."
            )
        clearance = np.empty(len(points))
        for d in np.unique(owner):
            here = np.flatnonzero(owner == d)
            enclosure = self._walls if d < 0 else self._domain(d)
            foot = enclosure.search.closest(points[here])
            clearance[here] = foot.distance
            edges = np.maximum(
                enclosure.edges[foot.triangle], np.median(enclosure.edges)
            )
            close[here] |= foot.distance < _TOO_CLOSE * edges
            depth = least_depth * enclosure.edges[foot.triangle]
            shallow = foot.distance < depth
            if d >= 0 and shallow.any():
                here = here[shallow]
                points[here] = enclosure.push_in(points[here], depth[shallow])
                clearance[here] = enclosure.search.closest(points[here]).distance
        return Places(points, owner, clearance, close)

    def report(self, places: Places, has_mindist: bool) -> None:
        """Warn of the sources that are too close to a boundary."""
        close = places.take(places.too_close)
        depth = self.region.search.closest(close.points).distance
        outer = depth < 1.001 * close.clearance
        for mask, boundary, cure in (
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
            if mask.any():
                warn(
                    f"{mask.sum()} of {len(places.points)} sources are too close to "
                    f"{boundary} for the mesh to resolve; one is at "
                    f"{format_mm(close.points[mask][0])} in the MRI frame. Their gain "
                    "is less accurate, and the very nearest are evaluated a little "
                    f"further in. {cure}, or use finer surfaces there."
                )


def nearest_voxels(
    voxels: Voxels, cost: np.ndarray, points: np.ndarray, penalty: Penalty | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre with the least cost plus distance, and whether there is one.

    ``cost`` is in edges of a voxel, and infinite where barred. With no choice within
    reach, the point stays.
    """
    edge = voxels.sizes.max()
    span = np.ceil(REACH * edge / voxels.sizes).astype(np.int64)
    offsets = np.indices(2 * span + 1).reshape(3, -1).T - span
    steps = offsets @ voxels.affine[:3, :3].T / edge
    within = np.linalg.norm(steps, axis=1) <= REACH
    offsets, steps = offsets[within], steps[within]
    padded = np.pad(cost, np.c_[span, span], constant_values=np.inf)
    strides = np.array(padded.strides) // padded.itemsize
    out, found = points.copy(), np.zeros(len(points), bool)

    def choose(chunk: slice) -> None:
        home = np.floor(voxels.to_grid(points[chunk])).astype(np.int64)
        on_grid = ((home >= 0) & (home < cost.shape)).all(1)
        home[~on_grid] = 0
        aim = (points[chunk] - voxels.centres(home)) / edge
        squares = (aim**2).sum(1)[:, None] - 2 * aim @ steps.T + (steps**2).sum(1)
        costs = padded.ravel()[((home + span) @ strides)[:, None] + offsets @ strides]
        costs = costs + np.sqrt(np.maximum(squares, 0)).round(6)  # no noise breaks ties
        best = np.argsort(costs, axis=1, kind="stable")[:, :_CHOICES]
        centres = voxels.centres(home[:, None] + offsets[best])
        costs = np.take_along_axis(costs, best, 1)
        if penalty:
            costs += penalty(chunk, centres)
        found[chunk] = on_grid & np.isfinite(costs.min(1))
        chosen = centres[np.arange(len(home)), costs.argmin(1)]
        out[chunk][found[chunk]] = chosen[found[chunk]]

    parallel_map(choose, chunks(len(points), 2048))
    return out, found
