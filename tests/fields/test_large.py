"""What large heads are given: linear elements, and FEM in place of dense blocks."""

import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    ball_points,
    error,
    gain,
    sphere_error,
    sphere_model,
)
from helmets import against_sarvas, helmet
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._core.fem.linear_elements import off_diagonal
from mne_anisbem._core.fem.quadratic_elements import assemble_quadratic
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import Surface
from mne_anisbem._core.mesh.meshing import fill_layers
from mne_anisbem._core.solver.aggregation import MultigridSolver
from mne_anisbem._core.solver.multigrid import Multigrid

POINTS = ball_points(30, 0.06)


def ball(ico):
    n = 2**ico
    radii = np.r_[
        np.linspace(0, RADII[0], n + 1)[1:],
        np.linspace(*RADII[:2], 1 + n // 4)[1:],
        np.linspace(*RADII[1:], 1 + n // 4)[1:],
    ]
    rr, tets, shell = ball_mesh(ico, radii)
    layer = np.searchsorted(RADII + 1e-9, radii[shell])
    return ab.AnisoBEMModel.from_tetrahedra(rr, tets, SIGMA[layer], tags=layer)


def test_the_sparse_matrix_is_the_sum_of_the_elements_blocks():
    rr, tets, _ = ball_mesh(0, [0.5, 1.0])
    root = np.random.default_rng(0).normal(size=(len(tets), 3, 3))
    sigma, blocks = root @ root.swapaxes(1, 2), np.empty((len(tets), 100))
    assemble_quadratic(rr[tets], sigma[:, None], blocks)
    wanted = np.zeros((len(rr), len(rr)))
    np.add.at(
        wanted, (tets[:, :, None], tets[:, None]), blocks.reshape(-1, 10, 10)[:, :4, :4]
    )
    found = off_diagonal(rr, tets, sigma).toarray()
    assert_allclose(found - np.diag(found.sum(1)), wanted, atol=1e-10)


@pytest.mark.slow
def test_linear_elements_converge(tmp_path):
    coarse, fine = (
        ab.make_aniso_bem_solution(ball(ico), finite_elements="linear")
        for ico in (3, 4)
    )
    errors = [
        np.median(sphere_error(bem, POINTS, source_radius=10)) for bem in (coarse, fine)
    ]
    assert errors[1] < 0.01 and errors[0] > 2.5 * errors[1]
    info = helmet([FIFF.FIFFV_COIL_VV_MAG_T3] * 12)
    assert np.median(error(*against_sarvas(info, fine, POINTS), False)) < 0.03
    ab.write_aniso_bem(tmp_path / "a-abem.h5", coarse)
    copy = ab.read_aniso_bem(tmp_path / "a-abem.h5")
    assert copy.finite_elements == "linear"
    assert (
        error(*(gain(bem, 0.1 * ELECTRODES, POINTS) for bem in (copy, coarse))).max()
        < 1e-6
    )


def test_size_chooses_the_elements(monkeypatch):
    model = ball(2)
    assert ab.make_aniso_bem_solution(model).cells == "quadratic"
    monkeypatch.setattr("mne_anisbem._head.methods.FINE", 1000)
    monkeypatch.setattr("mne_anisbem._fields.factoring.FINE", 1000)
    solution = ab.make_aniso_bem_solution(model)
    assert solution.cells == "linear"
    entries = solution._factored.solver.matrix.nnz / solution.n_unknowns**2
    assert model.describe()["sparsity"] == pytest.approx(entries)
    assert ab.make_aniso_bem_solution(model, cells="quadratic").cells == "quadratic"
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "3MB")
    with pytest.raises(MemoryError, match="finite_elements='linear'"):
        ball(2).describe(cells="quadratic")
    monkeypatch.delenv("MNE_ANISBEM_MEMORY_LIMIT")
    with pytest.raises(ValueError, match="all tetrahedra"):
        ab.make_aniso_bem_solution(sphere_model(1), cells="linear")


@pytest.mark.parametrize("skull", [0.02, 1e-4])
def test_multigrid_takes_few_steps_on_a_rough_mesh_with_a_skull(skull):
    surfaces = [Surface("", r * icosphere(2)[0], icosphere(2)[1]) for r in RADII]
    rr, tets, layer = fill_layers(surfaces, [True] * 3, 0.009, 0.003)
    sigma = np.array([0.3, skull, 0.3])[layer, None, None] * np.eye(3)
    system = MultigridSolver(off_diagonal(rr, tets, sigma))
    assert len(system.levels) > 1
    solver = Multigrid(system.levels, system.coarsest)
    loads = np.random.default_rng(0).normal(size=solver.loads.shape)
    solver.loads[:] = loads = loads - loads.mean(0)
    left = system.matrix @ solver.solve(1e-4).astype(float) - loads
    assert solver.steps < 30 and np.linalg.norm(left) < 0.02 * np.linalg.norm(loads)


def test_multigrid_solves_the_smallest_meshes():
    for radii in ([0.1], [0.05, 0.1]):
        rr, tets, _ = ball_mesh(0, radii)
        system = MultigridSolver(
            off_diagonal(rr, tets, np.tile(np.eye(3), (len(tets), 1, 1)))
        )
        loads = np.eye(len(rr))[:, :3] - 1 / len(rr)
        x = system.solve(loads, [np.arange(len(rr))])
        assert_allclose(system.matrix @ x[system.order], loads[system.order], atol=1e-4)


@pytest.mark.slow
def test_layers_of_many_triangles_become_elements(monkeypatch):
    domains = sphere_model(3)
    monkeypatch.setattr("mne_anisbem._head.methods.MOST_TRIANGLES", 1000)
    fine = sphere_model(3, spacing=14)
    assert [model.describe()["n_domains"] for model in (domains, fine)] == [2, 1]
    assert fine.describe()["n_pieces"] > 10
    found, wanted = (gain(bem, 0.1 * ELECTRODES, POINTS) for bem in (fine, domains))
    assert np.median(error(found, wanted)) < 0.01
