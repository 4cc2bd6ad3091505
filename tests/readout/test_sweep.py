"""Sweeps against solved heads, and dipoles whose skull is uncertain."""

import inspect
import json

import h5py
import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    ball_points,
    eeg_info,
    error,
    source_space,
    sphere_model,
    white_noise,
)
from helmets import helmet
from labelled import FIVE_RADII, implanted_info, tissue_sphere
from numpy.testing import assert_allclose, assert_equal
from scipy.sparse import csr_array

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit
from mne_anisbem._readout.sweep.interpolation import first_values, weights, worst_error

INFO, SRC = eeg_info(0.1 * ELECTRODES), source_space(ball_points(60, 0.07))


@pytest.fixture(scope="module")
def model():
    return sphere_model(2)


@pytest.fixture(scope="module")
def sweep(model):
    return ab.make_aniso_forward_sweep(INFO, None, SRC, model)


def errors(sweep, value, info, src, model, **options):
    """Return the median error of a sweep beside a solve, for each type of channel."""
    other = model.with_conductivity({sweep.tissue: value})
    solved = ab.make_aniso_forward_solution(info, None, src, other, **options)
    types = np.array(solved["info"].get_channel_types(solved["sol"]["row_names"]))
    a, b = sweep.at(value)["sol"]["data"], solved["sol"]["data"]
    return [np.median(error(a[types == t], b[types == t])) for t in np.unique(types)]


@pytest.mark.parametrize("value", [0.002, 0.008, 0.04])
def test_a_gain_has_about_the_error_that_the_sweep_states(sweep, model, value):
    assert max(errors(sweep, value, INFO, SRC, model)) < 1.2 * sweep.error < 0.005


def test_the_error_is_estimated_well_for_an_exact_sphere():
    def exact(values):
        layers = ([0.33, value, 0.45] for value in values)
        points = ball_points(30, 0.08)
        gains = [ab.analytic.sphere_gain(ELECTRODES, points, RADII, s) for s in layers]
        gains = np.reshape(gains, (len(values), len(ELECTRODES), -1, 3))
        return gains.swapaxes(1, 2).reshape(len(values), len(points), -1)

    for limits in (0.004, 0.012), (0.002, 0.04), (0.001, 0.2):
        solved, trials = first_values(limits), np.geomspace(*limits, 9)
        found = np.tensordot(weights(trials, solved, limits), exact(solved), 1)
        off, size = np.linalg.norm([found - exact(trials), found], axis=3)
        worst = np.median(off / size, axis=1).max()
        assert 0.8 < worst_error([exact(solved)], solved, limits)[0] / worst < 3


def test_it_takes_all_that_a_forward_solution_takes():
    sweep, single = ab.make_aniso_forward_sweep, ab.make_aniso_forward_solution
    arguments = dict(inspect.signature(sweep).parameters)
    del arguments["tissue"], arguments["limits"]
    assert arguments == dict(inspect.signature(single).parameters)


def test_wide_limits_get_more_values(model):
    wide = ab.make_aniso_forward_sweep(INFO, None, SRC, model, limits=(0.0005, 0.3))
    assert len(wide.values) > len(first_values(wide.limits))
    assert max(errors(wide, 0.001, INFO, SRC, model)) < 0.005


def test_a_solution_sets_the_formulation(model):
    bem = ab.make_aniso_bem_solution(model, formulation="symmetric")
    sweep = ab.make_aniso_forward_sweep(INFO, None, SRC, bem)
    value = sweep.values[-1]
    assert max(errors(sweep, value, INFO, SRC, model, formulation="symmetric")) < 1e-4
    assert max(errors(sweep, value, INFO, SRC, model)) > 1e-3


