"""Volume meshes: merging, faults, and Gmsh files."""

import numpy as np
import pytest
from gmsh_writers import write_msh
from heads import (
    ELECTRODES,
    SIGMA,
    ball_mesh,
    ball_points,
    duneuro_rdm,
    error,
    gain,
    simnibs_errors,
    skull_values,
    sphere_error,
    sphere_model,
    twisted_tensors,
)
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit
from mne_anisbem._head.tensors import skull_tensors

POINTS = ball_points(30, 0.065)
build = ab.AnisoBEMModel.from_tetrahedra


def layered_mesh(ico, ratio=1, scale=1):
    """Return a sphere with two layers of prisms in the skull, and the layers."""
    rr, tets, shell = ball_mesh(
        ico, scale * np.array([0.04, 0.07, 0.087, 0.0895, 0.092, 0.1])
    )
    layer = np.array([0, 0, 0, 1, 1, 2])[shell]
    (radial, tangential) = skull_values(ratio)
    sigma = SIGMA[layer, None, None] * np.eye(3)
    normals = unit(rr[tets[layer == 1]].mean(1))
    sigma[layer == 1] = skull_tensors(normals, radial[1], tangential[1])
    return rr, tets, sigma, layer


def test_the_papers_table():
    rr, tets, shell = ball_mesh(3, [0.87, 0.895, 0.92, 1])
    radial, tangential = skull_values(10, np.array([1, 1 / 15, 1]))
    sigma, bone = np.tile(np.eye(3), (len(tets), 1, 1)), np.isin(shell, [1, 2])
    sigma[bone] = skull_tensors(unit(rr[tets[bone]].mean(1)), radial[1], tangential[1])
    solution = ab.make_aniso_bem_solution(
        build(rr, tets, sigma), formulation="symmetric"
    )
    assert solution.model.n_domains == 2 + bone.sum()
    assert solution.n_unknowns <= 19_400
    assert (
        sphere_error(solution, [[0, 0, 0]], radial, tangential, [0.87, 0.92, 1])[0]
        < 0.013
    )


def test_equal_tensors_leave_only_the_interfaces():
    rr, tets, sigma, _ = layered_mesh(2)
    model = build(rr, tets, sigma[:, 0, 0], epsilon=0)
    for key in ("n_domains", "n_interface_triangles", "n_unknowns", "sparsity"):
        assert (
            model.describe("symmetric")[key]
            == sphere_model(2).describe("symmetric")[key]
        )
    merged, nested = (
        gain(
            ab.make_aniso_bem_solution(m, formulation="symmetric"),
            0.1 * ELECTRODES,
            POINTS,
        )
        for m in (model, sphere_model(2))
    )
    assert error(merged, nested).max() < 1e-5


def test_the_condensed_formulation_keeps_thin_layers_as_elements():
    rr, tets, sigma, layer = layered_mesh(3, 10)
    model = build(rr, tets, sigma)
    sizes = model.describe()
    assert (sizes["n_domains"], sizes["n_cells"]) == (1, np.sum(layer > 0))
    assert sphere_error(model, POINTS, *skull_values(10)).max() < 0.012


@pytest.mark.parametrize("epsilon", [0.05, 0.2, 0.5])
def test_merging_does_not_chain(epsilon):
    rr, tets, sigma, layer = layered_mesh(3, 10)
    labels, merged = build(rr, tets, sigma, epsilon=epsilon)._head.groups
    distance = np.linalg.norm(sigma - merged[labels], axis=(1, 2))
    assert (distance <= epsilon * np.linalg.norm(merged[labels], axis=(1, 2))).all()
    assert 2 / epsilon < len(merged) < np.sum(layer == 1) / 2
    values = np.linalg.eigvalsh(merged[labels[layer == 1]])
    assert np.median(values[:, 2] / values[:, 0]) > 4
    assert_array_equal(
        build(rr, tets, 1e3 * sigma, epsilon=epsilon)._head.groups[0], labels
    )


def test_merged_domains_give_fewer_unknowns_and_a_like_answer():
    mesh, sizes = layered_mesh(3, 10)[:3], []
    for epsilon, limit in (0, 0.02), (0.1, 0.05):
        solution = ab.make_aniso_bem_solution(
            build(*mesh, epsilon=epsilon), formulation="symmetric"
        )
        assert np.median(sphere_error(solution, POINTS, *skull_values(10))) < limit
        sizes.append(solution.n_unknowns)
    assert sizes[1] < 0.6 * sizes[0]
    with pytest.warns(RuntimeWarning, match="Merging changes tensors by up to"):
        ab.make_aniso_bem_solution(build(*mesh, epsilon=0.3), formulation="symmetric")


