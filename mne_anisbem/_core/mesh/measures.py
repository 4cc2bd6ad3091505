"""Measures and connectivity of triangle and tetrahedron meshes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..._base.threads import chunks
from .tet_adjacency import CHUNK, match_faces
from .tet_adjacency import FACES as FACES

_MOST_SORTED = 500_000  # for fewer tetrahedra, sorting is quicker than compiling


class Surface(NamedTuple):
    """A triangle mesh in metres, and what messages call it."""

    name: str
    rr: np.ndarray
    tris: np.ndarray


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to length 1 along the last axis; zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)


def area_vectors(rr: np.ndarray, tris: np.ndarray) -> np.ndarray:
    """Return each triangle's normal times its area."""
    a, b, c = rr.take(tris.T, axis=0)
    return np.cross(b - a, c - a) / 2


def areas(rr: np.ndarray, tris: np.ndarray) -> np.ndarray:
    """Return each triangle's area."""
    return np.linalg.norm(area_vectors(rr, tris), axis=1)


def edge_of(area: np.ndarray) -> np.ndarray:
    """Return the side of an equilateral triangle of each area."""
    return np.sqrt(4 / np.sqrt(3) * area)


def vertex_normals(rr: np.ndarray, tris: np.ndarray) -> np.ndarray:
    """Return area-weighted unit normals at the vertices."""
    vectors = area_vectors(rr, tris).T.repeat(3, axis=1)
    return unit(np.stack([np.bincount(tris.ravel(), x, len(rr)) for x in vectors], 1))


def enclosed_volume(rr: np.ndarray, tris: np.ndarray) -> float:
    """Return the volume within a closed surface, negative if it is inside out."""
    offsets = rr[tris[:, 0]] - rr[tris[0, 0]]
    return float(np.sum(offsets * area_vectors(rr, tris)) / 3)


def signed_volumes(rr: np.ndarray, tets: np.ndarray) -> np.ndarray:
    """Return each tetrahedron's volume, negative if it is inverted."""
    volumes = np.empty(len(tets))
    for chunk in chunks(len(tets), CHUNK):
        heights = rr[tets[chunk, 0]] - rr[tets[chunk, 1]]
        bases = area_vectors(rr, tets[chunk, 1:])
        volumes[chunk] = -np.einsum("td,td->t", heights, bases) / 3
    return volumes


def _row_keys(rows: np.ndarray) -> np.ndarray:
    """Give edges or faces a number that depends on their set of vertices alone."""
    columns = np.sort(rows, axis=1).astype(np.int64).T
    keys, base = columns[0], int(columns.max(initial=0)) + 1
    for column in columns[1:]:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Label edges or faces 0, 1, ... so that those with the same vertices agree."""
    return np.unique(_row_keys(rows), return_inverse=True)[1]


def neighbours(tets: np.ndarray) -> np.ndarray:
    """Return the tetrahedron across each of the four faces, or -1 for none."""
    if len(tets) > _MOST_SORTED:
        return match_faces(tets)[0]
    keys = _row_keys(tets[:, FACES].reshape(-1, 3))
    order = np.argsort(keys)
    twin = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = order[twin], order[twin + 1]
    across = np.full_like(order, -1)
    across[first], across[second] = second // 4, first // 4
    return across.reshape(-1, 4)


def components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label n things so that those linked by the given pairs agree."""
    pairs = first.ravel(), second.ravel()
    links = coo_array((np.ones(first.size, bool), pairs), shape=(n, n))
    return connected_components(links, directed=False)[1].astype(np.int64)


def patches(tris: np.ndarray, kind: np.ndarray | int = 0) -> np.ndarray:
    """Label triangles so that those of one kind that share a vertex agree."""
    keys = np.reshape(kind, (-1, 1)).astype(np.int64) * (int(tris.max()) + 1) + tris
    n = len(tris)
    links = np.unique(keys.ravel(), return_inverse=True)[1]
    return components(n + links.max() + 1, np.repeat(np.arange(n), 3), n + links)[:n]


def shells(rr: np.ndarray, tris: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Label the components of a closed surface, and return their signed volumes too."""
    labels = patches(tris)
    cones = (rr[tris[:, 0]] * area_vectors(rr, tris)).sum(1) / 3
    return labels, np.bincount(labels, cones)