def test_other_tissues_and_tags(model):
    rr, tets, shell = ball_mesh(1, RADII)
    tags = dict(enumerate(SIGMA, 1))
    mesh = ab.AnisoBEMModel.from_tetrahedra(rr, tets, tags, tags=shell + 1)
    src = source_space(ball_points(10, 0.04))
    for head, tissue in (model, "scalp"), (model, "brain"), (mesh, 3):
        options = dict(tissue=tissue, limits=(0.2, 0.6))
        sweep = ab.make_aniso_forward_sweep(INFO, None, src, head, **options)
        assert max(errors(sweep, 0.27, INFO, src, head)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, formulation",
    [("eeg", "symmetric"), ("meg", "condensed"), ("ieeg", "condensed")],
)
def test_the_voxels_are_shared_at_no_loss(kind, formulation):
    radii = FIVE_RADII / 2.5
    model = tissue_sphere(radii, 2, voxel=1.3, spacing=8)
    electrodes, contacts = radii[-1] * ELECTRODES[::2], ball_points(4, 0.02)
    info = dict(
        eeg=eeg_info(electrodes),
        meg=helmet([3024] * 8, radius=0.055),
        ieeg=implanted_info(electrodes[::3], contacts),
    )[kind]
    src = source_space(0.0302 * ELECTRODES[1::4])
    options = dict(ieeg=True, formulation=formulation)
    sweep = ab.make_aniso_forward_sweep(info, None, src, model, **options)
    assert max(errors(sweep, 0.003, info, src, model, **options)) < 0.005


def test_each_forward_is_new_and_says_its_value(sweep, tmp_path):
    fwd = sweep.at(0.01)
    assert fwd["info"]["command_line"].endswith("skull at 0.01 S/m, assumed")
    mne.write_forward_solution(tmp_path / "a-fwd.fif", fwd)
    read = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    mne.convert_forward_solution(fwd, force_fixed=True, copy=False)
    fwd["src"][0]["rr"][:] = 0
    assert_allclose(sweep.at(0.01)["sol"]["data"], read["sol"]["data"], rtol=1e-6)
    assert_allclose(sweep.at(0.01)["src"][0]["rr"], SRC[0]["rr"])


