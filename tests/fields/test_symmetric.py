"""Tissues, contacts and MEG in the symmetric formulation."""

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_points,
    cut_sphere,
    eeg_info,
    error,
    gain,
    source_space,
    sphere_model,
    turning_tensors,
)
from helmets import against_sarvas, helmet
from labelled import (
    FIVE_SIGMA,
    contact_gain,
    distances,
    five_gain,
    implanted_info,
    near_and_far,
    pair_errors,
    tissue_sphere,
)
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._fields.field import solve
from mne_anisbem._fields.loads import PointCurrents
from mne_anisbem._fields.skull_interior import Layout
from mne_anisbem._head.lattice_resolution import lattice_error
from mne_anisbem.analytic import sphere_gain

SHELLS = np.array([0.029, 0.034, 0.037, 0.041, 0.045])
SCALP, POINTS = SHELLS[-1] * ELECTRODES[::3], ball_points(30, 0.025)
MAGNETOMETERS = [FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 12


def symmetric(model):
    return ab.make_aniso_bem_solution(model, formulation="symmetric")


@pytest.fixture(autouse=True)
def fewer_voxels(monkeypatch):
    monkeypatch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 1e5)


@pytest.fixture(scope="module")
def tissues():
    return symmetric(tissue_sphere(SHELLS, 3))


def test_five_tissues_against_the_series(tissues):
    """The flat triangles of so small a sphere cut off 5 % of its CSF."""
    assert not len(tissues._factored.system.elements.tets)
    found = gain(tissues, SCALP, POINTS)
    assert error(found, five_gain(POINTS, SHELLS)[::3]).max() < 0.05


def test_a_second_opinion_on_five_tissues(tissues):
    opinion = ab.compare_formulations(tissues.model)
    assert 0 < opinion.median < opinion.percentile_95 < 0.005
    radii = np.linalg.norm(opinion.points, axis=1)
    assert SHELLS[0] < radii.min() and radii.max() < SHELLS[1]
    assert "the voxel solve" in str(opinion)


def test_a_second_opinion_shows_a_lattice_that_is_too_coarse():
    """And the symmetric formulation's error there is within twice its estimate."""
    fibres, points = turning_tensors(3), ball_points(40, 0.07)
    channels = eeg_info(0.1 * ELECTRODES), None, source_space(points)
    coarse, fine = (sphere_model(2, tensors=fibres, spacing=s) for s in (24, 12))
    opinions = [ab.compare_formulations(model, *channels) for model in (coarse, fine)]
    assert opinions[0].median > 2 * opinions[1].median
    assert 0.5 < opinions[0].median / lattice_error(coarse._head, "symmetric") < 2
    assert_allclose(opinions[0].points, points, atol=1e-7)
    assert "voxel" not in str(opinions[0])


def test_what_does_not_go_together(tissues):
    with pytest.raises(ValueError, match="channels of your own"):
        ab.compare_formulations(tissues.model, ch_type="mag")
    with pytest.raises(ValueError, match="solution that is symmetric"):
        gain(tissues, SCALP, POINTS, formulation="condensed")


def test_contacts_in_tissues_against_the_series(tissues):
    """The last is in the CSF, in a tetrahedron on the inner skull."""
    contacts = np.array([[0.005, 0.01, 0.012], [-0.02, 0, 0.015], [0.003, 0, 0.0355]])
    points = near_and_far(contacts, 0.026, 15)
    wanted = sphere_gain(contacts, points, SHELLS, FIVE_SIGMA, project=False)
    errors = pair_errors(contact_gain(tissues, contacts, points), wanted)
    assert (np.median(errors, axis=1) < [0.015, 0.015, 0.06]).all()


def test_concentric_tissues_leave_the_sarvas_field(tissues):
    found = against_sarvas(helmet(MAGNETOMETERS, 0.06), tissues, POINTS)
    assert np.median(error(*found, False)) < 0.02


