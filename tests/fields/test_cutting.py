"""Subdomains, and sources in the fragments of the symmetric formulation."""

from dataclasses import replace
from functools import cache

import h5py
import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_points,
    error,
    gain,
    source_space,
    sphere_error,
    sphere_model,
    triplets,
    twisted_tensors,
)
from helmets import against_sarvas, helmet
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._core.bem.tensor_detail import TensorDetail
from mne_anisbem._core.maths.quadrature import TETRAHEDRON_4
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import Surface, signed_volumes
from mne_anisbem._core.mesh.meshing import fill_layers
from mne_anisbem._fields.division import discretise
from mne_anisbem._fields.factoring import factor

POINTS = ball_points(30, 0.06)
SMALL = 0.5  # of an adult's radius, for fewer voxels around contacts


@cache
def twisted(epsilon):
    """Make a head whose brain is uniform, but for a twist in its middle."""
    tensors = twisted_tensors(SIGMA[0], voxel=0.005)
    return sphere_model(2, tensors=tensors, spacing=14, epsilon=epsilon)


@cache
def solved(epsilon):
    return ab.make_aniso_bem_solution(twisted(epsilon), formulation="symmetric")


def stored_cells(path):
    with h5py.File(path) as file:
        (word,) = (g.attrs["cells"] for g in file.values() if "cells" in g.attrs)
    return word.decode()


@pytest.mark.slow
def test_merging_a_real_head_costs_about_the_same_as_not(sample_solution):
    head = sample_solution.model._head
    plain, merged = (
        ab.AnisoBEMModel(replace(head, epsilon=epsilon)).describe("symmetric")
        for epsilon in (0.001, 0.1)
    )
    assert merged["memory"] < 2e9 and merged["n_unknowns"] < 0.7 * plain["n_unknowns"]
    assert merged["operations"] < 1.25 * plain["operations"] < 1e12


@pytest.mark.slow
def test_the_symmetric_formulation_on_real_fibres(sample, sample_solution):
    bem = ab.make_aniso_bem_solution(sample_solution.model, formulation="symmetric")
    src = source_space(sample.known["source_rr_mri"][::5])
    fwd = ab.make_aniso_forward_solution(sample.info, sample.trans, src, bem, meg=False)
    wanted = sample.known["skull_and_dti"].reshape(fwd["nchan"], -1, 3)[:, ::5]
    assert np.median(error(triplets(fwd), wanted)) < 0.026


def test_cutting_saves_work_and_the_model_still_counts_merged_domains():
    model = twisted(0.001)
    sizes, uncut = (
        model.describe("symmetric"),
        discretise(model._head, "symmetric", cut=False),
    )
    assert sizes["n_pieces"] > sizes["n_domains"] == model.n_domains
    assert model.n_domains == len(uncut.elements.domains)
    assert sizes["operations"] < 0.85 * uncut.plan().operations


@pytest.mark.slow
@pytest.mark.parametrize("radius", [3, 0.05, 0])
def test_sources_do_not_notice_a_cut(radius):
    system = solved(0.001)._factored.system
    domains = system.elements.domains
    inner = domains.on_cut & (system.domain_compartment[domains.owner] == 0)
    corners = domains.rr[domains.tris[inner][::20]]
    on_cuts = np.r_[corners.mean(1), corners[:, :2].mean(1), corners[:, 0]]
    on_cuts = on_cuts[abs(np.linalg.norm(on_cuts, axis=1) - 0.062) < 0.01]
    beside = on_cuts + [0.002, 0.001, -0.003]
    assert len(on_cuts) > 20
    plain, errors = ab.make_aniso_bem_solution(sphere_model(2)), []
    for points in (on_cuts, beside):
        found = gain(solved(0.001), 0.1 * ELECTRODES, points, source_radius=radius)
        errors.append(error(found, gain(plain, 0.1 * ELECTRODES, points)))
    assert np.median(errors[0]) < (0.025 if radius == 3 else 0.15)
    assert np.median(errors[0]) < 1.5 * np.median(errors[1])
    assert errors[0].max() < 2.5 * errors[1].max()


