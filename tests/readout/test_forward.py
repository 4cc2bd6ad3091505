"""The Forward: what MNE gives apart from the gain, and fit for all that follows."""

import logging

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_points,
    eeg_info,
    error,
    gain,
    source_space,
    sphere_model,
    triplets,
    white_noise,
)
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.icosphere import icosphere

CENTRE = np.array([0.0, -0.02, 0.015])  # of the demo brain


@pytest.fixture(scope="module")
def spaces(demo_files, tmp_path_factory):
    """Make source spaces of each kind, all with points outside the skull."""
    root = tmp_path_factory.mktemp("cortex")
    (root / "demo/surf").mkdir(parents=True)
    rr, tris = icosphere(4)
    for name, side in (("lh", -35), ("rh", 35)):
        white = rr * [34, 70, 45] + 1e3 * CENTRE + [side, 0, 0]
        mne.write_surface(root / f"demo/surf/{name}.white", white, tris)
        mne.write_surface(root / f"demo/surf/{name}.sphere", 100 * rr, tris)
    surface = mne.setup_source_space(
        "demo", "oct3", subjects_dir=root, add_dist="patch"
    )
    volume = mne.setup_volume_source_space(
        "demo", 20.0, sphere=(*CENTRE, 0.09), subjects_dir=demo_files.subjects_dir
    )
    discrete = source_space(CENTRE + ball_points(50, 0.09))
    return dict(
        surface=surface, volume=volume, discrete=discrete, mixed=surface + volume
    )


def without_gain(fwd):
    fwd = fwd.copy()
    fwd["sol"]["data"][:] = fwd["_orig_sol"][:] = 0
    fwd["info"] = mne.Info({**fwd["info"], "command_line": ""})
    return fwd


@pytest.mark.filterwarnings("ignore:.*too close")
@pytest.mark.parametrize("meg", [False, True])
@pytest.mark.parametrize("kind", ["surface", "volume", "discrete", "mixed"])
@pytest.mark.slow
def test_all_but_the_gain_equals_mnes(pair, spaces, demo_files, kind, meg):
    info, src = ab.datasets.make_demo_info(meg=True), spaces[kind]
    info = mne.pick_info(info, np.arange(info["nchan"])[::-5])  # EEG before MEG
    info["bads"] = [info["ch_names"][1], info["ch_names"][-1]]
    before = src.copy()
    ours = ab.make_aniso_forward_solution(
        info, demo_files.trans, src, pair[0], meg, mindist=7.0
    )
    theirs = mne.make_forward_solution(
        info, demo_files.trans, src, pair[1], meg, mindist=7.0
    )
    assert ours["nsource"] < sum(s["nuse"] for s in src)
    if "kit_system_id" not in theirs["info"]:  # older versions of MNE drop it
        theirs["info"] = mne.Info({**theirs["info"], "kit_system_id": None})
    assert mne.utils.object_diff(without_gain(ours), without_gain(theirs)) == ""
    assert mne.utils.object_diff(list(src), list(before)) == ""
    assert not np.shares_memory(ours["sol"]["data"], ours["_orig_sol"])
    assert_array_equal(ours["sol"]["data"], ours["_orig_sol"])
    assert np.median(error(triplets(ours)[-13:], triplets(theirs)[-13:])) < 0.02


def test_every_form_of_input(demo_solution, demo_files, demo_src, tmp_path):
    info, trans = ab.datasets.make_demo_info(), mne.read_trans(demo_files.trans)
    wanted = ab.make_aniso_forward_solution(info, trans, demo_src, demo_solution)
    mne.io.write_info(tmp_path / "a-info.fif", info)
    mne.write_source_spaces(tmp_path / "a-src.fif", demo_src)
    ab.write_aniso_bem(tmp_path / "a-abem.h5", demo_solution)
    np.savetxt(tmp_path / "trans.txt", trans["trans"])
    for arguments in (
        (
            tmp_path / "a-info.fif",
            tmp_path / "trans.txt",
            tmp_path / "a-src.fif",
            str(tmp_path / "a-abem.h5"),
        ),
        (
            info.get_montage(),
            mne.transforms.invert_transform(trans),
            wanted["src"],
            demo_solution.model,
        ),
    ):
        fwd = ab.make_aniso_forward_solution(*arguments)
        assert fwd.ch_names == info["ch_names"]
        assert error(triplets(fwd), triplets(wanted), reference=False).max() < 1e-4


