"""Layered heads against the series, and against identities built on it."""

from functools import cache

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
    skull_values,
    sphere_error,
    sphere_model,
    twist,
    twisted_tensors,
    unaligned_sphere,
)
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem.analytic import sphere_gain, sphere_points, sphere_surfaces

POINTS = ball_points(40, 0.07)


@cache
def plain_sphere():
    return ab.make_aniso_bem_solution(sphere_model(3))


@cache
def twisted_sphere():
    return sphere_model(3, tensors=twisted_tensors(SIGMA[0]))


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
@pytest.mark.parametrize("ratio", [1, 10])
def test_convergence_is_of_second_order(formulation, ratio):
    errors = []
    for ico in (1, 2, 3):
        model = sphere_model(ico, skull_anisotropy=ratio)
        solution = ab.make_aniso_bem_solution(model, formulation=formulation)
        errors.append(
            np.median(sphere_error(solution, POINTS / 2, *skull_values(ratio)))
        )
    assert -np.polyfit([1, 2, 3], np.log2(errors), 1)[0] > 1.7
    assert errors[-1] < 0.018


@pytest.mark.slow
def test_the_papers_sphere_at_every_eccentricity():
    radii, sigma = np.array([0.87, 0.92, 1]), np.array([1, 1 / 15, 1])
    model = unaligned_sphere(4, sigma, radii, skull_anisotropy=10)
    limits = {0.01: 0.23, 0.4: 0.3, 0.7: 0.4, 0.8: 0.5, 0.9: 0.7, 0.94: 1.0, 0.98: 2.5}
    points = np.vstack([0.87 * e * sphere_points(50) for e in limits])
    electrodes = sphere_points(64)
    wanted = sphere_gain(electrodes, points, radii, *skull_values(10, sigma))
    errors = error(gain(model, electrodes, points), wanted).reshape(7, -1)
    assert (100 * np.median(errors, axis=1) <= list(limits.values())).all()


def test_each_conductivity_lands_in_its_layer(tmp_path):
    (tmp_path / "ball/bem").mkdir(parents=True)
    names = "outer_skin", "outer_skull", "inner_skull"
    for name, surf in zip(names, sphere_surfaces(RADII, SIGMA, 3), strict=True):
        mne.write_surface(
            tmp_path / f"ball/bem/{name}.surf", 1e3 * surf["rr"], surf["tris"]
        )
    sigma = np.array([0.2, 0.01, 0.6])
    model = ab.make_aniso_bem_model("ball", None, sigma, tmp_path)
    assert sphere_error(model, POINTS, sigma).max() < 0.015
    assert sphere_error(model, POINTS, sigma[::-1]).min() > 0.3
    probes = np.outer([0.05, 0.089, 0.096, 0.11], [0.6, 0, 0.8])
    assert_allclose(model.conductivity_at(probes)[:, 1, 1], [*sigma, 0])


@pytest.mark.parametrize(
    ("constraint", "radial", "tangential"),
    [("volume", 1 / 4, 2), ("wang", 8**-0.5, 8**0.5), ("radial", 1, 8)],
)
def test_skull_constraints(constraint, radial, tangential):
    model = sphere_model(3, skull_anisotropy=8, skull_constraint=constraint)
    errors = sphere_error(
        model, POINTS, SIGMA * [1, radial, 1], SIGMA * [1, tangential, 1]
    )
    assert errors.max() < 0.015


@pytest.mark.slow
@pytest.mark.parametrize(
    ("radii", "sigma", "bone"),
    [
        ([0.1], [0.3], []),
        ([0.09, 0.1], [0.3, 0.1], []),
        ([0.084, 0.087, 0.092, 0.1], [0.33, 1.79, 0.01, 0.43], [2]),
        (
            [0.084, 0.087, 0.09, 0.093, 0.1],
            [0.33, 0.008, 0.025, 0.008, 0.43],
            [1, 2, 3],
        ),
    ],
    ids=["homogeneous", "two", "CSF", "spongy"],
)
def test_any_number_of_layers(radii, sigma, bone):
    ratio = np.where(np.isin(range(len(sigma)), bone), 4.0, 1.0)
    surfs = sphere_surfaces(radii, sigma, 3)
    model = ab.AnisoBEMModel.from_surfaces(
        surfs[1:] + surfs[:1], skull_anisotropy=ratio.max()
    )
    assert model.settings["skull_layers"] == bone
    radial = sigma * ratio ** (-2 / 3)
    for formulation in ("condensed", "symmetric"):
        solution = ab.make_aniso_bem_solution(model, formulation=formulation)
        errors = sphere_error(solution, POINTS, radial, radial * ratio, radii)
        assert np.median(errors) < 0.015


