"""Passes over tetrahedra in linear time, for meshes of millions."""

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.vectors import cross, dot, row, sub

# Face k is opposite corner k, and points out of a tetrahedron of positive volume.
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
CHUNK = 1 << 15  # tetrahedra whose temporary arrays stay in the cache


@kernel
def _measure(
    rr: np.ndarray, tets: np.ndarray, volumes: np.ndarray, longest: np.ndarray
) -> None:
    for t in range(len(tets)):
        origin = row(rr, tets[t, 0])
        a = sub(row(rr, tets[t, 1]), origin)
        b = sub(row(rr, tets[t, 2]), origin)
        c = sub(row(rr, tets[t, 3]), origin)
        volumes[t] = dot(a, cross(b, c)) / 6
        square = 0.0
        for edge in (a, b, c, sub(a, b), sub(b, c), sub(c, a)):
            square = max(square, dot(edge, edge))
        longest[t] = np.sqrt(square)


def measure(rr: np.ndarray, tets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tetrahedron's signed volume and longest edge."""
    volumes, longest = np.empty(len(tets)), np.empty(len(tets))
    parallel_map(
        lambda chunk: _measure(rr, tets[chunk], volumes[chunk], longest[chunk]),
        chunks(len(tets), CHUNK),
    )
    return volumes, longest


@kernel
def _lowest_first(tets: np.ndarray, t: int, k: int) -> tuple[int, int, int]:
    """Return a face from its lowest vertex on, in the face's own sense."""
    a, b, c = tets[t, FACES[k, 0]], tets[t, FACES[k, 1]], tets[t, FACES[k, 2]]
    if a < b and a < c:
        return a, b, c
    return (b, c, a) if b < c else (c, a, b)


@kernel
def _file_faces(tets: np.ndarray, ends: np.ndarray, faces: np.ndarray) -> None:
    """Sort faces by their lowest vertex, as (second, third, 4 t + k), by counting."""
    for t in range(len(tets)):
        for k in range(4):
            ends[_lowest_first(tets, t, k)[0]] += 1
    total = 0
    for a in range(len(ends)):
        ends[a], total = total, total + ends[a]
    for t in range(len(tets)):
        for k in range(4):
            a, b, c = _lowest_first(tets, t, k)
            faces[ends[a], 0], faces[ends[a], 1], faces[ends[a], 2] = b, c, 4 * t + k
            ends[a] += 1


@kernel
def _pair_faces(
    ends: np.ndarray,
    faces: np.ndarray,
    latest: np.ndarray,
    earlier: np.ndarray,
    across: np.ndarray,
) -> int:
    """Compare each face with the few before it that share its two lowest vertices."""
    start = 0
    clash = len(faces)
    for end in ends:
        for i in range(start, end):
            b, c, face = faces[i, 0], faces[i, 1], faces[i, 2]
            j = earlier[i - start] = latest[min(b, c)]
            latest[min(b, c)] = i
            while j >= start and max(faces[j, 0], faces[j, 1]) != max(b, c):
                j = earlier[j - start]
            if j >= start:
                twin = faces[j, 2]
                if faces[j, 0] == b or across[twin] >= 0:
                    clash = min(clash, twin)
                across[face], across[twin] = twin // 4, face // 4
        start = end
    return clash


def match_faces(tets: np.ndarray) -> tuple[np.ndarray, int | None]:
    """Return the tetrahedron across each face, or -1, and the first clash if any.

    Face k of tetrahedron t, numbered 4 t + k, clashes if another tetrahedron lies on
    the same side of it.
    """
    tets = np.ascontiguousarray(tets, np.int64)
    n = 4 * len(tets)
    ends = np.zeros(int(tets.max(initial=0)) + 1, np.int64)
    faces = np.empty((n, 3), np.int32 if max(n, len(ends)) < 2**31 else np.int64)
    _file_faces(tets, ends, faces)
    latest = np.full_like(ends, -1)
    across = np.full(n, -1, np.int64)
    earlier = np.empty(np.diff(ends, prepend=0).max(), np.int64)
    clash = _pair_faces(ends, faces, latest, earlier, across)
    return across.reshape(-1, 4), clash if clash < n else None


@kernel
def connected_tets(across: np.ndarray, level: np.ndarray, step: float) -> np.ndarray:
    """Label tetrahedra so that neighbours agree if ``level`` differs by under step."""
    # Sets are joined under their lowest member, then numbered in that order.
    labels = np.empty(len(across), np.int64)
    for t in range(len(labels)):
        labels[t] = root = t
        for k in range(4):
            s = across[t, k]
            if 0 <= s < t and abs(level[s] - level[t]) < step:
                while labels[s] != s:
                    labels[s] = labels[labels[s]]
                    s = labels[s]
                labels[max(s, root)] = min(s, root)
                root = min(s, root)
    count = 0
    for t in range(len(labels)):
        if labels[t] == t:
            labels[t], count = count, count + 1
        else:
            labels[t] = labels[labels[t]]
    return labels
