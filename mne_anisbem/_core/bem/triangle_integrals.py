"""Integrals of the Laplace kernel G = 1 / (4 pi |x - y|) over flat triangles.

Equation numbers refer to the theory page of the manual.
"""

import math

import numpy as np

from ..._base.jit import inlined_kernel, kernel
from ..maths.elementary import angle, log_ratio
from ..maths.quadrature import TRIANGLE_7, TRIANGLE_GRADED
from ..maths.vectors import Vector, axpy, cross, dot, norm, put, row, scale, sub

# The rows of a triangle's table. Edge v is opposite corner v.
CORNER = 0  # three rows
GRADIENT = 3  # three rows: the gradients of the hat functions
CURL = 6  # three rows: normal x gradient
POINT = 9  # three rows: the points of a rule of degree 2, halfway to each corner
NORMAL, LENGTHS, CENTRE, SIZE = 12, 13, 14, 15  # SIZE holds area and radius

FOUR_PI = 4 * math.pi
# Distances between centres, in sums of the two radii. Triangles that touch are
# always within 1.
CLOSE, FAR = 1.001, 2.0
# Single precision loses digits as the square of a pair's extent over the least height
# of the triangle that is integrated in closed form. Beyond this ratio, double is used.
_SLENDER = 30.0
_GROUP = 8  # Gauss points in a vector
_ZERO, _LEAST = np.float32(0), np.float32(1e-7)


def _in_groups(rule: np.ndarray) -> np.ndarray:
    """Lay a rule out as (n_groups, 4, _GROUP), filled up with points of no weight."""
    idle = np.tile([1 / 3, 1 / 3, 1 / 3, 0], (-len(rule) % _GROUP, 1))
    return np.r_[rule, idle].reshape(-1, _GROUP, 4).swapaxes(1, 2).astype(np.float32)


_GROUPS = np.r_[_in_groups(TRIANGLE_7), _in_groups(TRIANGLE_GRADED)].copy("C")


@kernel
def _tabulate(corners: np.ndarray, table: np.ndarray) -> None:
    for t in range(len(corners)):
        points, out = corners[t], table[t]
        a, b, c = row(points, 0), row(points, 1), row(points, 2)
        normal = cross(sub(b, a), sub(c, a))
        twice_area = norm(normal)
        normal = scale(1 / twice_area, normal)
        centre = axpy(1 / 3, a, axpy(1 / 3, b, scale(1 / 3, c)))
        radius = 0.0
        for v in range(3):
            edge = sub(row(points, (v + 1) % 3), row(points, (v + 2) % 3))
            curl, outwards = scale(1 / twice_area, edge), sub(row(points, v), centre)
            put(out, CORNER + v, row(points, v))
            put(out, CURL + v, curl)
            put(out, GRADIENT + v, cross(curl, normal))
            put(out, POINT + v, axpy(0.5, outwards, centre))
            out[LENGTHS, v] = norm(edge)
            radius = max(radius, norm(outwards))
        put(out, NORMAL, normal)
        put(out, CENTRE, centre)
        put(out, SIZE, (twice_area / 2, radius, 0.0))


def triangle_table(corners: np.ndarray) -> np.ndarray:
    """Tabulate, as (n, 16, 3), what the kernels need to know about each triangle."""
    table = np.empty((len(corners), 16, 3))
    _tabulate(np.ascontiguousarray(corners, float), table)
    return table


@kernel
def _edge_mean(ra: float, rb: float, length: float) -> float:
    """Return the mean of 1 / |x - y| along an edge whose ends are ra and rb away.

    On the edge itself the logarithm is infinite. It is capped there, as if x were
    a millionth of the length away.
    """
    return math.log((ra + rb + length) / max(ra + rb - length, 1e-12 * length)) / length


@kernel
def potentials(s: np.ndarray, x: Vector) -> tuple[float, Vector, Vector]:
    """Integrate over triangle s in closed form, eq. (7); all times 4 pi.

    Returns the integral of G, those of dG/dn times each hat function, and the
    gradient of the first with respect to x.
    """
    a, b, c = sub(x, row(s, 0)), sub(x, row(s, 1)), sub(x, row(s, 2))
    ra, rb, rc = norm(a), norm(b), norm(c)
    n, twice_area = row(s, NORMAL), 2 * s[SIZE, 0]
    h = dot(n, a)
    below = ra * rb * rc + dot(a, b) * rc + dot(b, c) * ra + dot(c, a) * rb
    omega = 2 * math.atan2(twice_area * h, below)
    ga, gb, gc = row(s, GRADIENT), row(s, GRADIENT + 1), row(s, GRADIENT + 2)
    pa, pb, pc = dot(ga, b), dot(gb, c), dot(gc, a)  # the hat functions at x
    ea = twice_area * _edge_mean(rb, rc, s[LENGTHS, 0])
    eb = twice_area * _edge_mean(rc, ra, s[LENGTHS, 1])
    ec = twice_area * _edge_mean(ra, rb, s[LENGTHS, 2])
    m = axpy(ea, ga, axpy(eb, gb, scale(ec, gc)))
    single = pa * ea + pb * eb + pc * ec - h * omega
    double = (
        pa * omega + h * dot(ga, m),
        pb * omega + h * dot(gb, m),
        pc * omega + h * dot(gc, m),
    )
    return single, double, axpy(-omega, n, m)


