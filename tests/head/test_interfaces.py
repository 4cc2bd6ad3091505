"""Domains that are not nested, given by their surfaces."""

import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    cut_sphere,
    eeg_info,
    error,
    gain,
    interfaces_of,
    sheared_errors,
    source_space,
    sphere_error,
)

import mne_anisbem as ab
from mne_anisbem._core.mesh.icosphere import icosphere

LAYERS = SIGMA[[0, 0, 1, 1, 2]]
build = ab.AnisoBEMModel.from_interfaces


@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
def test_a_sheared_sphere_cut_into_five_domains(formulation):
    errors = [sheared_errors(ico, formulation) for ico in (2, 3)]
    assert errors[1].max() < 0.03
    assert np.median(errors[1]) < np.median(errors[0]) / 3


def test_sources_on_a_cut_and_on_its_vertices():
    rr, tris, sides = cut_sphere(3)
    on_cut = rr[np.unique(tris[(sides == [1, 0]).all(1)])]
    points = np.r_[
        on_cut[np.linalg.norm(on_cut, axis=1) < 0.06][::20], [[0.01, 0.02, 0]]
    ]
    with pytest.warns(RuntimeWarning, match=f"{len(points)} of {len(points)} sources"):
        assert sphere_error(build(rr, tris, sides, LAYERS), points).max() < 0.05


def balls(*spheres, ico=2):
    """Join spheres, each given as centre, radius, and the domains in and around it."""
    points, tris = icosphere(ico)
    return (
        np.vstack([centre + radius * points for centre, radius, *_ in spheres]),
        np.vstack([tris + k * len(points) for k in range(len(spheres))]),
        np.repeat([sphere[2:] for sphere in spheres], len(tris), axis=0),
    )


@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
def test_sources_in_any_piece_of_any_domain(formulation):
    left, right = np.array([[-0.045, 0, 0], [0.045, 0, 0]])
    mesh = balls((0, 0.1, 0, -1), (left, 0.03, 1, 0), (right, 0.03, 1, 0), ico=3)
    solution = ab.make_aniso_bem_solution(
        build(*mesh, [0.3, 0.3]), formulation=formulation
    )
    points = [left, right + 0.005, [0, 0.05, 0.02], [0, 0, 0]]
    assert sphere_error(solution, points, [0.3], radii=[0.1]).max() < 0.02


@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
@pytest.mark.parametrize("ico", [1, 2])
def test_a_cavity_is_the_limit_of_a_poor_conductor(formulation, ico):
    def solve(inside, sigma):
        mesh = balls(
            (0, 0.1, 0, -1), (0, 0.08, 1, 0), ([0.02, 0, 0], 0.025, inside, 1), ico=ico
        )
        solution = ab.make_aniso_bem_solution(
            build(*mesh, sigma), formulation=formulation
        )
        return gain(solution, 0.1 * ELECTRODES, [[-0.025, 0, 0], [0, 0.045, 0]])

    cavity = solve(-1, [0.1, 0.3])
    assert error(cavity, solve(2, [0.1, 0.3, 1e-4])).max() < 2e-3
    assert error(cavity, solve(2, [0.1, 0.3, 0.3])).max() > 0.05


def test_a_plug_through_the_skull_raises_the_potential_above_it():
    rr, tets, shell = ball_mesh(3, RADII)
    middles = rr[tets].mean(1)
    plug = (shell == 1) & (middles[:, 2] > 0.985 * np.linalg.norm(middles, axis=1))
    whole, holed = (
        gain(
            build(rr, *interfaces_of(rr, tets, domain), SIGMA),
            [[0, 0, 0.1]],
            [[0, 0, 0.07]],
        )[0, 0, 2]
        for domain in (shell, np.where(plug, 2, shell))
    )
    assert holed > 2 * whole > 0


def test_source_domains():
    model = build(*cut_sphere(2), LAYERS, source_domains=[1])
    src = source_space([[0, 0, 0.04], [0, 0, -0.04], [0, 0, 0.096]])
    fwd = ab.make_aniso_forward_solution(eeg_info(0.1 * ELECTRODES), None, src, model)
    assert fwd["src"][0]["vertno"].tolist() == [0]


def test_faults_are_refused_with_the_domain_and_place():
    rr, tris, sides = balls((0, 0.1, 0, -1), (0, 0.08, 1, 0), (0, 0.05, 2, 1))
    where, sigma = r".* at \(.*\) mm", [0.3, 0.01, 0.3]
    with pytest.raises(ValueError, match="domain 2 is open" + where):
        build(rr, tris[:-1], sides[:-1], sigma)
    for rows, wrong in (
        (-1, [1, 2]),
        (slice(640, None), [1, 2]),
        (slice(640, None), [2, 0]),
    ):
        changed = sides.copy()
        changed[rows] = wrong
        with pytest.raises(
            ValueError, match=r"domain \d is labelled inconsistently" + where
        ):
            build(rr, tris, changed, sigma)
    with pytest.raises(ValueError, match="domain 2" + ".*repeated"):
        build(rr, np.r_[tris, tris[-1:]], np.r_[sides, sides[-1:]], sigma)
    with pytest.raises(ValueError, match="domains 0 and 1 cross" + where):
        build(*balls((0, 0.1, 0, -1), ([0.05, 0, 0], 0.08, 1, 0)), sigma[:2])
    with pytest.raises(ValueError, match="2 disconnected pieces"):
        build(*balls((0, 0.1, 0, -1), (0.3, 0.1, 1, -1)), sigma[:2])
    with pytest.raises(ValueError, match="Domain 0 has a loose piece" + where):
        build(*balls((0, 0.1, 0, -1), (0.3, 0.1, 0, -1)), sigma[:1])
    with pytest.raises(ValueError, match=r"each domain \(3\)"):
        build(rr, tris, sides, sigma[:2])
    with pytest.raises(ValueError, match="subtract 1"):
        build(rr, tris + 1, sides, sigma)
    with pytest.warns(RuntimeWarning, match="units"):
        build(1e3 * rr, tris, sides, sigma)