def test_isotropic_layers_give_the_classical_symmetric_system():
    sizes = sphere_model(2).describe("symmetric")
    n, t = 162, 320  # potentials on three surfaces, currents on the inner two
    assert (sizes["n_domains"], sizes["n_interface_triangles"]) == (3, 3 * t)
    assert sizes["n_unknowns"] == 3 * n + 2 * t
    unlinked = 2 * n * (n + t)  # the scalp and the inner skull share no domain
    assert_allclose(sizes["sparsity"], 1 - unlinked / sizes["n_unknowns"] ** 2)
    assert_allclose(
        sphere_model(3).describe("symmetric")["sparsity"], 1 - 2 * 642 * 1922 / 4486**2
    )


def test_a_rotated_trans_turns_the_dipole_axes():
    trans = mne.Transform("mri", "head")
    turn = Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix()
    trans["trans"][:3] = np.c_[turn, [0.01, -0.02, 0.04]]
    electrodes = mne.transforms.apply_trans(trans, 0.1 * ELECTRODES)
    wanted = sphere_gain(ELECTRODES, POINTS, RADII, SIGMA) @ turn.T
    assert error(gain(plain_sphere(), electrodes, POINTS, trans), wanted).max() < 0.015


@pytest.mark.slow
def test_a_ball_in_uniform_elements_is_a_point_dipole():
    data = np.broadcast_to(SIGMA[0] * np.eye(3), (25, 25, 25, 3, 3)) * (
        1 + 1e-2 * np.diag([1, 0, -1])
    )
    affine = np.r_[np.c_[8 * np.eye(3), [-96] * 3], [[0, 0, 0, 1]]]
    tensors = ab.TensorVolume(data, affine, kind="conductivity", coord_frame="mri")
    solution = ab.make_aniso_bem_solution(sphere_model(3, tensors=tensors, spacing=12))
    for radius in (0, 3, 50):  # the last must shrink to stay out of the skull
        assert sphere_error(solution, POINTS, source_radius=radius).max() < 0.025


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formulation", "limit"), [("condensed", 0.01), ("symmetric", 0.06)]
)
def test_twisting_the_brain_changes_no_potential(formulation, limit):
    points, electrodes = ball_points(40, 0.05), 0.1 * ELECTRODES
    moved, jacobian = twist(points)
    plain = plain_sphere()
    wanted = gain(plain, electrodes, points)

    def untwisted(bem):
        return error(
            np.einsum("esk,skd->esd", gain(bem, electrodes, moved), jacobian), wanted
        )

    solution = ab.make_aniso_bem_solution(twisted_sphere(), formulation=formulation)
    assert np.median(untwisted(solution)) < limit
    assert np.median(untwisted(plain)) > 0.1


@pytest.mark.slow
def test_a_hole_in_the_skull_raises_the_potential_above_it():
    electrodes, source = np.r_[[[0, 0, 0.1]], 0.1 * ELECTRODES], [[0, 0, 0.07]]
    whole, small, large = (
        gain(
            sphere_model(3, skull_anisotropy=10, skull_holes=holes), electrodes, source
        )[:, 0, 2]
        for holes in (None, [(0, 0, 0.09, 0.008)], [(0, 0, 0.09, 0.015)])
    )
    assert large[0] > small[0] > 2 * whole[0] > 0
    assert (small - whole).argmax() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(conductivity=[0.3, -0.006, 0.3]), "positive.*layer 1"),
        (dict(conductivity=[0.3, 0.0, 0.3]), "positive.*layer 1"),
        (dict(conductivity=[np.nan, 0.006, 0.3]), "finite.*layer 0"),
        (dict(conductivity=[0.3, 0.006]), r"each layer \(3\)"),
        (dict(conductivity=[np.triu(np.ones((3, 3))), 0.006, 0.3]), "symmetric"),
        (dict(conductivity=[np.diag([1, 1, -1]), 0.006, 0.3]), "positive definite"),
        (dict(skull_anisotropy=0), "skull_anisotropy"),
        (dict(skull_anisotropy=np.inf), "skull_anisotropy"),
        (dict(skull_constraint="area"), "'volume', 'wang', 'radial'"),
        (dict(skull_layers=[0]), "skull_layers"),
        (dict(skull_holes=[(0, 0, 90, 10)]), "metres"),
        (dict(skull_holes=[(0, 0, 0.09)]), "x, y, z, radius"),
        (dict(skull_holes=[(0, 0, 0.09, 0.01)]), "smaller than its finite elements"),
        (dict(spacing=-1), "spacing"),
        (dict(epsilon=-1), "epsilon"),
        (dict(on_defects="ignore"), "on_defects"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sphere_model(1, **options)


def test_millimetres_for_metres():
    with pytest.warns(RuntimeWarning, match="units"):
        model = sphere_model(1, radii=1e3 * RADII)
    with pytest.raises(ValueError, match="units"):
        gain(model, 0.1 * ELECTRODES, POINTS)