def test_a_reference_electrode_is_subtracted():
    solution = ab.make_aniso_bem_solution(sphere_model(2))
    src = source_space(ball_points(5, 0.06))
    info = eeg_info(0.1 * ELECTRODES)
    plain = triplets(ab.make_aniso_forward_solution(info, None, src, solution))
    info["chs"][3]["loc"][3:6] = info["chs"][20]["loc"][:3]
    info["chs"][4]["loc"][3:6] = np.nan
    found = triplets(ab.make_aniso_forward_solution(info, None, src, solution))
    plain[3] -= plain[20]
    assert_allclose(found, plain, atol=1e-5 * plain.max())


def test_without_a_reference_the_scalp_averages_zero():
    points = ball_points(5, 0.06)
    wanted = ab.analytic.sphere_gain(ELECTRODES[:3], points, RADII, SIGMA)
    assert (
        error(gain(sphere_model(3), 0.1 * ELECTRODES[:3], points), wanted, False).max()
        < 0.02
    )


@pytest.mark.slow
def test_a_simulated_source_is_found_where_it_was_put(
    demo_solution, demo_files, demo_src, tmp_path
):
    info = ab.datasets.make_demo_info()
    src = source_space(demo_src[0]["rr"][demo_src[0]["vertno"]])  # with orientations
    made = ab.make_aniso_forward_solution(info, demo_files.trans, src, demo_solution)
    mne.write_forward_solution(tmp_path / "a-fwd.fif", made)
    fwd = mne.convert_forward_solution(
        mne.read_forward_solution(tmp_path / "a-fwd.fif")
    )
    assert_allclose(fwd["sol"]["data"], made["sol"]["data"], rtol=1e-6)
    source = np.linalg.norm(fwd["source_rr"] - [0.04, 0.01, 0.08], axis=1).argmin()
    wave = 9e-8 * np.sin(np.arange(1000) / 10)
    vertices = [fwd["src"][0]["vertno"][[source]]]
    stc = mne.VolSourceEstimate(wave[None], vertices, 0, 1 / info["sfreq"])
    raw = mne.simulation.simulate_raw(info, stc, forward=fwd)
    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    assert_allclose(
        mne.apply_forward(fixed, stc, info).data, raw.get_data(), atol=1e-10
    )
    cov = mne.make_ad_hoc_cov(info)
    raw.set_eeg_reference(projection=True)
    raw.apply_function(lambda x: x + white_noise(cov, x.shape), channel_wise=False)
    inverse = mne.minimum_norm.make_inverse_operator(
        raw.info, fwd, cov, depth=None, fixed=True
    )
    estimates = {
        m: mne.minimum_norm.apply_inverse_raw(raw, inverse, 1e-2, m)
        for m in ("dSPM", "eLORETA")
    }
    data_cov = mne.compute_raw_covariance(raw, tstep=500 / info["sfreq"])
    filters = mne.beamformer.make_lcmv(
        raw.info, fwd, data_cov, noise_cov=cov, pick_ori="max-power"
    )
    estimates["LCMV"] = mne.beamformer.apply_lcmv_raw(raw, filters)
    # dSPM is biased towards depth, whatever the leadfield.
    for method, limit in (("dSPM", 0.021), ("eLORETA", 0), ("LCMV", 0)):
        peak = (estimates[method].data ** 2).sum(1).argmax()
        assert (
            np.linalg.norm(fwd["source_rr"][peak] - fwd["source_rr"][source]) <= limit
        )


@pytest.mark.slow
def test_inverse_methods_miss_as_they_do_with_mnes_forward(pair, demo_files, demo_src):
    arguments = ab.datasets.make_demo_info(), demo_files.trans, demo_src
    ours = ab.make_aniso_forward_solution(*arguments, pair[0])
    theirs = mne.make_forward_solution(*arguments, pair[1])
    evoked = mne.EvokedArray(5e-8 * triplets(theirs)[:, :, 2], arguments[0])
    evoked.set_eeg_reference(projection=True)
    cov, rr = mne.make_ad_hoc_cov(evoked.info), ours["source_rr"]

    def misses(fwd, method):
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
        stc = mne.minimum_norm.apply_inverse(evoked, inverse, method=method)
        return np.linalg.norm(rr[stc.data.argmax(0)] - rr, axis=1)

    for method in "dSPM", "sLORETA":
        found, wanted = (misses(fwd, method).mean() for fwd in (ours, theirs))
        assert_allclose(found, wanted, rtol=0.05)