def test_inverted_elements_and_unused_points_change_nothing():
    rr, tets, sigma, _ = layered_mesh(2, 10)
    wanted = gain(build(rr, tets, sigma), 0.1 * ELECTRODES, POINTS)
    tets[::3] = tets[::3, [1, 0, 2, 3]]
    model = build(np.r_[np.full((5, 3), np.nan), rr], (tets + 5).astype(">i4"), sigma)
    assert error(gain(model, 0.1 * ELECTRODES, POINTS), wanted).max() < 1e-5


def test_faults_are_refused():
    rr, tets, sigma, _ = layered_mesh(1)
    flat, tangled = rr.copy(), rr.copy()
    flat[tets[0, 0]] = rr[tets[0, 1:]].mean(0)
    tangled[0] *= 2
    with pytest.raises(ValueError, match=r"flat.*number 0, at \(.*\) mm"):
        build(flat, tets, sigma)
    with pytest.raises(ValueError, match="overlap"):
        build(tangled, tets, sigma)
    with pytest.raises(ValueError, match="repeated"):
        build(rr, np.r_[tets, tets[:1]], np.r_[sigma, sigma[:1]])
    with pytest.raises(ValueError, match=r"2 disconnected pieces.*50.0%.* mm"):
        build(np.r_[rr, rr + 1], np.r_[tets, tets + len(rr)], np.r_[sigma, sigma])
    with pytest.raises(ValueError, match="each tetrahedron"):
        build(rr, tets, sigma[1:])
    with pytest.raises(ValueError, match="source_tags needs tags"):
        build(rr, tets, sigma, source_tags=[0])
    with pytest.warns(RuntimeWarning, match="units"):
        build(1e3 * rr, tets, sigma)
    cracked = tets.copy()
    cracked[0, 3] = len(rr)
    with pytest.warns(RuntimeWarning, match="crack of 3 faces"):
        build(np.r_[rr, rr[-1:]], cracked, sigma)


@pytest.fixture
def msh(tmp_path):
    rr, tets, _, layer = layered_mesh(2)
    return write_msh(tmp_path / "ball.msh", 1e3 * rr, tets, np.array([1, 4, 5])[layer])


BY_TAG = dict(zip([1, 4, 5], SIGMA, strict=True))


def test_gmsh_mesh_in_scanner_coordinates(msh, demo_files):
    from mne_anisbem._formats.freesurfer import ras_to_mri

    shift = ras_to_mri("demo", demo_files.subjects_dir)[:3, 3] / 1e3
    assert np.linalg.norm(shift) > 0.005
    tensors = twisted_tensors(SIGMA[0], voxel=0.004)
    as_given = dict(unit="mm", tensors=tensors, tensor_tags=[1])
    plain = ab.AnisoBEMModel.from_gmsh(msh, BY_TAG, coord_frame="mri", **as_given)
    assert plain.settings["source_tags"] == [1]
    as_given["tensors"] = ab.TensorVolume(
        tensors.data, tensors.affine, kind="conductivity"
    )
    moved = ab.AnisoBEMModel.from_gmsh(
        msh,
        BY_TAG,
        coord_frame="ras",
        subject="demo",
        subjects_dir=demo_files.subjects_dir,
        **as_given,
    )
    with pytest.warns(RuntimeWarning, match="stays in scanner RAS"):
        unmoved = ab.AnisoBEMModel.from_gmsh(msh, BY_TAG, coord_frame="ras", **as_given)
    wanted = plain.conductivity_at(POINTS)
    assert np.ptp(wanted[:, 0, 0]) > 0.05
    assert_allclose(moved.conductivity_at(POINTS + shift), wanted, atol=1e-6)
    assert_allclose(unmoved.conductivity_at(POINTS), wanted)


def test_gmsh_faults(msh, tmp_path):
    def read(fname=msh, conductivity=BY_TAG, unit="mm", **options):
        return ab.AnisoBEMModel.from_gmsh(
            fname, conductivity, unit=unit, coord_frame="mri", **options
        )

    with pytest.raises(ValueError, match="no value for the tags 4, 5"):
        read(conductivity={1: 0.3})
    with pytest.raises(ValueError, match="positive.*tag 4"):
        read(conductivity={**BY_TAG, 4: -1})
    with pytest.raises(ValueError, match="source_tags must list some of 1, 4, 5"):
        read(source_tags=[2])
    with pytest.raises(ValueError, match="both tensors and tensor_tags"):
        read(tensor_tags=[1])
    with pytest.warns(RuntimeWarning, match="units"):
        read(unit="m")
    for content in (
        b"",
        b"solid stl",
        msh.read_bytes()[:5000],
        msh.read_bytes()[:-4000],
    ):
        (tmp_path / "bad.msh").write_bytes(content)
        with pytest.raises(ValueError, match="bad.msh"):
            read(tmp_path / "bad.msh")


def test_duneuro_sphere(data):
    assert duneuro_rdm(data / "meshes") < 0.005


def test_simnibs_sphere(data):
    assert simnibs_errors(data / "meshes").max() < 0.02
