"""The layered sphere against closed forms, limits and MNE."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_anisbem.analytic import sphere_gain, sphere_points, sphere_surfaces

ELECTRODES = sphere_points(40)
RADII = [0.080, 0.086, 0.092]


def error(a, b):
    """Return the largest relative error of any source, average referenced."""
    a, b = a - a.mean(0), b - b.mean(0)
    return np.max(np.linalg.norm(a - b, axis=(0, 2)) / np.linalg.norm(b, axis=(0, 2)))


def homogeneous(electrodes, sources, radius, sigma):
    """Differentiate the ball's Neumann function, 2/d - log(R^2 - e.r + R d)/R."""
    e = electrodes[:, None]
    offset = radius * e - sources
    d = np.linalg.norm(offset, axis=2, keepdims=True)
    along = np.sum(e * offset, axis=2, keepdims=True)
    gradient = 2 * offset / d**3 + (e + offset / d) / (radius * (d + along))
    return gradient / (4 * np.pi * sigma)


def mne_gain(bem, sources):
    names = [f"E{i}" for i in range(len(ELECTRODES))]
    info = mne.create_info(names, 1000.0, "eeg")
    positions = dict(zip(names, RADII[-1] * ELECTRODES, strict=True))
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    normals = np.tile([0.0, 0.0, 1.0], (len(sources), 1))
    src = mne.setup_volume_source_space(pos=dict(rr=sources, nn=normals))
    fwd = mne.make_forward_solution(info, None, src, bem, meg=False)
    return fwd["sol"]["data"].reshape(len(names), -1, 3)


@pytest.mark.parametrize("radii", [[0.09], [0.0899, 0.08995, 0.09]])
@pytest.mark.parametrize("eccentricity", [0, 1e-9, 0.5, 0.99])
def test_homogeneous_ball(radii, eccentricity):
    directions = np.vstack([sphere_points(7), ELECTRODES[3], -ELECTRODES[3]])
    sources = eccentricity * radii[0] * directions
    gain = sphere_gain(7 * ELECTRODES, sources, radii, [0.33] * len(radii))
    exact = homogeneous(ELECTRODES, sources, 0.09, 0.33)
    assert_allclose(gain, exact, rtol=1e-8, atol=1e-7)


def test_sources_of_mixed_depth_keep_their_order():
    rng = np.random.default_rng(0)
    sources = sphere_points(100) * rng.uniform(0, 0.98, (100, 1))
    gain = sphere_gain(ELECTRODES, sources, 1.0, 2.0)
    assert error(gain, homogeneous(ELECTRODES, sources, 1.0, 2.0)) < 1e-10


def test_central_dipole_under_one_shell():
    inner, outer, f = 0.3, 0.02, 0.8
    gain = sphere_gain(ELECTRODES, [0, 0, 0], [f, 1], [inner, outer])
    peak = 9 / (4 * np.pi * (inner * (1 + 2 * f**3) + 2 * outer * (1 - f**3)))
    assert_allclose(gain[:, 0], peak * ELECTRODES, atol=1e-13)


def test_anisotropy_is_the_limit_of_thin_shells():
    sources, pair = 0.07 * sphere_points(5), np.array([0.002, 0.08])
    radial, tangential = 1 / np.mean(1 / pair), np.mean(pair)
    exact = sphere_gain(
        ELECTRODES, sources, RADII, [0.3, radial, 0.4], [0.3, tangential, 0.4]
    )
    errors = []
    for n in (20, 200):
        radii = [*np.linspace(*RADII[:2], 2 * n + 1), RADII[2]]
        sigma = [0.3, *np.tile(pair, n), 0.4]
        errors.append(error(sphere_gain(ELECTRODES, sources, radii, sigma), exact))
    assert errors[1] < 1e-3
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.1)
    isotropic = sphere_gain(ELECTRODES, sources, RADII, [0.3, radial, 0.4])
    assert error(isotropic, exact) > 0.05


