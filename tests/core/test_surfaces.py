"""Flawed surfaces are repaired so that TetGen takes them, or are refused."""

import re
import warnings
from itertools import combinations, product
from pathlib import Path

import mne
import numpy as np
import pytest
import tetgen
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from mne_anisbem._core.mesh.crossings import find_crossings
from mne_anisbem._core.mesh.icosphere import coarsen, icosphere
from mne_anisbem._core.mesh.measures import (
    Surface,
    enclosed_volume,
    signed_volumes,
    unit,
)
from mne_anisbem._core.mesh.search import TriangleSearch
from mne_anisbem._core.mesh.surface_checks import check_surface
from mne_anisbem._core.mesh.surface_repair import repair_layers
from mne_anisbem._formats.mne_dicts.subject_surfaces import read_surfaces

NAMES = "inner skull", "outer skull", "scalp"
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


@pytest.fixture(autouse=True)
def scratch_directory(tmp_path, monkeypatch):
    """Keep the files that TetGen drops on failure out of the checkout."""
    monkeypatch.chdir(tmp_path)


def spheres(radii=(0.08, 0.086, 0.092), ico=3):
    rr, tris = icosphere(ico)
    return [Surface(n, r * rr, tris) for n, r in zip(NAMES, radii, strict=False)]


def assert_meshable(surfaces):
    """Check that TetGen fills each layer with exactly its volume."""
    first = np.cumsum([0] + [len(s.rr) for s in surfaces])
    tris = np.vstack([s.tris + n for s, n in zip(surfaces, first, strict=False)])
    mesher = tetgen.TetGen(np.vstack([s.rr for s in surfaces]), tris.astype(np.int32))
    rr, tets, region, *_ = mesher.tetrahedralize(
        plc=True, nobisect=True, quality=False, regionattrib=True, quiet=True
    )
    region = np.unique(region.ravel(), return_inverse=True)[1]
    found = np.bincount(region, np.abs(signed_volumes(rr, tets)))
    layers = np.diff([0] + [enclosed_volume(s.rr, s.tris) for s in surfaces])
    assert_allclose(np.sort(found), np.sort(layers), rtol=1e-9)


