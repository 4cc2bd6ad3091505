"""The Galerkin block of a surface domain, eq. (5), from S, D and N, eq. (4).

A block's unknowns are the currents through the triangles that do not face air,
then the potentials at the vertices. Large domains are assembled in single
precision, and small ones many at a time in double precision.
"""

import math

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import Scratch, chunks, parallel_map, stream
from ..maths.vectors import Vector, axpy, dot, norm, put, row, scale, sub
from .surface_domains import Boundary
from .triangle_integrals import (
    CENTRE,
    CURL,
    FAR,
    FOUR_PI,
    NORMAL,
    POINT,
    SIZE,
    pair_integrals,
    self_integrals,
    separation,
)

LANES = 64  # test triangles that go through the vector loop together
# Rows of its buffer: nine coordinates and the area go in, S and three D come out.
_AREA, _S, _D = 9, 10, 11
_ZERO, _ONE, _HALF, _SIXTH = (np.float32(x) for x in (0, 1, 1 / 2, 1 / 6))


@kernel
def far_pairs(lanes: np.ndarray, s: np.ndarray) -> None:
    """Integrate triangle s against every lane with 3 x 3 points."""
    ya, yb, yc = row(s, POINT), row(s, POINT + 1), row(s, POINT + 2)
    n, area = row(s, NORMAL), s[SIZE, 0] * np.float32(1 / (9 * FOUR_PI))
    for t in range(LANES):
        single = da = db = dc = _ZERO
        for i in range(3):
            at = 3 * i * LANES + t
            x = lanes[at], lanes[at + LANES], lanes[at + 2 * LANES]
            a, b, c = sub(x, ya), sub(x, yb), sub(x, yc)
            ga = _ONE / math.sqrt(dot(a, a))
            gb = _ONE / math.sqrt(dot(b, b))
            gc = _ONE / math.sqrt(dot(c, c))
            h = dot(n, a)
            single += ga + gb + gc
            da += h * ga * ga * ga
            db += h * gb * gb * gb
            dc += h * gc * gc * gc
        weight = area * lanes[_AREA * LANES + t]
        shared = _SIXTH * (da + db + dc)
        lanes[_S * LANES + t] = weight * single
        lanes[_D * LANES + t] = weight * (shared + _HALF * da)
        lanes[(_D + 1) * LANES + t] = weight * (shared + _HALF * db)
        lanes[(_D + 2) * LANES + t] = weight * (shared + _HALF * dc)


@kernel
def _near_pair(table: np.ndarray, t: int, s: int) -> tuple[float, Vector]:
    """Return S and D of a pair. S, wanted for s <= t, is the mean of both orders."""
    if s == t:
        return self_integrals(table[t])
    single, double = pair_integrals(table[t], table[s])
    if s < t:
        single = (single + pair_integrals(table[s], table[t])[0]) / 2
    return single, double


@kernel
def _mend_near(
    lanes: np.ndarray, table: np.ndarray, start: int, stop: int, s: int
) -> None:
    """Replace the lanes that are too near to triangle s for a point rule."""
    for t in range(start, stop):
        if separation(table[t], table[s]) < FAR:
            single, double = _near_pair(table, t, s)
            lanes[_S * LANES + t - start] = single
            for v in range(3):
                lanes[(_D + v) * LANES + t - start] = double[v]