def test_agrees_with_mnes_sphere():
    sigma, sources = [0.3, 0.02, 0.5], 0.04 * sphere_points(6)
    exact = sphere_gain(ELECTRODES, sources, RADII, sigma)
    sphere = mne.make_sphere_model(
        (0, 0, 0), RADII[-1], relative_radii=np.divide(RADII, RADII[-1]), sigmas=sigma
    )
    assert error(mne_gain(sphere, sources), exact) < 0.005  # MNE approximates


def test_mne_stores_the_surfaces(tmp_path):
    mne.write_bem_surfaces(tmp_path / "a-bem.fif", sphere_surfaces(RADII, [1, 2, 3], 1))
    surfs = mne.read_bem_surfaces(tmp_path / "a-bem.fif")
    assert [(surf["id"], surf["sigma"]) for surf in surfs] == [(4, 3), (3, 2), (1, 1)]


@pytest.mark.parametrize(
    "ids", [[1], [4, 1], [4, 3, 1], [4, 3, 2, 1], [4, 3, 2, -1, -1, 1]]
)
def test_surfaces_run_from_outside_to_inside(ids):
    steps = np.arange(1.0, len(ids) + 1)
    surfs = sphere_surfaces(steps, 10 * steps, ico=1)
    assert [surf["id"] for surf in surfs] == ids
    for surf, step in zip(surfs, steps[::-1], strict=True):
        assert_allclose(np.linalg.norm(surf["rr"], axis=1), step)
        assert (surf["sigma"], surf["np"], surf["ntri"]) == (10 * step, 42, 80)


def test_points_are_evenly_spread():
    points = sphere_points(256)
    assert_allclose(np.linalg.norm(points, axis=1), 1)
    assert_allclose(points.T @ points / 256, np.eye(3) / 3, atol=2e-3)
    nearest = np.arccos(np.sort(points @ points.T, axis=1)[:, -2])
    assert nearest.max() < 1.2 * nearest.min()
    with pytest.raises(ValueError, match="whole number"):
        sphere_points(0)


@pytest.mark.parametrize(
    "change, message",
    [
        (dict(radii=RADII[::-1]), "must increase"),
        (dict(radial=[0.3, 0.3]), "each layer"),
        (dict(radial=[0.3, -1, 0.3]), "above 0"),
        (dict(tangential=[0.3, np.nan, 0.3]), "finite"),
        (dict(tangential=[0.4, 0.1, 0.3]), "must be isotropic"),
        (dict(sources=[0, 0, 0.08]), "not inside the innermost"),
        (dict(sources=[[0, 0]]), "shape"),
        (dict(electrodes=[0, 0, 0]), "no direction"),
        (dict(electrodes=[0, np.nan, 1]), "finite"),
        (dict(radii=1, radial=1, sources=[0, 0, 0.99999]), "does not converge"),
    ],
)
def test_bad_input(change, message):
    good = dict(
        electrodes=ELECTRODES, sources=[0, 0, 0], radii=RADII, radial=[0.3, 0.01, 0.3]
    )
    with pytest.raises(ValueError, match=message):
        sphere_gain(**good | change)


def test_potentials_inside_the_sphere():
    radii, radial, along = [0.07, 0.08, 0.1], [0.3, 0.02, 0.5], [0.3, 0.1, 0.5]
    direction, sources = np.array([0.6, 0, 0.8]), [[0.01, 0.03, 0.02], [0, 0, 0]]

    def at(*distances):
        points = np.outer(distances, direction)
        return sphere_gain(points, sources, radii, radial, along, project=False)

    assert_allclose(
        at(0.1), sphere_gain([direction], sources, radii, radial, along), 1e-10
    )
    for k, radius in enumerate(radii[:2]):  # potential and current are continuous
        a, b, c, d = at(*radius + np.array([-1e-7, -1e-13, 1e-13, 1e-7]))
        assert_allclose(b, c, 1e-7, 1e-9)
        assert_allclose(radial[k] * (b - a), radial[k + 1] * (d - c), 1e-3, 1e-12)
    close = sphere_gain([[1e-5, 0, 0]], [[0, 0, 0]], radii, radial, project=False)
    assert close[0, 0, 0] == pytest.approx(1 / (4 * np.pi * 0.3 * 1e-10), rel=1e-6)