@pytest.fixture
def unsolvable(monkeypatch):
    """Give a model whose solve fails the test: checks must come first."""
    monkeypatch.setattr(
        "mne_anisbem._fields.factoring.assemble",
        lambda *_: pytest.fail("solved"),
    )
    return sphere_model(2)


def test_faults_are_found_before_the_solve(unsolvable):
    def forward(info=None, src=None, bem=unsolvable, **options):
        info = eeg_info(0.1 * ELECTRODES) if info is None else info
        return ab.make_aniso_forward_solution(
            info, None, src or source_space([[0, 0, 0.05]]), bem, **options
        )

    info = eeg_info(0.1 * ELECTRODES)
    info["chs"][2]["loc"][:3] = np.nan
    info["chs"][7]["loc"][:3] = 0
    info["bads"] = ["E2"]
    with pytest.raises(RuntimeError, match="no position: E2, E7.*drop"):
        forward(info)
    unplaced = ab.datasets.make_demo_info(meg=True)
    unplaced["dev_head_t"] = None
    with pytest.raises(RuntimeError, match="dev_head_t.*meg=False"):
        forward(unplaced)
    for scale in (100, 1e-4):
        with pytest.raises(ValueError, match="units"):
            forward(eeg_info(scale * ELECTRODES))
    with pytest.raises(RuntimeError, match="No sources are left.*units"):
        forward(src=source_space([[0, 0, 50]]))
    with pytest.raises(RuntimeError, match="No MEG or EEG"):
        forward(eeg=False)
    with pytest.raises(TypeError, match=r"\.info"):
        forward(mne.EvokedArray(np.zeros((40, 1)), info))
    with pytest.raises(TypeError, match="from_surfaces"):
        forward(bem=ab.analytic.sphere_surfaces(RADII, SIGMA, 1))
    for name, value in dict(
        mindist=-1, source_radius=np.nan, on_inside="no", n_jobs=0
    ).items():
        with pytest.raises(ValueError, match=name):
            forward(**{name: value})


def test_floating_electrodes_are_named():
    electrodes = 0.1 * ELECTRODES
    electrodes[[5, 9]] *= 1.2
    with pytest.warns(
        RuntimeWarning, match=r"2 electrodes are more than 15 mm.*: E5, E9\."
    ):
        gain(sphere_model(2), electrodes, [[0, 0, 0.05]])


def test_a_floating_reference_is_named_once():
    info = eeg_info(0.1 * ELECTRODES)
    for channel in info["chs"][2:]:
        channel["loc"][3:6] = 0, 0, 0.13
    with pytest.warns(RuntimeWarning, match=r"^1 electrodes.*: the reference of E2\."):
        ab.make_aniso_forward_solution(
            info, None, source_space([[0, 0, 0.05]]), sphere_model(2)
        )


def test_a_trans_that_is_not_rigid():
    trans = mne.Transform("head", "mri", np.diag([1, -1, 1, 1]))
    with pytest.warns(RuntimeWarning, match="mirrors"):
        gain(sphere_model(2), 0.1 * ELECTRODES, [[0, 0, 0.05]], trans)


def test_sources_of_another_subject(demo_solution, demo_files, demo_src):
    src = demo_src.copy()
    src[0]["subject_his_id"] = "other"
    with pytest.warns(RuntimeWarning, match="'other'.*'demo'"):
        ab.make_aniso_forward_solution(
            ab.datasets.make_demo_info(), demo_files.trans, src, demo_solution
        )


def test_verbose_governs_the_log_and_the_bar(capsys, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("mne"), "propagate", True)
    model = sphere_model(2, skull_anisotropy=10, verbose=False)
    gain(model, 0.1 * ELECTRODES, [[0, 0, 0.05]], verbose=False)
    assert capsys.readouterr() == ("", "") and not caplog.text
    gain(model, 0.1 * ELECTRODES, [[0, 0, 0.05]], verbose=True)
    assert "Head:" in capsys.readouterr().err
    assert "unknowns" in caplog.text and "mm from the scalp" in caplog.text
    assert "0.33, 0.02, 0.45 S/m | skull 1:10" in repr(model)