@kernel
def _strip(
    table: np.ndarray,
    table32: np.ndarray,
    tris: np.ndarray,
    start: int,
    stop: int,
    lanes: np.ndarray,
    single: np.ndarray,
    double: np.ndarray,
    curled: np.ndarray,
) -> None:
    """Integrate the test triangles start to stop against the others.

    The last axis of each result runs over the test triangles: ``single`` is S on
    and above the diagonal, ``double`` is D transposed, and ``curled`` is C_k S
    over that half of S. Strips in air have no D, and pass an empty one.
    """
    centre, reach = row(table[start], CENTRE), 0.0
    for t in range(start, stop):
        offset = norm(sub(row(table[t], CENTRE), centre))
        reach = max(reach, offset + FAR * table[t, SIZE, 1])
    for s in range(len(table) if len(double) else stop):
        far_pairs(lanes, table32[s])
        if norm(sub(row(table[s], CENTRE), centre)) < reach + FAR * table[s, SIZE, 1]:
            _mend_near(lanes, table, start, stop, s)
        for v in range(3 if len(double) else 0):
            vertex = tris[s, v]
            for t in range(LANES):
                double[vertex, t] += lanes[(_D + v) * LANES + t]
        if s >= stop:
            continue
        for t in range(LANES):
            single[s, t] = lanes[_S * LANES + t] if start + t >= s else _ZERO
        if s >= start:
            lanes[_S * LANES + s - start] *= _HALF
            for t in range(s - start):
                lanes[_S * LANES + t] = 0
        for v in range(3):
            vertex = tris[s, v]
            for k in range(3):
                curl = table32[s, CURL + v, k]
                for t in range(LANES):
                    curled[vertex, k, t] += curl * lanes[_S * LANES + t]


def assemble_large(
    boundary: Boundary, signs: np.ndarray, panel: np.ndarray, corner: np.ndarray
) -> None:
    """Write the upper triangle of one domain's block.

    ``panel`` takes the rows of the currents, [-z S z / c, z D], and ``corner``
    takes c N. ``signs`` is 1 where a current counts outwards, and else -1.
    """
    table, tris, n_air = boundary.table, boundary.tris, boundary.n_air
    n_tris, n_vertices, n_currents = len(tris), len(corner), len(panel)
    table32 = table.astype(np.float32)
    scratch = Scratch()
    z = (signs / table[n_air:, SIZE, 0]).astype(np.float32)

    def strip(test: slice) -> tuple[np.ndarray, np.ndarray]:
        n = test.stop - test.start
        on_air = test.start < n_air
        lanes = np.zeros((_D + 3, LANES), np.float32)
        lanes[:_AREA] = 3 * np.abs(table32[:, CENTRE]).max() + 1  # idle lanes
        lanes[:_AREA, :n] = table32[test, POINT : POINT + 3].reshape(n, 9).T
        lanes[_AREA, :n] = table32[test, SIZE, 0]
        n_met = tris[: test.stop].max() + 1  # the vertices of the triangles so far
        single = scratch.zeros("S", (n_tris, LANES), test.stop)
        double = scratch.zeros("D", (n_vertices, LANES), 0 if on_air else None)
        curled = scratch.zeros("CS", (n_vertices, 3, LANES), n_met)
        work = lanes.ravel(), single, double, curled
        _strip(table, table32, tris, test.start, test.stop, *work)
        if not on_air:
            rows = slice(test.start - n_air, test.stop - n_air)
            scaled = single[n_air : test.stop, :n] * z[: rows.stop, None]
            panel[: rows.stop, rows] = scaled * (-z[rows] / np.float32(boundary.c))
            # The point rule leaves D 1 slightly off zero; put that on the diagonal.
            excess = double[:, :n].sum(0, dtype=float) / 3
            double[tris[test], np.arange(n)[:, None]] -= excess[:, None]
            panel[rows, n_currents:] = (double[:, :n] * z[rows]).T
        vertices, local = np.unique(tris[test].ravel(), return_inverse=True)
        curls = np.zeros((len(vertices), 3, LANES), np.float32)
        weighted = boundary.c * table[test, CURL : CURL + 3]
        curls[local.reshape(n, 3), :, np.arange(n)[:, None]] = weighted
        return vertices, curls.reshape(-1, 3 * LANES) @ curled.reshape(-1, 3 * LANES).T

    parallel_map(lambda rows: corner[rows].fill(0), chunks(n_vertices, 256))
    strips = chunks(n_air, LANES) + chunks(n_tris, LANES, n_air)
    for vertices, half in stream(strip, strips):
        corner[vertices, : half.shape[1]] += half

    def add_transpose(rows: slice) -> None:
        for columns in chunks(n_vertices, 256, rows.start):
            corner[rows, columns] += corner[columns, rows].T

    parallel_map(add_transpose, chunks(n_vertices, 256))


