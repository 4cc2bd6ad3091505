"""Searches among triangles and tetrahedra, through a tree of bounding boxes."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.jit import exact_kernel, kernel
from ..._base.threads import chunks, parallel_map
from ..maths.points import centres, spatial_order
from ..maths.vectors import Vector, axpy, cross, dot, row, sub
from .measures import unit, vertex_normals

_LEAF = 4  # most simplices in a leaf
_CHUNK = 4096  # points in a chunk
Boxes = tuple[np.ndarray, np.ndarray, np.ndarray]  # with the leaves' starts and corners


class Closest(NamedTuple):
    """For each query point, the nearest point of a surface."""

    triangle: np.ndarray
    weights: np.ndarray  # barycentric, (n, 3)
    point: np.ndarray
    distance: np.ndarray

    def normals(self, rr: np.ndarray, tris: np.ndarray) -> np.ndarray:
        """Interpolate the surface's vertex normals at these points."""
        corners = vertex_normals(rr, tris)[tris[self.triangle]]
        return unit(np.einsum("pk,pkd->pd", self.weights, corners))


class _BoxTree:
    """A complete binary tree: node i has the children 2 i and 2 i + 1."""

    def __init__(self, rr: np.ndarray, simplices: np.ndarray) -> None:
        rr = np.asarray(rr, float)
        self.order = spatial_order(centres(rr, simplices))
        self.corners = corners = rr.take(simplices[self.order], 0)
        starts = np.array([0, len(corners)])
        while np.diff(starts).max() > _LEAF:
            starts = np.sort(np.r_[starts, (starts[:-1] + starts[1:]) // 2])
        self.starts = starts
        leaves = corners.shape[1] * starts[:-1]  # the first corner of each
        self.boxes = np.zeros((2 * len(leaves), 2, 3))
        for side, extreme in enumerate((np.minimum, np.maximum)):
            level = extreme.reduceat(corners.reshape(-1, 3), leaves)
            while len(level):
                self.boxes[len(level) : 2 * len(level), side] = level
                level = extreme(level[:-1:2], level[1::2])

    def _query(self, search: Any, points: np.ndarray, *results: np.ndarray) -> None:
        """Have a kernel write the results for each point."""
        tree = self.boxes, self.starts, self.corners
        arrays = np.array(points, float, order="C"), *results
        parallel_map(
            lambda chunk: search(tree, *(array[chunk] for array in arrays)),
            chunks(len(points), _CHUNK),
        )


class TriangleSearch(_BoxTree):
    """Closest points on, and points inside, a set of triangles."""

    def closest(self, points: np.ndarray) -> Closest:
        """Find the nearest point of the surface to each point."""
        found, weights = np.empty(len(points), np.int64), np.empty((len(points), 3))
        self._query(_closest, points, found, weights)
        foot = np.einsum("pk,pkd->pd", weights, self.corners[found])
        distance = np.linalg.norm(points - foot, axis=1)
        return Closest(self.order[found], weights, foot, distance)

    def winding(self, points: np.ndarray) -> np.ndarray:
        """Count how often a closed surface wraps each point: 1 inside, 0 outside."""
        count = np.zeros(len(points), np.int64)
        self._query(_winding, points, count)
        return count


class TetSearch(_BoxTree):
    """Point location among tetrahedra."""

    def __init__(self, rr: np.ndarray, tets: np.ndarray) -> None:
        super().__init__(rr, tets)
        margin = 1e-9 * np.ptp(self.boxes[1], axis=0).max()
        self.boxes += np.array([[-margin], [margin]])

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find each point's tetrahedron (-1 for none) and barycentric weights."""
        found, weights = np.empty(len(points), np.int64), np.zeros((len(points), 4))
        self._query(_locate, points, found, weights)
        return np.where(found < 0, -1, self.order[found]), weights


@kernel
def _box_distance2(boxes: np.ndarray, node: int, x: Vector) -> float:
    total = 0.0
    for k in range(3):
        gap = max(boxes[node, 0, k] - x[k], x[k] - boxes[node, 1, k], 0.0)
        total += gap * gap
    return total


@kernel
def _nearest_on_triangle(corners: np.ndarray, x: Vector) -> Vector:
    """Return the squared distance and the weights of corners 1 and 2."""
    a = row(corners, 0)
    u, v, w = sub(row(corners, 1), a), sub(row(corners, 2), a), sub(x, a)
    n = cross(u, v)
    area2 = dot(n, n)
    s, t = dot(cross(w, v), n), dot(cross(u, w), n)
    if area2 > 0 and s >= 0 and t >= 0 and s + t <= area2:
        return dot(w, n) ** 2 / area2, s / area2, t / area2
    best = (np.inf, 0.0, 0.0)
    for k in range(3):
        start = row(corners, k)
        edge, w = sub(row(corners, (k + 1) % 3), start), sub(x, start)
        f = min(max(dot(w, edge) / max(dot(edge, edge), 1e-300), 0.0), 1.0)
        gap = axpy(-f, edge, w)
        if dot(gap, gap) < best[0]:
            best = (dot(gap, gap), (f, 1 - f, 0.0)[k], (0.0, f, 1 - f)[k])
    return best


@kernel
def _closest(
    tree: Boxes, points: np.ndarray, found: np.ndarray, weights: np.ndarray
) -> None:
    boxes, starts, corners = tree
    leaves = len(starts) - 1
    stack = np.empty(64, np.int64)
    t = 0
    for i in range(len(points)):
        x = row(points, i)
        best = _nearest_on_triangle(corners[t], x)  # the last answer is a good guess
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _box_distance2(boxes, node, x) >= best[0]:
                continue
            if node < leaves:  # visit the nearer child first
                left = _box_distance2(boxes, 2 * node, x)
                far = int(left < _box_distance2(boxes, 2 * node + 1, x))
                stack[depth], stack[depth + 1] = 2 * node + far, 2 * node + 1 - far
                depth += 2
                continue
            for j in range(starts[node - leaves], starts[node - leaves + 1]):
                trial = _nearest_on_triangle(corners[j], x)
                if trial[0] < best[0]:
                    best, t = trial, j
        found[i] = t
        weights[i, 0] = 1 - best[1] - best[2]
        weights[i, 1], weights[i, 2] = best[1], best[2]


@exact_kernel
def _upward_crossing(corners: np.ndarray, x: Vector) -> int:
    """Return 1 if the ray from x along +z leaves by a triangle, -1 if it enters.

    A ray that hits an edge counts as shifted a little along +x, then +y. Both
    triangles of the edge round alike, so exactly one of them is hit.
    """
    turns, height = 0, 0.0
    for k in range(3):
        ax, ay = corners[k, 0] - x[0], corners[k, 1] - x[1]
        bx, by = corners[(k + 1) % 3, 0] - x[0], corners[(k + 1) % 3, 1] - x[1]
        side = ax * by - ay * bx
        height += side * (corners[(k + 2) % 3, 2] - x[2])
        if side == 0:
            side = ay - by if ay != by else bx - ax
        turns += int(side > 0) - int(side < 0)
    return turns // 3 if abs(turns) == 3 and height * turns > 0 else 0


@kernel
def _winding(tree: Boxes, points: np.ndarray, count: np.ndarray) -> None:
    boxes, starts, corners = tree
    leaves = len(starts) - 1
    stack = np.empty(64, np.int64)
    for i in range(len(points)):
        x = row(points, i)
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            top = max(x[2], boxes[node, 1, 2])
            if _box_distance2(boxes, node, (x[0], x[1], top)) > 0:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for j in range(starts[node - leaves], starts[node - leaves + 1]):
                count[i] += _upward_crossing(corners[j], x)


@kernel
def _holds(corners: np.ndarray, x: Vector, weights: np.ndarray) -> bool:
    """Write the barycentric weights of x, and say whether it is in the tetrahedron."""
    a = row(corners, 0)
    u, v, w = sub(row(corners, 1), a), sub(row(corners, 2), a), sub(row(corners, 3), a)
    d, vw = sub(x, a), cross(v, w)
    ud, inverse = cross(u, d), 1 / dot(u, vw)
    p, q, r = dot(d, vw) * inverse, dot(ud, w) * inverse, -dot(ud, v) * inverse
    weights[0], weights[1], weights[2], weights[3] = 1 - p - q - r, p, q, r
    return min(1 - p - q - r, p, q, r) >= -1e-9


@kernel
def _locate(
    tree: Boxes, points: np.ndarray, found: np.ndarray, weights: np.ndarray
) -> None:
    boxes, starts, corners = tree
    leaves = len(starts) - 1
    stack = np.empty(64, np.int64)
    for i in range(len(points)):
        x = row(points, i)
        found[i] = -1
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _box_distance2(boxes, node, x) > 0:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for j in range(starts[node - leaves], starts[node - leaves + 1]):
                if _holds(corners[j], x, weights[i]):
                    found[i], depth = j, 0
                    break