def repaired(surfaces):
    """Repair, and check that warnings and records tell exactly what changed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fixed, repairs = repair_layers(surfaces)
    assert [str(w.message) for w in caught] == [r.message for r in repairs]
    for old, new in zip(surfaces, fixed, strict=True):
        mended = [r for r in repairs if r.surface == old.name]
        moves = np.linalg.norm(new.rr - old.rr, axis=1)
        assert bool(mended) == moves.any()
        if len(mended) == 1:
            assert_array_equal(mended[0].points, old.rr[moves > 0])
            assert mended[0].largest_move == moves.max()
    assert_meshable(fixed)
    return fixed, repairs


def pushed(surfaces, which, past, depth, n=12):
    """Push a patch at the top of one surface through another."""
    rr, wall = surfaces[which].rr.copy(), surfaces[past]
    patch = np.argsort(np.linalg.norm(rr - rr[np.argmax(rr[:, 2])], axis=1))[:n]
    foot = TriangleSearch(wall.rr, wall.tris).closest(rr[patch]).point
    rr[patch] = foot + depth * unit(foot - rr[patch])
    return [s._replace(rr=rr) if k == which else s for k, s in enumerate(surfaces)]


def place_in(message):
    return np.array(re.search(r"\(([-\d., ]+)\) mm", message)[1].split(","), float)


def test_crossings_match_a_direct_search():
    rng = np.random.default_rng(0)
    rr = rng.normal(size=(40, 3))
    tris = np.array([rng.choice(40, 3, replace=False) for _ in range(110)])

    def pierces(one, other):
        a, b, c = rr[other]
        for i, j in combinations(set(one) - set(other), 2):
            x = np.linalg.solve(np.c_[b - a, c - a, rr[i] - rr[j]], rr[i] - a)
            if x.min() > 0 and x[0] + x[1] < 1 and x[2] < 1:
                return True
        return False

    expected = [
        (i, j)
        for i, j in combinations(range(len(tris)), 2)
        if pierces(tris[i], tris[j]) or pierces(tris[j], tris[i])
    ]
    assert len(expected) > 1024  # more than there is room for at first
    assert_array_equal(find_crossings(rr, tris), expected)
    assert len(find_crossings(rr, tris, most=5)) == 5


@pytest.mark.parametrize(
    "points, second, crosses",
    [
        ([(1, 1, 0)], (1, 3, 2), False),  # flat neighbours
        ([(0.2, 0.2, 0.001)], (1, 3, 2), True),  # folded
        ([(0.2, 0.2, 0.1)], (1, 3, 2), False),  # a sharp crease
        ([(2, 0, 0), (2, 1, 0)], (1, 3, 4), False),  # sides in line
        ([(2, 1, 0), (1, 2, 0)], (0, 3, 4), True),  # overlapping from a corner
        ([(0.2, 0.2, 1), (0.2, 0.2, -1)], (0, 3, 4), True),
        ([(0.6, 0.6, 0), (2, 0, 0), (0, 2, 0)], (3, 4, 5), False),
        ([(0.1, 0.1, 0), (0.3, 0.1, 0), (0.1, 0.3, 0)], (3, 4, 5), True),
        ([(0.2, 0.2, 1e-7), (0, 1, 1), (1, 0, 1)], (3, 4, 5), True),  # touching
        ([(0.2, 0.2, 1e-3), (0, 1, 1), (1, 0, 1)], (3, 4, 5), False),
        ([], (2, 1, 0), True),
    ],
)
def test_special_pairs(points, second, crosses):
    rr = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), *points], float)
    for moved, k in product((rr, 1e-3 * rr @ TURN + 5), range(3)):
        tris = np.array([np.roll([0, 1, 2], k), np.roll(second, -k)])
        assert len(find_crossings(moved, tris)) == crosses


@pytest.mark.parametrize("turn", [np.eye(3), TURN])
def test_nested_cubes_are_clean(turn):
    rr = np.array([p for p in product(range(-2, 3), repeat=3) if 2 in np.abs(p)], float)
    tris = ConvexHull(rr / np.linalg.norm(rr, axis=1)[:, None]).simplices
    with pytest.warns(RuntimeWarning, match="face inwards"):
        cube = check_surface(Surface("inner", rr @ turn, tris))[0]
    assert enclosed_volume(cube.rr, cube.tris) == pytest.approx(64)
    assert repaired([cube, Surface("outer", 1.01 * cube.rr, cube.tris)])[1] == []


@pytest.mark.parametrize("ico", [2, 3])
def test_thin_layers_are_left_alone(ico):
    assert repaired(spheres((0.078, 0.08, 0.0801), ico))[1] == []


@pytest.mark.parametrize("share", [0.1, 0.6, 1.0])
def test_orientation_is_fixed(share):
    name, rr, tris = spheres()[0]
    turned = np.random.default_rng(0).random((len(tris), 1)) < share
    flawed = Surface(name, rr, np.where(turned, tris[:, ::-1], tris).astype(">i4"))
    with pytest.warns(RuntimeWarning, match=f"{turned.sum()} of the 1280 .* inwards"):
        fixed, (repair,) = check_surface(flawed)
    assert_array_equal(fixed.tris, tris, strict=True)
    assert (repair.kind, len(repair.points)) == ("orientation", turned.sum())
    with pytest.raises(ValueError, match="inwards, the first at .* on_defects"):
        check_surface(flawed, "raise")


def test_unused_vertices_are_dropped():
    name, rr, tris = spheres()[0]
    with pytest.warns(RuntimeWarning, match="uses 1 of its vertices"):
        fixed, (repair,) = check_surface(
            Surface(name, np.r_[[[1, 2, 3]], rr], tris + 1)
        )
    assert_array_equal(fixed.rr, rr)
    assert_array_equal(fixed.tris, tris)
    assert_array_equal(repair.points, [[1, 2, 3]])


def test_broken_surfaces_are_refused():
    name, rr, tris = spheres(ico=2)[0]
    n, (a, b, c) = len(rr), tris[7]
    two = np.r_[rr, 2 * rr[0] - rr]
    digits = "012 023 034 045 051 124 235 341 452 513"  # the projective plane
    for message, points, triangles in [
        ("shape", rr[:, :2], tris),
        ("shape", rr, tris[:0]),
        ("NaN", np.where(rr == rr[3, 0], np.nan, rr), tris),
        ("from 0 to 161", rr, tris + 1),
        ("whole", rr, tris * 0.9),
        ("without area", rr, np.r_[tris, [[a, a, b]]]),
        ("more than once", rr, np.r_[tris, [[b, a, c]]]),
        ("more than two", rr, np.r_[tris, [[a, b, 11]]]),
        ("two sheets", two, np.r_[tris, np.where(tris, tris + n, 0)]),
        ("2 separate pieces", two, np.r_[tris, tris + n]),
        ("one-sided", rr, [list(map(int, word)) for word in digits.split()]),
        ("flat", rr @ TURN * [1, 1, 0], tris),
    ]:
        with pytest.raises(ValueError, match=message) as error:
            check_surface(Surface(name, points, triangles))
        assert name in str(error.value)
    with pytest.raises(ValueError, match="inner skull has a hole") as error:
        check_surface(Surface(name, rr, np.delete(tris, 7, axis=0)))
    assert np.linalg.norm(place_in(str(error.value)) - 1e3 * rr[tris[7]].mean(0)) < 10


def test_unreadable_files(tmp_path):
    _, rr, tris = spheres()[0]
    path = tmp_path / "bem" / "inner_skull.surf"
    path.parent.mkdir()
    mne.write_surface(path, 1000 * rr, tris, create_stamp="x")
    assert_allclose(read_surfaces(tmp_path, 1)[0].rr, rr, atol=1e-8)
    with pytest.raises(FileNotFoundError, match="outer skull, .* is missing"):
        read_surfaces(tmp_path, 3)
    whole, huge = path.read_bytes(), b"\x7f\xff\xff\xff"
    for content in (
        *(whole[:n] for n in (0, 2, 3, 8, 100, -5)),
        b"solid head\n" * 9,
        whole[:6] + huge + whole[10:],
        b"\xff\xff\xff" + whole[3:],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="cut short or is not a FreeSurfer"):
            read_surfaces(tmp_path, 1)


@pytest.mark.parametrize("height", [0, 1e-8, 1e-5])
@pytest.mark.parametrize("weights", [(0.5, 0.5, 0), (1, 0, 0), (0.4, 0.4, 0.2)])
def test_slivers_and_folds_come_out_meshable(weights, height):
    name, rr, tris = spheres(ico=4)[0]
    # Vertex tris[0, 0] is laid on an edge, a corner or the face of its neighbour.
    target = np.dot(weights, rr[tris[2, [0, 2, 1]]])
    rr[tris[0, 0]] = target + height * unit(target)
    repairs = repaired([Surface(name, rr, tris)])[1]
    harmless = weights == (1, 0, 0) and height > 1e-6  # only a short edge
    assert len(repairs) == (0 if harmless else 1)


@pytest.mark.parametrize("depth", [0, 0.001])
@pytest.mark.parametrize("which, past", [(0, 1), (1, 2), (1, 0), (2, 1)])
def test_layers_are_pulled_apart(which, past, depth):
    flawed, inner = pushed(spheres(), which, past, depth), min(which, past)
    fixed, (repair,) = repaired(flawed)
    assert (repair.surface, repair.kind) == (NAMES[inner], "layer crossing")
    assert len(repair.points) < 30 and repair.points[:, 2].min() > 0.07
    wall = TriangleSearch(*fixed[inner + 1][1:])
    assert wall.closest(fixed[inner].rr).distance.min() > 3e-4
    with pytest.raises(ValueError, match="(cross|touch).* mm.*on_defects"):
        repair_layers(flawed, "raise")


def test_a_crossing_without_a_stray_vertex():
    inner, outer = spheres((0.075, 0.08))[0], spheres((0.075, 0.08), ico=4)[1]
    outer.rr[-1] *= 0.073 / 0.08  # a spike into the middle of a triangle
    assert TriangleSearch(outer.rr, outer.tris).winding(inner.rr).all()
    assert len(repaired([inner, outer])[1]) == 1


def test_a_repair_carries_on_through_thin_layers():
    flawed = pushed(spheres((0.085, 0.0855, 0.092)), 2, 1, 0.0002)
    assert [r.surface for r in repaired(flawed)[1]] == ["outer skull", "inner skull"]


def test_gross_faults_are_refused():
    with pytest.raises(ValueError, match=r"1\d\.\d\d mm deep at .* beyond") as error:
        repair_layers(pushed(spheres(), 0, 1, 0.012, n=1))
    assert_allclose(place_in(str(error.value)), [0, 0, 98], atol=2)
    inner, outer, _ = spheres()
    scrambled = np.random.default_rng(0).permutation(inner.rr)
    for message, surfaces in [
        ("outer skull lies outside the inner skull.*order", [outer, inner]),
        ("lies outside", [inner._replace(rr=inner.rr + 1), outer]),
        ("touch .* 10% of the vertices", [inner._replace(rr=outer.rr), outer]),
        ("10% of the vertices", [inner._replace(rr=inner.rr + [0, 0, 0.009]), outer]),
        ("crosses itself .* beyond repair", [inner._replace(rr=scrambled)]),
        ("inside out", [inner._replace(rr=-inner.rr)]),
    ]:
        with pytest.raises(ValueError, match=message):
            repair_layers(surfaces)
    with pytest.raises(ValueError, match="on_defects must be one of"):
        repair_layers([inner], "ignore")


def fsaverage():
    path = Path(mne.__file__).parent / "data/fsaverage/fsaverage-inner_skull-bem.fif"
    (surf,) = mne.read_bem_surfaces(path)
    return check_surface(Surface("inner skull", surf["rr"], surf["tris"]))[0]


def test_fsaverage_is_repaired():
    surface = coarsen(fsaverage(), 4)
    (repair,) = repaired([surface])[1]
    assert re.search(
        r"inner skull crosses itself in \d+ .* at most 0\.", repair.message
    )
    with pytest.raises(ValueError, match="crosses itself") as error:
        repair_layers([surface], "raise")
    offsets = 1e3 * repair.points - place_in(str(error.value))
    assert np.linalg.norm(offsets, axis=1).min() < 3


def test_repairs_ignore_order_pose_and_size():
    inner = coarsen(fsaverage(), 4)
    outer = Surface("outer skull", *spheres([0.113])[0][1:])
    fixed, repairs = repaired([inner, outer])
    assert [r.kind for r in repairs] == ["self-crossing", "layer crossing"]
    rng = np.random.default_rng(0)
    order = rng.permutation(len(inner.rr))
    tris = rng.permutation(np.argsort(order)[inner.tris])
    moved = [
        Surface(inner.name, 1000 * inner.rr[order] @ TURN + 50, tris),
        outer._replace(rr=1000 * outer.rr @ TURN + 50),
    ]
    assert_allclose(
        repaired(moved)[0][0].rr, 1000 * fixed[0].rr[order] @ TURN + 50, atol=1e-8
    )


@pytest.mark.parametrize(
    "subject, ico, n_repairs",
    [
        ("sample", 4, 0),
        ("sample_ecog", 3, 0),
        ("sample_ecog", 4, 1),
        ("sample_seeg", 3, 1),
        ("sample_seeg", 4, 1),
        ("sample_seeg", 5, 1),
    ],
)
def test_real_heads(data, subject, ico, n_repairs):
    surfaces = read_surfaces(data / "subjects" / subject, 3)
    repairs = repaired([coarsen(check_surface(s)[0], ico) for s in surfaces])[1]
    assert [r.surface for r in repairs] == ["inner skull"] * n_repairs
    assert all(r.largest_move < 0.004 for r in repairs)


@pytest.mark.parametrize("which", [0, 1])
def test_real_layers_are_pulled_apart(data, which):
    clean = read_surfaces(data / "subjects" / "sample", 3)
    (repair,) = repaired(pushed(clean, which, which + 1, 0.001))[1]
    assert (repair.surface, len(repair.points)) == (NAMES[which], 12)
    assert re.search(r"cross, 1\.0\d mm deep", repair.message)


def test_the_cure_for_pieces_and_seams_suits_the_case():
    name, rr, tris = spheres(ico=1)[0]
    both = np.r_[tris, tris + len(rr)]
    with pytest.raises(
        ValueError, match="50.0% of its area.*would lose part of the head"
    ):
        check_surface(Surface(name, np.r_[rr - [0.1, 0, 0], rr + [0.1, 0, 0]], both))
    with pytest.raises(ValueError, match="keep only the largest"):
        check_surface(Surface(name, np.r_[rr / 100, rr], both))
    soup = rr[tris].reshape(-1, 3)
    with pytest.raises(ValueError, match="has a hole.*merge the duplicate vertices"):
        check_surface(Surface(name, soup, np.arange(len(soup)).reshape(-1, 3)))
    points, merged = np.unique(soup, axis=0, return_inverse=True)
    assert check_surface(Surface(name, points, merged.reshape(-1, 3)))[1] == []
    with pytest.raises(ValueError, match="subtract 1"):
        check_surface(Surface(name, rr, tris + 1))
    with pytest.raises(ValueError, match="vertices are all there"):
        check_surface(Surface(name, rr[:-1], tris))