@kernel
def _integrate_small(
    table: np.ndarray,
    table32: np.ndarray,
    slots: np.ndarray,
    lanes: np.ndarray,
    single: np.ndarray,
    double: np.ndarray,
) -> None:
    """Write S of one small domain, and add D. Both have a column for each test."""
    for start in range(0, len(table), LANES):
        stop = min(start + LANES, len(table))
        for t in range(start, stop):
            for k in range(_AREA):
                lanes[k * LANES + t - start] = table32[t, POINT + k // 3, k % 3]
            lanes[_AREA * LANES + t - start] = table32[t, SIZE, 0]
        for s in range(len(table)):
            integrated = False
            for t in range(start, stop):
                if s == t:
                    value, values = self_integrals(table[t])
                elif separation(table[t], table[s]) < FAR:
                    value, values = pair_integrals(table[t], table[s])
                else:
                    if not integrated:
                        far_pairs(lanes, table32[s])
                    at = t - start
                    integrated = True
                    value = float(lanes[_S * LANES + at])
                    values = (
                        np.float64(lanes[_D * LANES + at]),
                        np.float64(lanes[(_D + 1) * LANES + at]),
                        np.float64(lanes[(_D + 2) * LANES + at]),
                    )
                single[s, t] = value
                for v in range(3):
                    double[slots[s, v], t] += values[v]


@kernel
def _fill_small(
    table: np.ndarray,
    slots: np.ndarray,
    z: np.ndarray,
    c: float,
    single: np.ndarray,
    double: np.ndarray,
    curled: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add half of a small domain's block, so that it is that plus its transpose."""
    for t in range(len(table)):
        i = slots[t, 3]
        excess = 0.0
        for j in range(len(block)):
            put(curled, j, (0.0, 0.0, 0.0))
        for s in range(len(table)):
            half = single[t, s] / 2
            if i >= 0 and slots[s, 3] >= 0:
                block[i, slots[s, 3]] -= z[t] * half * z[s] / c
            for v in range(3):
                j = slots[s, v]
                put(curled, j, axpy(half, row(table[s], CURL + v), row(curled, j)))
        for w in range(3):
            curl, target = scale(c, row(table[t], CURL + w)), block[slots[t, w]]
            for j in range(len(block)):
                target[j] += dot(curl, row(curled, j))
        if i >= 0:
            for j in range(len(block)):
                block[i, j] += z[t] * double[j, t]
                excess += double[j, t]
            for v in range(3):  # the rules leave D 1 slightly off zero
                block[i, slots[t, v]] -= z[t] * excess / 3


@kernel
def assemble_small(
    table: np.ndarray,
    starts: np.ndarray,
    slots: np.ndarray,
    z: np.ndarray,
    c: np.ndarray,
    sizes: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Write the full blocks of many small domains into ``entries``, which is zero.

    Domain d has the triangles starts[d] to starts[d + 1], and the next square block,
    of side sizes[d]. ``slots`` gives each triangle the places in that block of its
    three vertices and of its current (-1 towards air).
    """
    table32 = table.astype(np.float32)
    lanes = np.zeros((_D + 3) * LANES, np.float32)
    end = 0
    for d in range(len(c)):
        first, last, n = starts[d], starts[d + 1], sizes[d]
        tris, places = table[first:last], slots[first:last]
        end += n * n
        block = entries[end - n * n : end].reshape(n, n)
        single, double = np.empty((len(tris), len(tris))), np.zeros((n, len(tris)))
        _integrate_small(tris, table32[first:last], places, lanes, single, double)
        curled = np.empty((n, 3))
        _fill_small(tris, places, z[first:last], c[d], single, double, curled, block)
        for i in range(n):
            for j in range(i + 1):
                block[i, j] = block[j, i] = block[i, j] + block[j, i]
