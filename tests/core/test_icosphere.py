"""Icospheres, and coarsening by connectivity alone."""

from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from mne_anisbem._core.mesh.icosphere import coarsen, icosphere
from mne_anisbem._core.mesh.measures import Surface, area_vectors, enclosed_volume
from mne_anisbem.analytic import sphere_points


def as_set(rr, tris):
    """Describe triangles by their corners, keeping only the sense of rotation."""
    corners = [[tuple(point) for point in triangle] for triangle in rr[tris].tolist()]
    return {min(tuple(c[k:] + c[:k]) for k in range(3)) for c in corners}


def shuffled(rr, tris):
    rng = np.random.default_rng(0)
    order = rng.permutation(len(rr))
    turns = (rng.integers(3, size=(len(tris), 1)) + np.arange(3)) % 3
    tris = np.take_along_axis(np.argsort(order)[tris], turns, axis=1)
    return rr[order], rng.permutation(tris)


def test_icospheres_face_outwards_and_converge():
    missing = []
    for grade in range(5):
        rr, tris = icosphere(grade)
        assert (len(rr), len(tris)) == (10 * 4**grade + 2, 20 * 4**grade)
        assert_allclose(np.linalg.norm(rr, axis=1), 1, rtol=1e-15)
        assert np.all(np.sum(area_vectors(rr, tris) * rr[tris[:, 0]], axis=1) > 0)
        missing.append(4 * np.pi / 3 - enclosed_volume(rr, tris))
    assert missing[3] / missing[4] == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("grade", range(5))
def test_order_is_mnes(grade):
    path = Path(mne.__file__).parent / "data" / "icos.fif.gz"
    theirs = mne.read_bem_surfaces(path, s_id=9000 + grade, verbose="error")
    rr, tris = icosphere(grade)
    assert_array_equal(tris, theirs["tris"])
    assert_allclose(rr, theirs["rr"], atol=2e-4)


@pytest.mark.parametrize("grade", range(5))
def test_coarsen_in_any_order(grade):
    coarse = coarsen(Surface("scalp", *shuffled(*icosphere(4))), grade)
    assert len(coarse.rr) == 10 * 4**grade + 2
    assert as_set(coarse.rr, coarse.tris) == as_set(*icosphere(grade))


def test_coarsen_matches_mne(data):
    folder = data / "subjects"
    rr, tris = mne.read_surface(folder / "sample_seeg/bem/inner_skull.surf")
    (theirs,) = mne.make_bem_model("sample_seeg", 3, [0.3], folder, verbose="error")
    ours = coarsen(Surface("inner skull", rr / 1000, tris.astype(np.int64)), 3)
    assert as_set(ours.rr, ours.tris) == as_set(theirs["rr"], theirs["tris"])


@pytest.mark.parametrize("n", [162, 200])
def test_other_meshes_are_refused(n):
    rr = sphere_points(n)
    tris = ConvexHull(rr).simplices.astype(np.int64)
    inward = np.sum(area_vectors(rr, tris) * rr[tris[:, 0]], axis=1) < 0
    tris[inward] = tris[inward, ::-1]
    with pytest.raises(ValueError, match="scalp .* not a subdivided .* ico=None"):
        coarsen(Surface("scalp", rr, tris), 1)


def test_bad_grades_are_refused():
    surface = Surface("scalp", *icosphere(2))
    with pytest.raises(ValueError, match="finer than the file. Use ico=2"):
        coarsen(surface, 3)
    with pytest.raises(ValueError, match="at least 0"):
        coarsen(surface, -1)
    with pytest.raises(TypeError, match="whole number"):
        icosphere(2.5)
    with pytest.raises(ValueError, match="at most 8"):
        icosphere(5120)
