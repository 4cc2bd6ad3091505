"""Trilinear elements on voxels, against exact fields."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_anisbem._base.threads import use_threads
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import enclosed_volume
from mne_anisbem._core.voxels.fractions import covered
from mne_anisbem._core.voxels.laminate import laminate
from mne_anisbem._core.voxels.matrix import VoxelMatrix
from mne_anisbem._core.voxels.source_boxes import Boxes
from mne_anisbem._core.voxels.trilinear_element import UPPER

TENSOR = np.array([[2.0, 0.5, 0.3], [0.5, 1.0, -0.2], [0.3, -0.2, 0.7]])


def padded(scalars, tensor=None):
    tensor = np.eye(3) if tensor is None else tensor
    return np.ascontiguousarray(np.pad(scalars, 3)[..., None] * tensor[UPPER], "f4")


def answer(sigma, field):
    """Solve for the loads sigma times a field, given at the voxels' middles."""
    matrix, voxels = VoxelMatrix(sigma), np.argwhere(sigma[..., 0] > 0)
    solver, values = matrix.solver(), np.zeros((len(voxels), 3, 16), np.float32)
    values[:, :, 0] = field(voxels + 0.5)
    matrix.add_currents(sigma, voxels, np.eye(3), values, solver.loads)
    return matrix, solver.solve(1e-5), solver.steps


def test_the_fractions_add_up_to_the_volume():
    rr, tris = icosphere(3)
    rr = rr * [9.3, 7.1, 8.2] + 12
    fraction = covered(rr[tris], (24, 24, 24))
    assert fraction.sum() == pytest.approx(enclosed_volume(rr, tris), rel=2e-3)
    assert fraction[12, 12, 12] == 1 and fraction[3, 3, 3] == 0
    assert_array_equal(covered(rr[tris[:, ::-1]], fraction.shape) > 0, fraction > 0)
    assert covered(rr[tris] - 12, fraction.shape).sum() == pytest.approx(
        fraction.sum() / 8, 0.01
    )


def test_layers_conduct_by_the_arithmetic_and_the_harmonic_mean():
    sigma = padded(np.broadcast_to(np.tile([1.0, 1, 9, 9], 5), (20, 20, 20)))
    axes = np.array([[0.0, 0, 2], [0, 1, 0], [1, 0, 0]])  # the layers lie across x
    found = laminate(sigma, axes, np.array([[13.0, 13, 13]]), 1e3, np.full(3, 4))
    assert_allclose(found[0], [1.8, 0, 0, 5, 0, 5], atol=1e-4)
    uniform = padded(np.ones((9, 9, 9)), TENSOR)
    found = laminate(uniform, axes, np.array([[3.2, 4, 5]]), 1, np.full(3, 2))
    assert_allclose(found[0], TENSOR[UPPER], atol=1e-6)


def test_a_gradient_is_recovered_through_any_tissue():
    """Loads sigma grad u have the answer u, however sigma varies."""
    scalars = np.random.default_rng(0).choice([0.14, 0.33, 1.79], (31, 26, 29))
    scalars[:9, :7] = scalars[:, 12:15, 10:14] = 0
    sigma = padded(scalars, TENSOR)
    matrix, x, steps = answer(sigma, lambda rr: [1.0, -2.0, 0.5])
    nodes = np.argwhere(sigma[..., 0] > 0)
    left = x[matrix.numbers(nodes), 0] - nodes @ [1.0, -2.0, 0.5]
    assert np.ptp(left) < 0.01 and steps < 12


def test_the_boxes_converge_with_the_square_of_the_voxel():
    errors, points = [], np.random.default_rng(0).uniform(0.3, 0.7, (50, 3))

    values, vectors = np.linalg.eigh(TENSOR)
    wave = vectors / np.sqrt(values) @ [1, 0.6j, 0.8j]  # wave . TENSOR wave = 0

    def field(rr):
        return (np.exp(rr @ wave)[:, None] * wave).real

    for n in (10, 20):
        sigma = padded(np.ones((n, n, n)), TENSOR)
        matrix, x, _ = answer(sigma, lambda rr, n=n: field((rr - 3) / n))
        found = Boxes.around(sigma, 3 + n * points).gradients(matrix.nodes, x)[..., 0]
        errors.append(np.linalg.norm(found - field(points), axis=1).mean())
    assert 1.7 < np.log2(errors[0] / errors[1]) < 2.5


def test_a_box_leaves_uniform_tissue_alone_and_softens_a_corner():
    scalars, point = np.full((12, 12, 12), 1.79), np.array([[9.5, 9.5, 9.5]])
    uniform = Boxes.around(padded(scalars, TENSOR), point + 0.3).uniform_response()
    assert_allclose(uniform[0], np.eye(3), atol=1e-5)
    # In a cube of poor conductor the field is stronger than whole voxels make it.
    scalars[6, 6, 6] = 0.14
    response = Boxes.around(padded(scalars), point).uniform_response()[0]
    assert_allclose(response, response[0, 0] * np.eye(3), atol=1e-3)
    assert 1.03 < response[0, 0] < 1.5


def test_the_number_of_threads_changes_nothing():
    sigma = padded(np.random.default_rng(0).choice([0.14, 1.79], (40, 20, 20)))
    found = []
    for n_jobs in (1, 2):
        with use_threads(n_jobs):
            found.append(answer(sigma, np.sin)[1].copy())
    assert_array_equal(*found)
