"""Quadrature rules and triangle integrals, against exact values and brute force."""

import itertools
from math import factorial, prod

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_anisbem._core.bem import triangle_integrals
from mne_anisbem._core.maths import elementary, quadrature
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import FACES

CORNERS = np.array([[0.1, 0.0, 0.2], [1.2, 0.1, 0.0], [0.3, 0.9, 0.4]])
TABLE = triangle_integrals.triangle_table(CORNERS[None])[0]


def fine_rule(n=80):
    x, w = np.polynomial.legendre.leggauss(n)
    s, t = (grid.ravel() for grid in np.meshgrid((x + 1) / 2, (x + 1) / 2))
    return np.c_[s, (1 - s) * t, (1 - s) * (1 - t)], np.outer(w, w).ravel() * (
        1 - s
    ) / 2


@pytest.mark.parametrize(
    ("rule", "degree"),
    [
        (quadrature.TRIANGLE_7, 5),
        (quadrature.TRIANGLE_GRADED, 1),
        (np.c_[quadrature.TETRAHEDRON_4, np.full(4, 0.25)], 2),
    ],
)
def test_rules_integrate_polynomials(rule, degree):
    d = rule.shape[1] - 2
    for powers in itertools.product(range(degree + 1), repeat=d + 1):
        if sum(powers) <= degree:
            exact = (
                factorial(d) * prod(map(factorial, powers)) / factorial(sum(powers) + d)
            )
            assert_allclose((rule[:, :-1] ** powers).prod(1) @ rule[:, -1], exact)


def test_ball_rule_has_degree_nine():
    heights = quadrature.BALL_POINTS @ np.array([2, 3, 6]) / 7
    means = [heights**k @ quadrature.BALL_WEIGHTS for k in range(10)]
    assert_allclose(means, [(1 - k % 2) / (k + 1) for k in range(10)], atol=1e-14)


@pytest.mark.parametrize(
    "x",
    [[0.5, 0.3, 0.6], [0.4, 0.4, -0.2], [3, -2, 1], 2 * CORNERS[1] - CORNERS[0]],
    ids=["above", "below", "far", "in line with an edge"],
)
def test_closed_forms_match_brute_force(x):
    hats, weights = fine_rule()
    d, weights = x - hats @ CORNERS, weights * TABLE[triangle_integrals.SIZE, 0]
    r = np.linalg.norm(d, axis=1)
    single, double, gradient = triangle_integrals.potentials(
        TABLE, tuple(np.array(x, float))
    )
    assert_allclose(single, weights @ (1 / r))
    assert_allclose(
        double,
        weights * (d @ TABLE[triangle_integrals.NORMAL]) / r**3 @ hats,
        atol=1e-12,
    )
    assert_allclose(gradient, -(weights / r**3) @ d)


def test_self_term_is_the_integral_of_the_potential():
    hats, weights = fine_rule()
    values = [triangle_integrals.potentials(TABLE, tuple(x))[0] for x in hats @ CORNERS]
    wanted = TABLE[triangle_integrals.SIZE, 0] * (weights @ values) / (4 * np.pi)
    assert_allclose(triangle_integrals.self_integrals(TABLE)[0], wanted, rtol=1e-6)


def test_touching_triangles_sum_to_the_self_term_of_their_union():
    middles = (CORNERS + np.roll(CORNERS, -1, 0)) / 2
    points = np.r_[CORNERS, middles]
    parts = triangle_integrals.triangle_table(
        points[[[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]
    )
    total = sum(triangle_integrals.self_integrals(t)[0] for t in parts)
    total += sum(
        triangle_integrals.pair_integrals(t, s)[0]
        for t, s in itertools.permutations(parts, 2)
    )
    assert_allclose(total, triangle_integrals.self_integrals(TABLE)[0], rtol=5e-4)


def test_the_logarithm_and_arctangent_of_vector_code():
    rng = np.random.default_rng(0)
    below = 10 ** rng.uniform(-7, 2, 2000).astype(np.float32)
    above = below * (1 + 10 ** rng.uniform(-5, 8, 2000).astype(np.float32))
    found = list(map(elementary.log_ratio, above, below))
    assert_allclose(found, np.log(above.astype(float) / below), rtol=1e-6)
    y, x = rng.normal(size=(2, 2000)).astype(np.float32)
    y[:20], x[10:30] = 0, 0
    assert_allclose(list(map(elementary.angle, y, x)), np.arctan2(y, x), rtol=1e-6)


def test_near_pairs_of_any_shape_lose_little_to_single_precision():
    rng, errors = np.random.default_rng(0), []
    for _ in range(1000):  # two faces of a tetrahedron, up to a needle or a sliver
        rr = rng.normal(size=(4, 3)) * 10 ** rng.uniform([0, -3, -4], 0)
        t, s = triangle_integrals.triangle_table(1e-3 * rr[FACES[:2]] + 0.1)
        found = np.hstack(triangle_integrals.pair_integrals(t, s))
        exact = np.hstack(triangle_integrals.pair_in_double(t, s, True))
        found *= 4 * np.pi / t[triangle_integrals.SIZE, 0]
        errors.append(abs(found - exact) / [exact[0], *[2 * np.pi] * 3])
    assert np.median(errors) < 1e-6 and np.max(errors) < 1e-3


@pytest.mark.parametrize(("x", "angle"), [((0.3, 0.2, -0.5), -1), ((1.0, 0.4, 0.2), 0)])
def test_solid_angle_of_a_closed_surface(x, angle):
    rr, tris = icosphere(1)
    total = sum(
        sum(triangle_integrals.potentials(s, x)[1])
        for s in triangle_integrals.triangle_table(rr[tris])
    )
    assert_allclose(total / (4 * np.pi), angle, atol=1e-12)