@pytest.mark.slow
def test_cut_and_uncut_solutions_are_stored_as_they_are(tmp_path):
    model = twisted(0.1)
    uncut = ab.AnisoBEMSolution(
        model, factor(discretise(model._head, "symmetric", cut=False))
    )
    assert uncut.n_unknowns < solved(0.1).n_unknowns
    for solution, word in ((uncut, "quadratic"), (solved(0.1), "none")):
        ab.write_aniso_bem(tmp_path / "a-abem.h5", solution, overwrite=True)
        assert stored_cells(tmp_path / "a-abem.h5") == word
        copy = ab.read_aniso_bem(tmp_path / "a-abem.h5")
        assert copy.timings == solution.timings and copy.cells == "quadratic"
        assert_allclose(*(gain(b, 0.1 * ELECTRODES, POINTS) for b in (copy, solution)))


def test_a_weak_inclusion_has_the_field_that_theory_gives():
    rr, tris = icosphere(1)
    rr, tets, _ = fill_layers([Surface("", rr, tris)], [True], 0.12, 1.0)
    taken = np.tile(0.3 * np.eye(3), (len(tets), 1, 1))
    departure = 0.01 * np.array([[1, 2, 0], [2, -1, 1], [0, 1, 3]])
    distance = np.linalg.norm(TETRAHEDRON_4 @ rr[tets], axis=2)
    true = (
        taken[:, None] + np.exp(-(distance**4) / 0.45**4)[..., None, None] * departure
    )
    detail = TensorDetail(rr[tets], signed_volumes(rr, tets), true, taken)
    found = detail.factors(np.zeros((1, 3)), np.array([0.1]))[0] - np.eye(3)
    assert_allclose(found, -departure / (3 * 0.3), atol=1.5e-3)  # of up to 0.033


@pytest.fixture(scope="module")
def scalps():
    """Solve a sphere with its scalp in subdomains, and with it whole."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mne_anisbem._head.methods.MOST_TRIANGLES", 2000)
        cut = ab.make_aniso_bem_solution(sphere_model(3, radii=SMALL * RADII))
    return cut, ab.make_aniso_bem_solution(sphere_model(3, radii=SMALL * RADII))


@pytest.mark.slow
def test_a_scalp_in_subdomains_is_as_exact(scalps):
    assert len(scalps[0]._factored.system.elements.domains) > 10
    points, radii = SMALL * POINTS, SMALL * RADII
    cut, whole = (np.median(sphere_error(bem, points, radii=radii)) for bem in scalps)
    assert cut < 1.2 * whole < 0.012
    info = helmet([FIFF.FIFFV_COIL_VV_MAG_T3] * 20)
    assert np.median(error(*against_sarvas(info, scalps[0], points), False)) < 0.003


def test_a_scalp_in_subdomains_is_stored_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr("mne_anisbem._head.methods.MOST_TRIANGLES", 500)
    solution = ab.make_aniso_bem_solution(sphere_model(2))
    ab.write_aniso_bem(tmp_path / "a-abem.h5", solution)
    assert stored_cells(tmp_path / "a-abem.h5") == "quadratic, scalp in pieces"
    copy = ab.read_aniso_bem(tmp_path / "a-abem.h5")
    assert copy.timings == solution.timings and copy.cells == "quadratic"
    assert_allclose(*(gain(b, 0.1 * ELECTRODES, POINTS) for b in (copy, solution)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*contacts are outside the inner skull")
def test_a_contact_in_a_subdomain_of_the_scalp(scalps):
    info = mne.create_info(["deep", "bolt"], 1000.0, "seeg")
    for channel, z in zip(info["chs"], (0.075, 0.096), strict=True):
        channel["loc"][:3] = SMALL * np.array([0.003, 0.002, z])
    src = source_space(SMALL * POINTS[POINTS[:, 2] < 0.02])
    forwards = (
        ab.make_aniso_forward_solution(info, None, src, bem, ieeg=True)
        for bem in scalps
    )
    cut, whole = (fwd["sol"]["data"][1] for fwd in forwards)
    assert np.linalg.norm(cut - whole) < 0.01 * np.linalg.norm(whole)
