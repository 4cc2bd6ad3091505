"""Subdivided icosahedra, and coarsening a fine one."""

from numbers import Integral

import numpy as np

from .measures import Surface, components, label_rows, unit

_FINEST = 8  # 1.3 million triangles
# Vertex 0 is the north pole, 1 to 5 and 6 to 10 are rings, 11 is the south pole.
# With this numbering, grades 0 to 4 come out in the order that MNE asks of files.
_BASE = np.array(
    [
        *[(0, 3, 4), (0, 4, 5), (0, 5, 1), (0, 1, 2), (0, 2, 3)],
        *[(3, 2, 8), (3, 8, 9), (3, 9, 4), (4, 9, 10), (4, 10, 5)],
        *[(5, 10, 6), (5, 6, 1), (1, 6, 7), (1, 7, 2), (2, 7, 8)],
        *[(8, 11, 9), (9, 11, 10), (10, 11, 6), (6, 11, 7), (7, 11, 8)],
    ],
    np.int64,
)


def icosphere(grade: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the 20 * 4**grade outward triangles of a unit sphere.

    The vertices of each grade are the first ones of the next.
    """
    _check_grade(grade)
    if grade > _FINEST:
        raise ValueError(f"ico must be at most {_FINEST}, got {grade}.")
    angle = np.pi / 5 * np.r_[0:10:2, -1:9:2]
    rings = np.c_[2 * np.cos(angle), 2 * np.sin(angle), np.repeat([1, -1], 5)]
    rr, tris = unit(np.vstack([[0, 0, 1], rings, [0, 0, -1]])), _BASE.copy()
    for _ in range(grade):
        edges, tris = _subdivide(tris)
        rr = np.vstack([rr, unit(rr[edges].sum(1))])
    return rr, tris


def coarsen(surface: Surface, grade: int) -> Surface:
    """Keep the vertices of a subdivided icosahedron that belong to a lower grade.

    The surface must be closed and consistently oriented. Only its connectivity is
    used, so vertices and triangles may come in any order.
    """
    _check_grade(grade)
    name, rr, tris = surface
    found = round(np.log2(max(len(tris), 20) / 20) / 2)
    refusal = (
        f"The {name} ({len(tris)} triangles) is not a subdivided icosahedron, so it "
        f"cannot be brought to ico={grade}. Use ico=None to take it as it is."
    )
    if len(tris) != 20 * 4**found:
        raise ValueError(refusal)
    if grade > found:
        raise ValueError(
            f"The {name} has only {len(tris)} triangles (ico {found}), so ico={grade} "
            f"is finer than the file. Use ico={found} or lower, or ico=None."
        )
    for _ in range(found - grade):
        parents = _parent_triangles(tris)
        if parents is None:
            raise ValueError(refusal)
        kept, inverse = np.unique(parents, return_inverse=True)
        rr, tris = rr[kept], inverse.reshape(-1, 3).astype(np.int64)
    return Surface(name, rr, tris)


def _check_grade(grade: object) -> None:
    if isinstance(grade, bool) or not isinstance(grade, Integral):
        raise TypeError(f"ico must be a whole number such as 4, got {grade!r}.")
    if int(grade) < 0:
        raise ValueError(f"ico must be at least 0, got {grade}.")


def _subdivide(tris: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each triangle in four; also return the edge that each new vertex halves."""
    edges = tris[:, [[2, 0], [1, 2], [0, 1]]].reshape(-1, 2)
    labels = label_rows(edges)
    first = np.unique(labels, return_index=True)[1]
    number = tris.max() + 1 + np.argsort(np.argsort(first))
    (a, b, c), (ca, bc, ab) = tris.T, number[labels].reshape(-1, 3).T
    children = np.stack([a, ab, ca, ca, bc, c, ab, bc, ca, ab, b, bc], axis=1)
    return edges[np.sort(first)], children.reshape(-1, 3)


def _parent_triangles(tris: np.ndarray) -> np.ndarray | None:
    """Undo one subdivision, or return None if the mesh did not come from one.

    Old vertices face each other across the midpoint between them, so they can all
    be reached from one of the twelve that have five neighbours. A triangle without
    an old vertex is the middle of its parent, whose corners lie across its sides.
    """
    # Side 3 t + k of the mesh runs from corner k of triangle t to corner k + 1.
    start, end, apex = (np.roll(tris, -k, axis=1).ravel() for k in range(3))
    degree = np.bincount(start)
    n = len(degree)
    forth, back = start * n + end, end * n + start
    twin = np.empty(len(start), np.int64)
    twin[np.argsort(back)] = np.argsort(forth)
    if (forth[twin] != back).any() or not (degree == 5).any():
        return None
    turn = np.roll(twin.reshape(-1, 3), 1, axis=1).ravel()  # next side at the start
    sides = np.flatnonzero(degree[start] == 6)
    facing = end[sides], end[turn[turn[turn[sides]]]]
    group = components(n, *facing)
    old = group == group[np.argmax(degree == 5)]
    count = old[tris].sum(1)
    parents = apex[twin].reshape(-1, 3)[count == 0][:, [2, 0, 1]]
    if count.max() > 1 or 4 * len(parents) != len(tris) or not old[parents].all():
        return None
    return parents


def in_icosahedral_order(tris: np.ndarray) -> np.ndarray:
    """Sort triangles as :func:`icosphere` does, and as MNE wants, if they are its."""
    grade = round(np.log2(max(len(tris), 20) / 20) / 2)
    if len(tris) != 20 * 4**grade or grade > _FINEST:
        return tris
    ordered = icosphere(grade)[1]
    return ordered if label_rows(np.r_[tris, ordered]).max() < len(tris) else tris
