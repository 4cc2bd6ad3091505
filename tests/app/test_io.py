"""Storing models and solutions."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import joblib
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
    interfaces_of,
    sphere_error,
    sphere_model,
    twisted_tensors,
)
from numpy.testing import assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.icosphere import icosphere

POINTS = ball_points(10, 0.04)
STORED = Path(__file__).parents[1] / "data"


def repaired():
    surfs = ab.analytic.sphere_surfaces(RADII, SIGMA, 2)
    surfs[0]["tris"] = surfs[0]["tris"][:, ::-1]
    with pytest.warns(RuntimeWarning, match="inwards"):
        return ab.AnisoBEMModel.from_surfaces(surfs, skull_anisotropy=10)


MODELS = {
    "layers": repaired,
    "tensors": lambda: sphere_model(
        2, tensors=twisted_tensors(0.33, voxel=0.01), spacing=20
    ),
    "tetrahedra": lambda: ab.AnisoBEMModel.from_tetrahedra(
        *ball_mesh(2, RADII)[:2], SIGMA[ball_mesh(2, RADII)[2]]
    ),
    "interfaces": lambda: ab.AnisoBEMModel.from_interfaces(
        *interfaces_of_ball(), SIGMA
    ),
}


def interfaces_of_ball():
    rr, tets, shell = ball_mesh(2, RADII)
    return rr, *interfaces_of(rr, tets, shell)


@pytest.mark.parametrize("formulation", [None, "condensed", "symmetric"])
@pytest.mark.parametrize("kind", MODELS)
def test_what_is_stored_comes_back_whole(kind, formulation, tmp_path):
    model = MODELS[kind]()
    bem = (
        ab.make_aniso_bem_solution(model, formulation=formulation)
        if formulation
        else model
    )
    wanted = gain(bem, 0.1 * ELECTRODES, POINTS)
    ab.write_aniso_bem(tmp_path / "a-abem.h5", bem)
    for copy in (
        ab.read_aniso_bem(tmp_path / "a-abem.h5"),
        pickle.loads(pickle.dumps(bem)),
    ):
        assert type(copy) is type(bem) and repr(copy) == repr(bem)
        assert_array_equal(gain(copy, 0.1 * ELECTRODES, POINTS), wanted)
        other = getattr(copy, "model", copy)
        assert (other.settings, other.coverage) == (model.settings, model.coverage)
        np.testing.assert_equal(other.repairs, model.repairs)
        for name in ("values", "layers", "frame", "meg_only", "tensor_kind"):
            np.testing.assert_equal(
                getattr(other._head, name), getattr(model._head, name)
            )


def test_a_solution_works_from_joblibs_read_only_memory_maps(tmp_path):
    solution = ab.make_aniso_bem_solution(sphere_model(3))
    wanted = gain(solution, 0.1 * ELECTRODES, POINTS)
    joblib.dump(solution, tmp_path / "dump")
    mapped = joblib.load(tmp_path / "dump", mmap_mode="r")
    assert_array_equal(gain(mapped, 0.1 * ELECTRODES, POINTS), wanted)


def test_the_first_format_still_opens():
    solution = ab.read_aniso_bem(STORED / "version1-abem.h5")
    assert solution.model.settings["skull_anisotropy"] == 10
    assert [repair.kind for repair in solution.model.repairs] == ["orientation"]
    electrodes = 0.1 * icosphere(0)[0]
    wanted = gain(sphere_model(0, skull_anisotropy=10), electrodes, POINTS)
    for bem in (solution, solution.model):
        assert error(gain(bem, electrodes, POINTS), wanted).max() < 0.01


@pytest.mark.parametrize("name", ["tensors", "condensed", "symmetric"])
def test_the_first_format_gives_the_gain_that_its_release_gave(name):
    known = np.load(STORED / "version1-gains.npz")
    bem = ab.read_aniso_bem(STORED / f"version1-{name}-abem.h5")  # solves nothing anew
    assert getattr(bem, "formulation", "tensors") == name
    assert getattr(bem, "model", bem).coverage["covered"] > 0
    found = gain(bem, known["electrodes"], known["sources"])
    assert error(found, known[name]).max() < 1e-4


def test_the_second_format_gives_the_gain_that_its_release_gave():
    known = np.load(STORED / "version2-gains.npz")
    solution = ab.read_aniso_bem(STORED / "version2-tissues-abem.h5")
    assert solution.model.settings["tissues"]["csf"] == 1.79
    found = gain(solution, known["electrodes"], known["sources"])
    assert error(found, known["tissues"]).max() < 1e-3


@pytest.fixture
def stored(tmp_path):
    ab.write_aniso_bem(
        tmp_path / "a-abem.h5", ab.make_aniso_bem_solution(sphere_model(2))
    )
    return tmp_path / "a-abem.h5"


def test_a_factor_with_other_unknowns_is_not_used(stored):
    with h5py.File(stored, "r+") as file:
        file["solution"].attrs["numbering"] = "other"
        file["solution/panels"][:] = 0
    with pytest.warns(RuntimeWarning, match="solving its model again"):
        solution = ab.read_aniso_bem(stored)
    assert sphere_error(solution, POINTS).max() < 0.05


def test_newer_damaged_and_foreign_files(stored, tmp_path):
    whole, other = stored.read_bytes(), tmp_path / "b-abem.h5"
    with h5py.File(stored, "r+") as file:
        inside = file["solution/panels"].id.get_chunk_info(0).byte_offset
        file.attrs["format_version"] = 7
    with pytest.raises(ValueError, match="format version 7.*Upgrade"):
        ab.read_aniso_bem(stored)
    flipped = bytearray(whole)
    flipped[inside + 100] ^= 1
    for content, message in (
        (whole[: len(whole) // 2], "truncated"),
        (flipped, "damaged"),
        (b"", "not written by"),
    ):
        other.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            ab.read_aniso_bem(other)
    h5py.File(other, "w").close()
    with pytest.raises(ValueError, match="not written by"):
        ab.read_aniso_bem(other)


def contents(solution):
    model, solver = solution.model, solution._factored.solver
    arrays = model._head.rr, model._head.tet_sigma, solver.panels, solver.small.entries
    return (
        repr(solution),
        model.settings,
        solution.timings,
        [a.tobytes() for a in arrays],
    )


@pytest.mark.slow
def test_damage_anywhere_is_noticed_or_does_no_harm(tmp_path):
    path = tmp_path / "a-abem.h5"
    solution = ab.make_aniso_bem_solution(sphere_model(0, skull_anisotropy=10))
    ab.write_aniso_bem(path, solution)
    whole = path.read_bytes()
    digit = whole.index(b'"skull_anisotropy": 10') + 20
    with h5py.File(path) as file:
        chunk = file["model/head/tet_sigma"].id.get_chunk_info(0)
    damages = [(digit, b"2"), (chunk.byte_offset, bytes(chunk.size))]
    for at in range(3, len(whole), len(whole) // 40):
        damages += [(at, bytes([whole[at] ^ 4])), (at, bytes(512))]
    noticed = []
    for at, new in damages:
        path.write_bytes(whole[:at] + new + whole[at + len(new) :])
        try:
            assert contents(ab.read_aniso_bem(path)) == contents(solution)
        except ValueError as error:
            assert "damaged" in str(error) or "not written by" in str(error)
            noticed.append((at, new))
    assert noticed[:2] == damages[:2]


def test_a_failure_to_solve_again_is_not_blamed_on_the_file(stored, monkeypatch):
    def fail(*args):
        raise ArithmeticError

    with h5py.File(stored, "r+") as file:
        file["solution"].attrs["numbering"] = "other"
    monkeypatch.setattr("mne_anisbem._fields.factoring.assemble", fail)
    with pytest.warns(RuntimeWarning), pytest.raises(RuntimeError, match="precision"):
        ab.read_aniso_bem(stored)


def test_a_full_disk_is_an_oserror_and_leaves_the_earlier_file(stored):
    pytest.importorskip("resource")
    before = stored.read_bytes()
    script = """if True:
        import resource, sys, mne_anisbem as ab
        bem = ab.read_aniso_bem(sys.argv[1])
        for limit in 0, 1000, 100_000, int(sys.argv[2]) - 10:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            try:
                ab.write_aniso_bem(sys.argv[1], bem, overwrite=True)
            except OSError:
                continue
            sys.exit(f"wrote it within {limit} bytes")
    """
    command = [sys.executable, "-c", script, stored, str(len(before))]
    done = subprocess.run(command, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert stored.read_bytes() == before and os.listdir(stored.parent) == [stored.name]


def test_nothing_is_overwritten_unasked(stored):
    before = stored.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ab.write_aniso_bem(stored, sphere_model(1))
    assert stored.read_bytes() == before
    ab.write_aniso_bem(stored, sphere_model(1), overwrite=True)
    assert isinstance(ab.read_aniso_bem(stored), ab.AnisoBEMModel)
    assert os.listdir(stored.parent) == [stored.name]


def test_a_write_killed_halfway_leaves_the_earlier_file(stored):
    before = stored.read_bytes()
    script = (
        "import os, sys, mne_anisbem as ab, mne_anisbem._app.storage.hdf5 as h5\n"
        "h5.write_factor = lambda group, _: (group.file.flush(), os._exit(9))\n"
        "ab.write_aniso_bem(sys.argv[1], ab.read_aniso_bem(sys.argv[1]), "
        "overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", script, stored]).returncode == 9
    assert len(os.listdir(stored.parent)) == 2  # it had begun
    assert stored.read_bytes() == before


@pytest.mark.parametrize("fname", ["version1-symmetric", "version3-whole"])
def test_any_array_that_is_cut_short_is_found_on_reading(fname, tmp_path):
    path, names = tmp_path / "a-abem.h5", []
    shutil.copy(STORED / f"{fname}-abem.h5", path)
    with h5py.File(path, "r") as file:
        file.visititems(
            lambda name, item: names.extend([name] * bool(getattr(item, "size", 0)))
        )
    # Fewer of these still agree with the rest.
    free = ("repairs", "source_surface/tris", "materials/scalp/codes")
    names = [name for name in names if not any(word in name for word in free)]
    assert len(names) > 15
    for name in names:
        with h5py.File(path, "r+") as file:
            file.move(name, "kept")
            file[name] = file["kept"][:-1]
        with pytest.raises(ValueError, match="damaged"):
            ab.read_aniso_bem(path)
            pytest.fail(name)
        with h5py.File(path, "r+") as file:
            del file[name]
            file.move("kept", name)


def test_the_third_format_keeps_its_materials():
    known = np.load(STORED / "version3-gains.npz")
    model = ab.read_aniso_bem(STORED / "version3-whole-abem.h5")
    changed = model.with_conductivity(dict(white=0.2, skull=0.02, cyst=1.0))
    for bem, name in ((model, "stored"), (changed, "changed")):
        found = gain(bem, known["electrodes"], known["sources"])
        assert error(found, known[name]).max() < 3e-3


def test_the_fourth_format_gives_the_gain_that_it_was_stored_with():
    known = np.load(STORED / "version4-gains.npz")
    solution = ab.read_aniso_bem(STORED / "version4-abem.h5")
    found = gain(solution, known["electrodes"], known["sources"])
    assert error(found, known["stored"]).max() < 1e-4