def test_a_stored_head_with_tissues_finds_a_dipole(tissues, tmp_path):
    ab.write_aniso_bem(tmp_path / "a-abem.h5", tissues)
    copy = ab.read_aniso_bem(tmp_path / "a-abem.h5")
    assert copy.formulation == "symmetric" and copy.timings == tissues.timings
    contacts, point = ball_points(4, 0.02), np.array([0.004, -0.012, 0.015])
    sensors = np.r_[SCALP[:12], contacts]
    field = sphere_gain(sensors, [point], SHELLS, FIVE_SIGMA, project=False)
    info = implanted_info(SCALP[:12], contacts)
    evoked = mne.EvokedArray(field @ [1e-8, 0, 2e-8], info)
    evoked.set_eeg_reference(projection=True)
    cov = mne.Covariance(np.full(16, 1e-13), evoked.ch_names, [], [], 1)
    trans = mne.Transform("head", "mri")
    dipole = ab.fit_aniso_dipole(evoked, cov, copy, trans, ieeg=True)[0]
    assert np.linalg.norm(dipole.pos[0] - point) < 0.0015


def test_contacts_in_domains_that_count_their_currents_inwards():
    model = ab.AnisoBEMModel.from_interfaces(*cut_sphere(2), SIGMA[[0, 0, 1, 1, 2]])
    contacts = np.array([[0.01, 0.02, 0.04], [0.0, -0.03, -0.035]])
    points = near_and_far(contacts, 0.07, 15)
    points = points[abs(points[:, 2]) > 0.012]
    wanted = sphere_gain(contacts, points, RADII, SIGMA, project=False)
    errors = pair_errors(contact_gain(symmetric(model), contacts, points), wanted)
    assert np.median(errors[distances(contacts, points) > 10]) < 0.03


def test_a_pole_in_a_merged_fragment_has_its_own_field():
    """One lies on a vertex that merging took out, and one on a corner of fragments."""
    tensors = turning_tensors(1.01)
    solution = symmetric(sphere_model(2, tensors=tensors, spacing=20, epsilon=0.005))
    system = solution._factored.system
    rr, hidden = system.head.rr, system.elements.vertex_unknowns < 0
    deep = np.linalg.norm(rr, axis=1) < 0.06
    contacts = np.array([rr[deep & hidden][0], rr[deep & ~hidden][0]])
    load = PointCurrents(Layout(system), contacts, np.ones(2, bool))
    field = solve(solution._factored, [load])
    points = near_and_far(contacts, 0.07, 15)
    wanted = sphere_gain(contacts, points, RADII, SIGMA, project=False)
    found = field.gradient(points, 0.003).transpose(2, 0, 1)
    assert np.median(pair_errors(found, wanted), axis=1).max() < 0.04
    # Without the voxels, which take over near a pole.
    places = field.layout.placer.place(contacts[0] + 0.004 * ELECTRODES)
    found = field.elements.gradients(places, 0.001)[None, :, :, 0]
    wanted = sphere_gain(contacts[:1], places.points, RADII, SIGMA, project=False)
    assert np.median(pair_errors(found, wanted)) < 0.3
    values = field.elements.values(places)[:, 0]
    far = field.elements.values(field.layout.placer.place(contacts[:1] + [0, 0, 0.008]))
    step = (1 / 0.004 - 1 / 0.008) / (4 * np.pi * SIGMA[0])
    assert_allclose(values.mean() - far[0, 0], step, rtol=0.1)


@pytest.mark.parametrize(("reach", "limit"), [(1.0, 0.07), (np.inf, 0.03)])
def test_meg_in_merged_anisotropic_domains(reach, limit):
    """Tensors that hardly turn make large fragments, and uniform ones one domain."""
    tensors = turning_tensors(3, reach)
    model = sphere_model(2, [0.3], [0.1], tensors=tensors, spacing=16, epsilon=0.05)
    solution = symmetric(model)
    assert (solution._factored.system.elements.vertex_unknowns < 0).any()
    info, points = helmet(MAGNETOMETERS), ball_points(20, 0.07)
    found, isotropic = against_sarvas(info, solution, points)
    wanted = against_sarvas(info, model, points)[0]
    assert np.median(error(isotropic, wanted, False)) > 0.3
    assert np.median(error(found, wanted, False)) < limit
