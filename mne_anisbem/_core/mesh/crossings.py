"""Triangles that cross, touch or fold onto each other.

Two triangles are apart if their shadows on some axis are. Any axis proves that,
however badly it is rounded, so coplanar triangles need no case of their own.
"""

import math

import numpy as np

from ..._base.jit import kernel
from ..maths.vectors import Vector, cross, dot, row, sub
from .measures import Surface
from .search import Boxes, TriangleSearch

Triangle = tuple[Vector, Vector, Vector]

_TOUCH = 1e-5  # in radii of the mesh: about a micrometre on a head
_FOLD = math.cos(math.radians(1.0))  # neighbours that close up further are folded


def mean_radius(rr: np.ndarray) -> float:
    """Return the root mean square distance of points from their centre."""
    return math.sqrt(rr.var(axis=0).sum())


def find_crossings(
    rr: np.ndarray, tris: np.ndarray, *, most: int | None = None
) -> np.ndarray:
    """Find the pairs of triangles that meet anywhere but in shared vertices and edges.

    Triangles meet if they come within 1e-5 of the mesh's radius, or share an edge
    and enclose less than a degree. They need not form a closed or oriented surface.
    The result has the shape (k, 2) and is sorted, the lower index first. The search
    stops after ``most`` pairs.
    """
    if not len(tris):
        return np.empty((0, 2), np.int64)
    rr, tris = np.asarray(rr, float), np.asarray(tris, np.int64)
    margin = _TOUCH * mean_radius(rr[np.unique(tris)])
    search = TriangleSearch(rr, tris)
    tris = tris[search.order]
    pairs = _search(search, search.corners, tris, True, margin, most)
    return np.unique(np.sort(search.order[pairs], axis=1), axis=0)


def find_contacts(surface: Surface, other: TriangleSearch, margin: float) -> np.ndarray:
    """List the triangles of a surface that are within a margin of another."""
    tris = np.array(surface.tris, np.int64, order="C")
    corners = np.ascontiguousarray(surface.rr[tris], float)
    return np.unique(_search(other, corners, tris, False, margin, None)[:, 0])


def _search(
    tree: TriangleSearch,
    corners: np.ndarray,
    tris: np.ndarray,
    same: bool,
    margin: float,
    most: int | None,
) -> np.ndarray:
    a, b, c = corners.swapaxes(0, 1)
    low, high = np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)
    bounds = np.stack([low - margin, high + margin], axis=1)
    known = tree.boxes, tree.starts, tree.corners
    asked = bounds, corners, np.ascontiguousarray(tris)
    capacity = most or 1024
    while True:
        pairs = np.empty((capacity, 2), np.int64)
        count = _collect(known, *asked, same, margin, pairs)
        if count < capacity or most:
            return pairs[:count]
        capacity *= 8


@kernel
def _apart_along(axis: Vector, p: Triangle, q: Triangle, margin: float) -> bool:
    a, b, c = dot(axis, p[0]), dot(axis, p[1]), dot(axis, p[2])
    d, e, f = dot(axis, q[0]), dot(axis, q[1]), dot(axis, q[2])
    gap = max(min(d, e, f) - max(a, b, c), min(a, b, c) - max(d, e, f))
    return gap > 0 and gap * gap > margin * margin * dot(axis, axis)


@kernel
def _apart(p: Triangle, q: Triangle, margin: float) -> bool:
    """Try the normals, and the cross products of sides with sides and normals."""
    e, f = sub(p[1], p[0]), sub(p[2], p[0])
    g, h = sub(q[1], q[0]), sub(q[2], q[0])
    m, n = cross(e, f), cross(g, h)
    if _apart_along(m, p, q, margin) or _apart_along(n, p, q, margin):
        return True
    lines = (m, n, e, f, sub(f, e), g, h, sub(h, g))
    for i in range(5):
        for j in range(2 if i < 2 else 5, 8):
            if _apart_along(cross(lines[i], lines[j]), p, q, margin):
                return True
    return False


@kernel
def _meet(p: Triangle, q: Triangle, in_p: int, in_q: int, margin: float) -> bool:
    """Test two triangles, given a bit for each corner that they share."""
    if in_p == 0:
        return not _apart(p, q, margin)
    if in_p == 7 or in_q == 7:
        return True
    one = in_p & (in_p - 1) == 0
    # The odd corner out: the only one that is shared, or the only one that is not.
    i, j = (in_p if one else 7 - in_p) // 2 % 3, (in_q if one else 7 - in_q) // 2 % 3
    a, b, c, d = p[(i + 1) % 3], p[(i + 2) % 3], q[(j + 1) % 3], q[(j + 2) % 3]
    if one:  # an overlap that starts at the shared corner ends on a far side
        return not (_apart(p, (c, d, d), margin) and _apart(q, (a, b, b), margin))
    m, n = cross(sub(b, a), sub(p[i], a)), cross(sub(b, a), sub(q[j], a))
    return dot(m, n) >= _FOLD * math.sqrt(dot(m, m) * dot(n, n))


@kernel
def _collect(
    tree: Boxes,
    bounds: np.ndarray,
    corners: np.ndarray,
    tris: np.ndarray,
    same: bool,
    margin: float,
    pairs: np.ndarray,
) -> int:
    """Test each triangle against those in the tree, until ``pairs`` is full.

    If they are the ``same`` triangles, they may share vertices.
    """
    boxes, starts, tree_corners = tree
    leaves = len(starts) - 1
    stack = np.empty(64, np.int64)
    count = 0
    for i in range(len(tris)):
        p = row(corners[i], 0), row(corners[i], 1), row(corners[i], 2)
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            missed = False
            for k in range(3):
                missed |= boxes[node, 0, k] > bounds[i, 1, k]
                missed |= boxes[node, 1, k] < bounds[i, 0, k]
            if missed:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            first = max(starts[node - leaves], i + 1 if same else 0)
            for j in range(first, starts[node - leaves + 1]):
                in_p = in_q = 0
                for k in range(9 if same else 0):
                    if tris[i, k // 3] == tris[j, k % 3]:
                        in_p, in_q = in_p | 1 << k // 3, in_q | 1 << k % 3
                other = tree_corners[j]
                q = row(other, 0), row(other, 1), row(other, 2)
                if _meet(p, q, in_p, in_q, margin):
                    pairs[count, 0], pairs[count, 1] = i, j
                    count += 1
                    if count == len(pairs):
                        return count
    return count
