"""The blocks of surface domains and finite elements, against identities."""

import re

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._core.bem import boundary_operators, triangle_integrals
from mne_anisbem._core.bem import representation_formula as interior
from mne_anisbem._core.bem.surface_domains import Domains
from mne_anisbem._core.bem.triangle_integrals import SIZE
from mne_anisbem._core.fem import quadratic_elements as cells
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._core.mesh.measures import FACES, enclosed_volume

SIGMA = np.array([[0.5, 0.1, -0.15], [0.1, 0.3, 0.05], [-0.15, 0.05, 0.2]])


def boundary_of(rr, tris, sigma=SIGMA, air=False):
    air = np.broadcast_to(air, len(tris))
    return Domains(rr, np.array([0, len(tris)]), tris, air, sigma[None]).boundary(0)


def small_block(boundary):
    """Assemble in double precision, with the currents first."""
    m = len(boundary.tris) - boundary.n_air
    n, currents = m + len(boundary.vertices), np.arange(-boundary.n_air, m).clip(-1)
    entries = np.zeros(n * n)
    boundary_operators.assemble_small(
        boundary.table,
        np.array([0, len(boundary.tris)]),
        np.c_[m + boundary.tris, currents],
        1 / boundary.table[:, SIZE, 0],
        np.array([boundary.c]),
        np.array([n]),
        entries,
    )
    return entries.reshape(n, n), m


def large_block(boundary):
    m = len(boundary.tris) - boundary.n_air
    block = np.zeros((m + len(boundary.vertices),) * 2, np.float32)
    boundary_operators.assemble_large(boundary, np.ones(m), block[:m], block[m:, m:])
    return np.triu(block) + np.triu(block, 1).T.astype(float), m


def condense(block, m):
    return block[m:, m:] - block[m:, :m] @ np.linalg.solve(block[:m, :m], block[:m, m:])


def test_one_tetrahedron_gives_the_linear_finite_element():
    rr = np.array([[0, 0, 0], [1, 0.1, 0], [0.2, 0.9, 0.1], [0.1, 0.3, 0.8]])
    boundary = boundary_of(rr, FACES)
    quadratic = np.empty((1, 100))
    cells.assemble_quadratic(rr[None, boundary.vertices], SIGMA[None, None], quadratic)
    linear = quadratic.reshape(10, 10)[:4, :4]
    assert_allclose(condense(*small_block(boundary)), linear, atol=2e-3 * linear.max())


def test_an_element_holds_the_energy_of_a_quadratic_potential():
    corners = np.r_[np.zeros((1, 3)), np.eye(3)]
    block = np.empty((1, 100))
    cells.assemble_quadratic(corners[None], np.eye(3)[None, None], block)
    u = np.zeros(10)
    u[4 + 3] = 1 / 4  # the edge between corners 1 and 2, so that u = x y
    assert_allclose(u @ block.reshape(10, 10) @ u, 2 / 60)  # the integral of x^2 + y^2


@pytest.mark.parametrize("assemble", [small_block, large_block])
def test_uniform_field_has_its_exact_energy(assemble):
    rr, tris = icosphere(2)
    rr = rr * [0.08, 0.06, 0.05] + 0.3
    boundary, field = boundary_of(rr, tris), np.array([1.0, -2.0, 0.5])
    block, m = assemble(boundary)
    assert_allclose(block[:, m:].sum(1), 0, atol=1e-6)
    u = (rr[boundary.vertices] - 0.3) @ field
    wanted = field @ SIGMA @ field * enclosed_volume(rr, tris)
    assert_allclose(u @ condense(block, m) @ u, wanted, rtol=3e-4)


def test_single_precision_and_point_rules_cost_little():
    rr, tris = icosphere(2)
    boundary = boundary_of(0.1 * rr, tris, air=rr[tris[:, 0], 2] > 0.3)
    fast, exact = condense(*large_block(boundary)), condense(*small_block(boundary))
    assert np.linalg.norm(fast - exact, 2) < 2e-4 * np.linalg.norm(exact, 2)


def test_representation_gives_a_uniform_field_back():
    rr, tris = icosphere(2)
    boundary, field = boundary_of(rr, tris), np.array([1.0, -2.0, 0.5])
    a, b, c = rr[tris[boundary.faces].T]
    currents = np.cross(b - a, c - a) / 2 @ SIGMA @ field
    inside = interior.DomainField(
        boundary, 7 + rr[boundary.vertices] @ field[:, None], currents[:, None]
    )
    points = ab.analytic.sphere_points(100) * np.linspace(0, 0.97, 100)[:, None]
    domains = Domains(rr, np.array([0, len(tris)]), tris, tris[:, 0] < 0, SIGMA[None])
    starts, faces, terms = interior.potential_terms(domains, np.zeros(100, int), points)
    values = np.c_[7 + rr[tris] @ field, currents[np.argsort(boundary.faces)]]
    found = np.add.reduceat((terms * values[faces]).sum(1), starts[:-1])
    assert_allclose(found, 7 + points @ field, atol=1e-5)
    assert_allclose(inside.gradients(points)[..., 0] - field, 0, atol=5e-4)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled code")
@pytest.mark.parametrize(
    ("loop", "signature"),
    [
        (boundary_operators.far_pairs, "(float32[::1], float32[:, ::1])"),
        (interior.far_sources, "(float32[::1], float32[:, ::1])"),
        (triangle_integrals.pair_in_vectors, "(float64[:, ::1], float64[:, ::1], b1)"),
    ],
)
def test_hot_loops_compile_to_vector_instructions(loop, signature):
    compile_anew = numba.jit(signature, **loop.targetoptions)  # not from the cache
    fresh = compile_anew(loop.py_func)
    code = fresh.inspect_llvm(fresh.signatures[0])
    assert re.search(r"call [a-z ]*<(vscale x )?\d+ x float> @llvm\.sqrt", code)
    assert "x double>" not in code or "float64" in signature
