"""The direct solver and its precision."""

from itertools import permutations

import numpy as np
import pytest
from heads import (
    ELECTRODES,
    SIGMA,
    ball_mesh,
    ball_points,
    error,
    gain,
    sphere_error,
    sphere_model,
)
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

import mne_anisbem as ab
from mne_anisbem._base import threads
from mne_anisbem._core.solver import dense, dissection
from mne_anisbem._core.solver.system import Front
from mne_anisbem._fields.division import discretise

POINTS = ball_points(20, 0.065)


@pytest.mark.parametrize(
    ("n_pivots", "n_negative"), [(5, 0), (5, 5), (900, 0), (1300, 450)]
)
def test_elimination_solves_a_quasi_definite_system(n_pivots, n_negative):
    rng, n = np.random.default_rng(0), n_pivots + 850
    signs = np.where(np.arange(n) < n_negative, -1, 1)
    matrix = rng.normal(size=(n, n))
    matrix = matrix + matrix.T + 4 * np.sqrt(n) * np.diag(signs)
    work, wanted = np.triu(matrix), rng.normal(size=(n, 3))
    panel, rest, x = work[:n_pivots], work[n_pivots:, n_pivots:], matrix @ wanted
    with threads.use_threads(2):
        assert_allclose(dense.symmetric_product(work, wanted), x)
        dense.eliminate(panel, rest, n_negative)
        front = Front(None, None, n_negative, panel)
        front.forward(x[:n_pivots], x[n_pivots:])
        x[n_pivots:] = np.linalg.solve(np.triu(rest) + np.triu(rest, 1).T, x[n_pivots:])
        front.backward(x[:n_pivots], x[n_pivots:])
    assert_allclose(x, wanted, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
@pytest.mark.parametrize(("ico", "skull"), [(2, 0.006), (3, 1e-4)])
def test_a_single_precision_factor_costs_under_1e_4(formulation, ico, skull):
    model = sphere_model(ico, [0.3, skull, 0.3], skull_anisotropy=10)
    solution = ab.make_aniso_bem_solution(model, formulation=formulation)
    single = gain(solution, 0.1 * ELECTRODES[::4], POINTS)
    assert solution._factored.solver.panels.dtype == np.float32
    solution._factored.solver.factor(np.float64, lambda work: None)
    assert error(single, gain(solution, 0.1 * ELECTRODES[::4], POINTS)).max() < 1e-4


def test_convergence_is_watched_wherever_sources_may_lie():
    rr, tets, _ = ball_mesh(1, [0.05, 0.1])
    tags = np.arange(len(tets)) // 8  # 40 tissues
    model = ab.AnisoBEMModel.from_tetrahedra(rr, tets, np.ones(len(tets)), tags=tags)
    watched = np.concatenate(discretise(model._head, "condensed").watched)
    assert len(np.unique(watched)) == len(rr)


@pytest.mark.slow
def test_an_extreme_contrast_falls_back_to_double_precision():
    sigma = SIGMA * [1, 1e-8, 1]
    solution = ab.make_aniso_bem_solution(sphere_model(3, sigma))
    assert sphere_error(solution, POINTS, sigma).max() < 0.02
    assert solution._factored.solver.panels.dtype == np.float64


def test_a_hopeless_contrast_is_refused():
    with pytest.raises(RuntimeError, match="working precision"):
        sphere_error(sphere_model(2, SIGMA * [1, 1e-18, 1]), POINTS)


def cube_with_a_plate(value, n=8):
    nodes = np.indices((n + 1,) * 3).reshape(3, -1).T
    paths = [np.cumsum([0, *steps]) for steps in permutations((1, n + 1, (n + 1) ** 2))]
    tets = (np.flatnonzero(nodes.max(1) < n)[:, None, None] + paths).reshape(-1, 4)
    middles = nodes[tets].mean(1) - n / 2
    plate = (abs(middles) < [3, 3, 1]).all(1) & (middles[:, 2] > 0)
    rr = (nodes - n / 2) / 80
    return ab.AnisoBEMModel.from_tetrahedra(rr, tets, np.where(plate, value, 0.3))


def test_a_plate_of_metal_floats_whatever_its_conductivity():
    electrodes = np.clip(0.2 * ELECTRODES[::7], -0.05, 0.05)
    points = ball_points(6, 0.012) + [0, 0, -0.025]
    wanted = gain(cube_with_a_plate(1e4), electrodes, points)
    for value in np.geomspace(2e4, 3e6, 6):
        found = gain(cube_with_a_plate(value), electrodes, points)
        assert error(found, wanted).max() < 1e-3


def test_a_factor_that_hardly_mends_one_kind_of_error_is_not_believed():
    solver = ab.make_aniso_bem_solution(sphere_model(2))._factored.solver
    assert solver.contraction < 0.01
    # A pivot far too large holds one unknown still, so that every step there is small.
    solver.factor(np.float32, lambda work: None)
    node = np.flatnonzero(solver.tree.n_pivots)[0]
    solver.panels[solver.tree.offsets[node]] *= 1e4
    assert solver.contraction > 0.9


def test_smoothing_a_cut_severs_fewer_unknowns(monkeypatch):
    points = np.random.default_rng(0).uniform(size=(1500, 3))
    tets = Delaunay(points).simplices.astype(np.int64)

    def severed():
        starts = 4 * np.arange(len(tets) + 1)
        centres, leaf = points[tets].mean(1), 4 * len(tets) - 1
        home = dissection.bisect(starts, tets.ravel(), centres, leaf)[1]
        assert 0.3 < home.mean() < 0.7
        return len(np.intersect1d(tets[home == 0], tets[home == 1]))

    smooth = severed()
    monkeypatch.setattr(dissection, "_LEAST", len(tets))
    assert smooth < 0.9 * severed()