@pytest.mark.parametrize("value", [0.0019, 0.041, np.nan, 10])
def test_a_value_outside_the_limits_is_refused(sweep, value):
    with pytest.raises(ValueError, match="outside this sweep's limits|finite"):
        sweep.at(value)


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(limits=(0.04, 0.002)), "in that order"),
        (dict(limits=0.01), "lowest and the highest"),
        (dict(limits=(0, 0.01)), "above 0"),
        (dict(tissue="scalp"), "are bone's"),
        (dict(tissue="bone"), "keys are among"),
        (dict(tissue=["skull"]), "one name"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ab.make_aniso_forward_sweep(INFO, None, SRC, model, **options)


def test_a_sweep_is_stored_whole(model, tmp_path):
    src = SRC.copy()  # with what cortical and volume spaces have besides
    src[0].update(dist=csr_array(np.eye(60)), pinfo=[np.arange(2), np.arange(0)])
    info = helmet([3024, 3012] * 2)
    sweep = ab.make_aniso_forward_sweep(info, None, src, model, limits=(0.01, 0.02))
    sweep.save(fname := tmp_path / "a-sweep.h5")
    read = ab.read_forward_sweep(fname)
    assert repr(read) == repr(sweep) and read.limits == sweep.limits
    a, b = read.at(0.015), sweep.at(0.015)
    assert_equal(a["sol"], b["sol"])
    assert (a["src"][0].pop("dist") != b["src"][0].pop("dist")).nnz == 0
    assert_equal(a["src"][0], b["src"][0])
    assert_equal(dict(a["info"]), dict(b["info"]))
    assert all(type(a[key]) is type(b[key]) for key in ("info", "src", "mri_head_t"))

    with pytest.raises(FileExistsError):
        sweep.save(fname)
    with pytest.raises(ValueError, match="Read it with read_forward_sweep"):
        ab.read_aniso_bem(fname)
    with h5py.File(fname, "r+") as file:
        assert "forward" in dict(json.loads(file["sweep/record"][()].tobytes())["dict"])
        file["sweep/gains"][0, 0, 0] = 1
    with pytest.raises(ValueError, match="damaged"):
        ab.read_forward_sweep(fname)


def test_an_estimate_is_followed(sweep):
    rr = SRC[0]["rr"]

    def invert(fwd):
        value = float(fwd["info"]["command_line"].split()[-3])
        data = np.zeros((len(rr), 2))
        data[[3, 4] if value < 0.02 else [7, 4], 1] = -2 / value, 1.5 / value
        return mne.VolSourceEstimate(data, [np.arange(len(rr))], 0, 0.1)

    path = sweep.follow(invert, (0.002, 0.032))
    assert_allclose(path.amplitude[:, 1], 2 / path.values, rtol=1e-5)
    assert_allclose(path.distance[:, 1], [0, 0, 0, 0, np.linalg.norm(rr[7] - rr[3])])
    assert_allclose(path.extent[0, 1], np.linalg.norm(rr[4] - rr[3]) / np.sqrt(2))
    assert "at 0.1 s" in repr(path) and "x 0.25 to 4.00" in repr(path)
    assert len(path.plot(show=False).axes) == 3
    plt.close("all")
    with pytest.raises(TypeError, match="must return a source estimate"):
        sweep.follow(lambda fwd: None)


@pytest.mark.slow
def test_the_limits_of_a_dipole_include_the_skull(model):
    pos, rng = ball_points(18, 0.062, seed=1), np.random.default_rng(0)
    moments, skulls = 1e-7 * unit(rng.normal(size=(18, 3))), [0.004, 0.007, 0.02]
    sweep = ab.make_aniso_forward_sweep(INFO, None, source_space(pos), model)
    gains = [sweep.at(v)["sol"]["data"].reshape(40, -1, 3) for v in skulls]
    maps = np.transpose([gains[k % 3][:, k] @ moments[k] for k in range(18)])
    cov = mne.make_ad_hoc_cov(INFO, dict(eeg=5e-8))
    evoked = mne.EvokedArray(maps + white_noise(cov, maps.shape), INFO)
    evoked.set_eeg_reference(projection=True)
    assumed = model.with_conductivity(dict(skull=0.01))
    arguments = evoked, cov, assumed, mne.Transform("head", "mri")
    plain = ab.fit_aniso_dipole(*arguments)[0]
    dipole = ab.fit_aniso_dipole(*arguments, skull=(0.004, 0.02))[0]
    assert_allclose(dipole.pos, plain.pos, atol=1e-4)

    along = dipole.ori
    outwards = unit(dipole.pos - along * (along * dipole.pos).sum(1, keepdims=True))
    axes = np.stack([along, np.cross(outwards, along), outwards], 1)
    off = abs(axes @ (pos - dipole.pos)[:, :, None])[:, :, 0]
    narrow, wide = (
        np.transpose([each.conf[name] for name in ("long", "trans", "depth")])
        for each in (plain, dipole)
    )
    assert (off <= narrow).all(1).mean() < 0.3
    assert (off <= wide).all(1).mean() >= 0.85
    assert np.median(wide[::3, 2] / off[::3, 2]) < 1.5  # as the far end needs
    assert (abs(dipole.amplitude - 1e-7) <= dipole.conf["qlong"]).mean() >= 0.85

    path = dipole.skull_path
    assert_allclose(path.values[[0, -1]], [0.004, 0.02])
    assert_allclose(path.pos[0, ::3], pos[::3], atol=2e-3)
    assert_allclose(path.pos[-1, 2::3], pos[2::3], atol=2e-3)
    held = ab.fit_aniso_dipole(*arguments, pos=pos[0], skull=(0.004, 0.006))[0]
    assert_allclose(held.skull_path.amplitude[0, 0], 1e-7, rtol=0.03)
    assert_allclose(held.skull_path.reference, np.sqrt(0.004 * 0.006))