@kernel
def self_integrals(t: np.ndarray) -> tuple[float, Vector]:
    """Return S and D of a triangle with itself. D is the jump term alone."""
    area, total = t[SIZE, 0], 0.0
    perimeter = t[LENGTHS, 0] + t[LENGTHS, 1] + t[LENGTHS, 2]
    for length in t[LENGTHS]:
        total += math.log(perimeter / (perimeter - 2 * length)) / length
    return 4 * area**2 / 3 * total / FOUR_PI, (area / 6, area / 6, area / 6)


@inlined_kernel
def separation(t: np.ndarray, s: np.ndarray) -> float:
    """Return the distance between two centres over the sum of the two radii."""
    return norm(sub(row(t, CENTRE), row(s, CENTRE))) / (t[SIZE, 1] + s[SIZE, 1])


@kernel
def pair_in_double(t: np.ndarray, s: np.ndarray, close: bool) -> tuple[float, Vector]:
    """Return the means over t of what :func:`potentials` gives for s."""
    rule = TRIANGLE_GRADED if close else TRIANGLE_7
    single, double = 0.0, (0.0, 0.0, 0.0)
    for i in range(len(rule)):
        x = scale(rule[i, 0], row(t, 0))
        x = axpy(rule[i, 1], row(t, 1), axpy(rule[i, 2], row(t, 2), x))
        s_here, d_here, _ = potentials(s, x)
        single += rule[i, 3] * s_here
        double = axpy(rule[i, 3], d_here, double)
    return single, double


@inlined_kernel
def _in_frame(s: np.ndarray, x: Vector) -> tuple[np.float32, np.float32, np.float32]:
    """Return x along edge 2 of s, across it and above s, in lengths of that edge."""
    offset, unit = sub(x, row(s, 0)), 1 / s[LENGTHS, 2]
    return (
        np.float32(dot(offset, sub(row(s, 1), row(s, 0))) * unit * unit),
        np.float32(dot(offset, row(s, GRADIENT + 2)) * 2 * s[SIZE, 0] * unit * unit),
        np.float32(dot(offset, row(s, NORMAL)) * unit),
    )


@inlined_kernel
def _edge_log(reach: np.float32, length: np.float32) -> np.float32:
    """Integrate 1 / |x - y| along an edge whose ends are together ``reach`` away."""
    gap = reach - length
    return log_ratio(reach + length, gap if gap > _LEAST else _LEAST)


@inlined_kernel
def pair_in_vectors(t: np.ndarray, s: np.ndarray, close: bool) -> tuple[float, Vector]:
    """Do as :func:`pair_in_double`, for eight points at a time in single precision.

    In the frame of :func:`_in_frame`, s has the corners (0, 0), (1, 0) and (cx, cy).
    The loop sums only what varies from point to point in eq. (7).
    """
    first, second = _in_frame(s, row(t, 0)), _in_frame(s, row(t, 1))
    third, (cx, cy, _) = _in_frame(s, row(t, 2)), _in_frame(s, row(s, 2))
    unit, one = s[LENGTHS, 2], np.float32(1)
    la, lb = np.float32(s[LENGTHS, 0] / unit), np.float32(s[LENGTHS, 1] / unit)
    single = mean = along = across = ha = hb = hc = _ZERO
    for group in range(1, len(_GROUPS)) if close else range(1):
        for i in range(_GROUP):
            at = scale(_GROUPS[group, 0, i], first)
            at = axpy(_GROUPS[group, 1, i], second, at)
            x, y, h = axpy(_GROUPS[group, 2, i], third, at)
            a, b, c = (x, y, h), (x - one, y, h), (x - cx, y - cy, h)
            ra, rb, rc = norm(a), norm(b), norm(c)
            below = ra * rb * rc + dot(a, b) * rc + dot(b, c) * ra + dot(c, a) * rb
            weight = _GROUPS[group, 3, i]
            omega = (weight + weight) * angle(cy * h, below)
            ea = weight * _edge_log(rb + rc, la) / la
            eb = weight * _edge_log(rc + ra, lb) / lb
            ec = weight * _edge_log(ra + rb, one)
            pb = x * cy - y * cx  # with y, hat functions times twice the area
            single += (cy - pb - y) * ea + pb * eb + y * ec - h * omega
            mean, along, across = mean + omega, along + pb * omega, across + y * omega
            ha, hb, hc = ha + h * ea, hb + h * eb, hc + h * ec
    gb, gc = row(s, GRADIENT + 1), row(s, GRADIENT + 2)
    m = axpy(np.float64(hb) - ha, gb, scale(np.float64(hc) - ha, gc))
    db = np.float64(along) / cy + 2 * s[SIZE, 0] * dot(gb, m)
    dc = np.float64(across) / cy + 2 * s[SIZE, 0] * dot(gc, m)
    return unit * single, (mean - db - dc, db, dc)


@kernel
def pair_integrals(t: np.ndarray, s: np.ndarray) -> tuple[float, Vector]:
    """Return S and D of two near triangles, eq. (4): Gauss on t, exact on s."""
    close = separation(t, s) < CLOSE
    longest = max(s[LENGTHS, 0], s[LENGTHS, 1], s[LENGTHS, 2])
    if (t[SIZE, 1] + s[SIZE, 1]) * longest < _SLENDER * 2 * s[SIZE, 0]:
        single, double = pair_in_vectors(t, s, close)
    else:
        single, double = pair_in_double(t, s, close)
    weight = t[SIZE, 0] / FOUR_PI
    return weight * single, scale(weight, double)
