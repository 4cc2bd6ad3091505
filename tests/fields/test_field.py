"""Loads and their field, against the sphere's series, reciprocity and Sarvas."""

import numpy as np
import pytest
from heads import ELECTRODES, ball_mesh, ball_points, error, sphere_model
from labelled import BY_NAME, FIVE_SIGMA, tissue_sphere
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._fields.field import solve
from mne_anisbem._fields.loads import PointCurrents, SkinCurrents
from mne_anisbem._fields.magnetic_loads import CoilField, Coils
from mne_anisbem._fields.skull_interior import Layout
from mne_anisbem.analytic import sphere_gain, sphere_points

RADII = np.array([0.02, 0.024, 0.027, 0.03, 0.033])
SKIN = SkinCurrents(RADII[-1] * ELECTRODES[::8], np.eye(5))
POINTS = ball_points(12, 0.015)
POLES = np.array([[0.004, 0.003, 0.01], [-0.005, 0.002, 0.009], [0, -0.012, -0.006]])


def factored(model):
    return ab.make_aniso_bem_solution(model)._factored


@pytest.fixture(autouse=True)
def fewer_voxels(monkeypatch):
    monkeypatch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 8e4)  # of 1 mm


@pytest.fixture(scope="module")
def tissues():
    return factored(tissue_sphere(RADII, 3))


@pytest.fixture(
    scope="module", params=["homogeneous", "surfaces", "tetrahedra", "tissues"]
)
def sphere(request):
    """Give a factored head, its layout, and its shells' conductivities."""
    sigma = FIVE_SIGMA[[1, 1, 1, 3, 4]]
    if request.param == "tissues":
        head, sigma = request.getfixturevalue("tissues"), FIVE_SIGMA
    elif request.param == "homogeneous":
        head, sigma = factored(sphere_model(3, [0.33], RADII[4:])), np.full(5, 0.33)
    elif request.param == "surfaces":
        head = factored(sphere_model(3, sigma[2:], RADII[2:]))
    else:
        rr, tets, shell = ball_mesh(3, [0.007, 0.014, 0.02, *RADII[2:]])
        layer = np.maximum(shell - 1, 2)
        rough = np.random.default_rng(0).uniform(0.995, 1.005, len(tets))  # no merging
        head = factored(
            ab.AnisoBEMModel.from_tetrahedra(
                rr, tets, rough * sigma[layer], tags=layer, source_tags=[2], epsilon=0
            )
        )
    return head, Layout(head.system), sigma


def series(loaded, points, sigma):
    """Return the exact gradient (n_loaded, n_points, 3) of unit currents."""
    return sphere_gain(loaded, points, RADII, sigma, project=False)


def series_drop(loaded, start, stop, sigma):
    """Integrate that along a segment."""
    t, weights = np.polynomial.legendre.leggauss(24)
    points = start + np.outer((t + 1) / 2, stop - start)
    return series(loaded, points, sigma) @ (stop - start) @ weights / 2


def coils(system, positions, normals):
    def field_of(columns):
        return CoilField(positions[columns, None], normals[columns, None])

    return Coils(system, len(positions), field_of, positions)


def sarvas(r, normals, r0):
    """Return what magnetometers outside a sphere read of unit dipoles at r0."""
    r, normals = r[:, None], normals[:, None]
    a, length = (np.linalg.norm(v, axis=-1, keepdims=True) for v in (r - r0, r))
    along = ((r - r0) * r).sum(-1, keepdims=True) / a
    f = a * (length * a + a * along)
    slope = (a**2 / length + along + 2 * a + 2 * length) * r
    slope = slope - (a + 2 * length + along) * r0
    across = (slope * normals).sum(-1, keepdims=True)
    return 1e-7 * np.cross(r0, f * normals - across * r) / f**2


def test_currents_into_the_skin_give_the_series(sphere):
    head, layout, sigma = sphere
    field = solve(head, [SKIN], layout, hold=True)
    found = field.gradient(POINTS, 0.003).transpose(2, 0, 1)
    assert error(found, series(SKIN.points, POINTS, sigma), False).max() < 0.06
    ends = np.array([[0.012, -0.005, 0.004], [-0.008, 0.006, -0.01]])
    wanted = series_drop(SKIN.points, *ends, sigma)
    drop = np.diff(field.potential(ends), axis=0)[0]
    assert_allclose(drop, wanted, atol=0.06 * abs(wanted).max())


def test_point_currents_give_the_series_and_are_reciprocal(sphere):
    head, layout, sigma = sphere
    poles = PointCurrents(layout, POLES, np.ones(3, bool))
    field = solve(head, [poles], layout, hold=True)
    ends = POLES[0] + [[0.004, 0, 0], [0.006, 0.004, -0.022]]
    found = field.gradient(ends).transpose(2, 0, 1)
    assert error(found, series(POLES, ends, sigma), False).max() < 0.05
    wanted = series_drop(POLES, *ends, sigma)
    drop = np.diff(field.potential(ends), axis=0)[0]
    assert_allclose(drop, wanted, atol=0.03 * abs(wanted).max())
    # What a current from one pole to another makes between two points, and the reverse.
    back = solve(head, [PointCurrents(layout, ends, np.ones(2, bool))], layout)
    reverse = np.diff(back.potential(POLES), axis=1)[:, 0]
    assert_allclose(np.diff(reverse), np.diff(drop), rtol=0.04)


def test_a_coils_field_is_sarvas_whatever_the_order_of_the_loads(sphere):
    head, layout, _ = sphere
    positions = 0.05 * sphere_points(5)
    normals = np.roll(sphere_points(5), 1, 1)
    load = coils(head.system, positions, normals)
    first = solve(head, [load, SKIN], layout).gradient(POINTS, 0.003)
    last = solve(head, [SKIN, load], layout).gradient(POINTS, 0.003)
    found, wanted = (
        first[:, :, :5].transpose(2, 0, 1),
        sarvas(positions, normals, POINTS),
    )
    assert np.linalg.norm(found - wanted) < 0.03 * np.linalg.norm(wanted)
    scales = abs(first).max((0, 1))
    assert_allclose(np.roll(last, 5, 2) / scales, first / scales, atol=1e-3)


def test_the_gradient_on_all_voxels(tissues):
    field = solve(tissues, [SKIN])
    grid = field.layout.grid
    centres = grid.voxels.centres(np.argwhere(grid.conducts))
    white = np.flatnonzero(np.linalg.norm(centres, axis=1) < 0.016)[::200]
    found = field.gradient_on_voxels()
    assert len(found) == len(centres)
    wanted = series(SKIN.points, centres[white], FIVE_SIGMA)
    assert error(found[white].transpose(2, 0, 1), wanted, False).max() < 0.06


def test_a_layout_serves_another_skull(tissues):
    layout = Layout(tissues.system)
    other = factored(tissue_sphere(RADII, 3, conductivity=BY_NAME | dict(skull=0.002)))
    shared, apart = (solve(other, [SKIN], each) for each in (layout, None))
    assert_allclose(shared.gradient(POINTS), apart.gradient(POINTS), rtol=1e-6)


def test_what_cannot_be_read_is_refused():
    field = solve(factored(sphere_model(1, radii=RADII[2:])), [SKIN])
    for read in (field.potential, field.gradient):
        with pytest.raises(ValueError, match="outside the compartments"):
            read(np.array([[0, 0, 0.028]]))
    with pytest.raises(ValueError, match="with tissues"):
        field.gradient_on_voxels()
