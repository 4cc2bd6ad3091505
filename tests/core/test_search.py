"""Searches among triangles and tetrahedra, against shapes with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import Delaunay

from mne_anisbem._core.mesh import measures as mesh
from mne_anisbem._core.mesh.search import TetSearch, TriangleSearch


@pytest.fixture(scope="module")
def cube():
    rr = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    rr[:8] = np.mgrid[-1:2:2, -1:2:2, -1:2:2].reshape(3, -1).T
    tets = Delaunay(rr).simplices
    inverted = mesh.signed_volumes(rr, tets) < 0
    tets[inverted] = tets[inverted][:, [1, 0, 2, 3]]
    return rr, tets, tets[:, mesh.FACES][mesh.neighbours(tets) < 0]


def test_the_boundary_of_a_cube_encloses_its_elements(cube):
    rr, tets, tris = cube
    assert_allclose(mesh.signed_volumes(rr, tets).sum(), 8)
    assert_allclose(mesh.enclosed_volume(rr, tris), 8)


def test_closest_point_on_a_cube(cube):
    rr, _, tris = cube
    points = np.random.default_rng(1).uniform(-2, 2, (2000, 3))
    found = TriangleSearch(rr, tris).closest(points)
    outside = np.linalg.norm(points - points.clip(-1, 1), axis=1)
    assert_allclose(found.distance, np.maximum(outside, 1 - abs(points).max(1)))
    corners = rr[tris[found.triangle]]
    assert_allclose(np.einsum("pk,pkd->pd", found.weights, corners), found.point)


def test_winding_with_rays_through_edges_and_corners(cube):
    rr, _, tris = cube
    points = np.mgrid[-4:5, -4:5, -4:5].reshape(3, -1).T / 2
    points = points[abs(points).max(1) != 1]
    inside = abs(points).max(1) < 1
    assert_array_equal(TriangleSearch(rr, tris).winding(points), inside)
    assert_array_equal(-TriangleSearch(rr, tris[:, ::-1]).winding(points), inside)


def test_location_gives_back_the_point(cube):
    rr, tets, _ = cube
    points = np.r_[rr, np.random.default_rng(2).uniform(-1.2, 1.2, (2000, 3))]
    cell, weights = TetSearch(rr, tets).locate(points)
    inside = abs(points).max(1) <= 1
    assert_array_equal(cell >= 0, inside)
    again = np.einsum("pk,pkd->pd", weights, rr[tets[cell]])
    assert_allclose(again[inside], points[inside], atol=1e-9)
