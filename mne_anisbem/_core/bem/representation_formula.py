"""The potential inside a surface domain, eq. (3), and its gradient, eq. (13)."""

import math

import numpy as np

from ..._base.jit import kernel
from ..._base.threads import Scratch, chunks, parallel_map
from ..maths.vectors import axpy, cross, dot, norm, put, row, scale, sub
from .surface_domains import Boundary, Domains
from .triangle_integrals import (
    CENTRE,
    CURL,
    FOUR_PI,
    POINT,
    SIZE,
    potentials,
    triangle_table,
)

LANES = 64  # sources that go through the vector loop together
_FAR = 5.0  # triangle radii beyond which three points are enough
_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def far_sources(lanes: np.ndarray, s: np.ndarray) -> None:
    """Write, after the lanes' positions, the gradient of G averaged over triangle s."""
    y = row(s, POINT), row(s, POINT + 1), row(s, POINT + 2)
    for i in range(LANES):
        x = lanes[i], lanes[LANES + i], lanes[2 * LANES + i]
        g = _ZERO, _ZERO, _ZERO
        for d in (sub(y[0], x), sub(y[1], x), sub(y[2], x)):
            inverse = _ONE / math.sqrt(dot(d, d))
            g = axpy(inverse * inverse * inverse, d, g)
        g = scale(np.float32(1 / (3 * FOUR_PI)), g)
        lanes[3 * LANES + i], lanes[4 * LANES + i], lanes[5 * LANES + i] = g


@kernel
def _gradient_weights(
    table: np.ndarray,
    table32: np.ndarray,
    tris: np.ndarray,
    points: np.ndarray,
    lanes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write what each boundary value adds to the gradient at each point, eq. (13).

    The rows of ``out`` are the vertices, then the triangles that carry a current.
    """
    n_currents = len(out) - tris.max() - 1
    centre, reach = row(points, 0), 0.0
    for i in range(len(points)):
        reach = max(reach, norm(sub(row(points, i), centre)))
    for s in range(len(table)):
        far_sources(lanes, table32[s])
        middle, near = row(table[s], CENTRE), _FAR * table[s, SIZE, 1]
        for i in range(len(points) if norm(sub(middle, centre)) < reach + near else 0):
            if norm(sub(middle, row(points, i))) < near:
                g = potentials(table[s], row(points, i))[2]
                for k in range(3):
                    lanes[(3 + k) * LANES + i] = g[k] / (FOUR_PI * table[s, SIZE, 0])
        if s >= len(table) - n_currents:
            target = out[len(out) - len(table) + s]
            for i in range(3 * LANES):
                target[i] = lanes[3 * LANES + i]
        for v in range(3):
            target = out[tris[s, v]]
            curl = scale(table32[s, SIZE, 0], row(table32[s], CURL + v))
            for i in range(LANES):
                mean = lanes[3 * LANES + i], lanes[4 * LANES + i], lanes[5 * LANES + i]
                turned = cross(curl, mean)
                target[i] += turned[0]
                target[LANES + i] += turned[1]
                target[2 * LANES + i] += turned[2]


@kernel
def _potential_terms(
    table: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    triangles: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write what a triangle's corners, then its current over c, add to eq. (3).

    Point i meets triangles[starts[i] : starts[i + 1]], and has those rows of ``out``.
    """
    for i in range(len(points)):
        for k in range(starts[i], starts[i + 1]):
            s = table[triangles[k]]
            single, double, _ = potentials(s, row(points, i))
            put(out, k, scale(-1 / FOUR_PI, double))
            out[k, 3] = single / (FOUR_PI * s[SIZE, 0])


def potential_terms(
    domains: Domains, domain: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate eq. (3) at points, each of which is inside a domain of its own.

    Point i has the rows starts[i] to starts[i + 1] of the other two results: a triangle
    of the domains, and the weights of its corners and of the current out through it.
    """
    counts = domains.starts[domain + 1] - domains.starts[domain]
    starts = np.r_[0, np.cumsum(counts)]
    shifts = domains.starts[domain] - starts[:-1]
    faces = np.arange(starts[-1]) + shifts.repeat(counts)
    used, which = np.unique(faces, return_inverse=True)
    corners = domains.rr[domains.tris[used]] @ domains.mapping[domains.owner[used]]
    mapped = np.einsum("pi,pij->pj", points, domains.mapping[domain])
    terms = np.empty((len(faces), 4))
    _potential_terms(triangle_table(corners), mapped, starts, which, terms)
    terms[:, 3] /= domains.c[domain].repeat(counts)
    return starts, faces, terms


def source_gradients(sigma: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the gradient of G / c: that of a unit current in unbounded tissue."""
    turned = offsets @ np.linalg.inv(sigma)
    squares = np.maximum((turned * offsets).sum(1, keepdims=True), 1e-30)
    return -turned / (FOUR_PI * np.sqrt(np.linalg.det(sigma)) * squares**1.5)


class DomainField:
    """Gradients inside a surface domain, from the values on its boundary."""

    def __init__(self, boundary: Boundary, u: np.ndarray, currents: np.ndarray) -> None:
        """Take the potentials at its vertices and the currents out through it."""
        self.boundary = boundary
        self.table32 = boundary.table.astype(np.float32)
        self.values = np.r_[u - u.mean(0), currents / boundary.c].astype(np.float32)

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Return the gradients as (n_points, 3, n_columns)."""
        boundary = self.boundary
        scratch = Scratch()
        mapped = (points - boundary.origin) @ boundary.mapping
        out = np.empty((len(points), 3, self.values.shape[1]))

        def evaluate(chunk: slice) -> None:
            n = chunk.stop - chunk.start
            lanes = np.zeros((6, LANES), np.float32)
            lanes[:3] = mapped[chunk.start, :, None]
            lanes[:3, :n] = mapped[chunk].T
            weights = scratch.zeros("weights", (len(self.values), 3 * LANES))
            geometry = boundary.table, self.table32, boundary.tris
            _gradient_weights(*geometry, mapped[chunk], lanes.ravel(), weights)
            if n < LANES:
                weights = weights.reshape(-1, 3, LANES)[:, :, :n].reshape(-1, 3 * n)
            gradients = (weights.T @ self.values).reshape(3, n, -1)
            out[chunk] = boundary.mapping @ gradients.swapaxes(0, 1)

        parallel_map(evaluate, chunks(len(points), LANES))
        return out
