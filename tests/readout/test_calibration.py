"""The fit of the skull's conductivity: what it finds, and what it admits."""

import pickle

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from heads import RADII, eeg_info, source_space, sphere_model
from helmets import SARVAS, helmet
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit
from mne_anisbem.analytic import sphere_gain, sphere_points

CAP = sphere_points(96)[:64]
INFO = eeg_info(RADII[-1] * CAP)
UNDETERMINED = "do not determine the skull's conductivity"


@pytest.fixture(scope="module")
def model():
    return sphere_model(3)


@pytest.fixture(scope="module")
def both():
    """Give the electrodes, and then 24 magnetometers."""
    parts = INFO, mne.pick_info(helmet([3024] * 40), range(24))
    first, second = (mne.EvokedArray(np.zeros((p["nchan"], 1)), p) for p in parts)
    return second.add_channels([first], force_update_info=True).info


@pytest.fixture(scope="module")
def sweep(model, both):
    grid = 0.005 * np.mgrid[-16:17, -16:17, 2:17].reshape(3, -1).T
    radii = np.linalg.norm(grid, axis=1)
    src = source_space(grid[(radii > 0.045) & (radii < 0.082)])
    return ab.make_aniso_forward_sweep(both, None, src, model)


def dipoles(n, seed=0):
    """Return positions in the upper cortex, and moments."""
    rng = np.random.default_rng(seed)
    ways = rng.permutation(sphere_points(100)[:30])[:n]
    return ways * rng.uniform(0.065, 0.076, (n, 1)), 1e-8 * rng.normal(size=(n, 3))


def exact_maps(skull, n=12, noise=0.05, seed=0):
    """Return EEG maps of unit size from the exact sphere, with white noise."""
    pos, moments = dipoles(n, seed)
    gain = sphere_gain(CAP, pos, RADII, [0.33, skull, 0.45]).reshape(len(CAP), n, 3)
    maps = (gain * moments).sum(2)
    maps = (maps - maps.mean(0)) / maps.std(0)
    return 1e-6 * (maps + noise * np.random.default_rng(seed).normal(size=maps.shape))


def fit_maps(maps, sweep, **options):
    return ab.fit_skull_conductivity(
        mne.EvokedArray(maps, INFO), None, sweep, **options
    )


@pytest.fixture(scope="module")
def fit(sweep):
    return fit_maps(exact_maps(0.016), sweep)


@pytest.mark.parametrize("skull", [0.004, 0.016])
def test_the_true_value_is_found(sweep, skull):
    fit = fit_maps(exact_maps(skull, seed=1), sweep)
    assert fit.determined and 1 / 1.5 < fit.value / skull < 1.5
    assert fit.interval[0] < skull < fit.interval[1] < 3.5 * fit.interval[0]


def test_the_reference_the_order_and_the_noise_level_do_not_matter(sweep, fit):
    maps = exact_maps(0.016)
    evoked = mne.EvokedArray(maps - maps[0], INFO).reorder_channels(INFO.ch_names[::-1])
    evoked.set_eeg_reference([])
    other = ab.fit_skull_conductivity(evoked, mne.make_ad_hoc_cov(INFO, 1e-3), sweep)
    assert_allclose([other.value, *other.interval], [fit.value, *fit.interval], 1e-3)


def test_the_samples_of_one_peak_count_once(sweep, fit):
    maps = exact_maps(0.016)
    peaks = (maps[:, :, None] * [0.3, 0.7, 1, 0.8, 0.2]).reshape(len(maps), -1)
    again = fit_maps(np.c_[peaks, -peaks], sweep)
    assert len(again.used) == len(fit.used) and (again.used % 5 == 2).all()
    assert_allclose(again.interval, fit.interval, 1e-3)
    one = exact_maps(0.016, n=1, noise=0)
    with pytest.warns(RuntimeWarning, match=UNDETERMINED):
        noise = 5e-8 * np.random.default_rng(0).normal(size=(len(one), 40))
        assert len(fit_maps(one + noise, sweep).used) == 1


def test_maps_that_are_no_dipoles_are_left_out(sweep, fit):
    junk = 1e-6 * np.c_[np.random.default_rng(0).normal(size=(64, 5)), np.eye(64, 3)]
    mixed = fit_maps(np.c_[exact_maps(0.016), junk], sweep)
    assert_array_equal(mixed.used, fit.used)
    with pytest.warns(RuntimeWarning, match="explains"):
        nothing = fit_maps(junk, sweep, population=(0.01, 0.04))
    assert not nothing.determined and nothing.interval == (0.01, 0.04)
    assert nothing.value == pytest.approx(0.02)
    assert "Not determined" in nothing.plot(show=False).axes[0].get_title()
    plt.close("all")


@pytest.mark.parametrize("skulls", [(0.002, 0.04), (0.15, 0.15), (0.0005, 0.0005)])
def test_maps_that_disagree_or_point_past_the_limits_determine_nothing(sweep, skulls):
    maps = [exact_maps(skull)[:, k::2] for k, skull in enumerate(skulls)]
    with pytest.warns(RuntimeWarning, match=UNDETERMINED):
        fit = fit_maps(np.hstack(maps), sweep)
    assert not fit.determined and 0.006 < fit.value < 0.01


def test_meg_lets_a_few_maps_tell(sweep, both):
    pos, moments = dipoles(3)
    moments = 2e-8 * unit(np.cross(pos, moments))
    meg = mne.make_forward_solution(both, None, source_space(pos), SARVAS, eeg=False)
    eeg = sphere_gain(CAP, pos, RADII, [0.33, 0.004, 0.45]).reshape(len(CAP), -1)
    maps = (np.r_[meg["sol"]["data"], eeg].reshape(-1, 3, 3) * moments).sum(2)
    noise = 0.1 * np.repeat([maps[:24].std(), maps[24:].std()], [24, 64])
    maps += noise[:, None] * np.random.default_rng(0).normal(size=maps.shape)
    evoked = mne.EvokedArray(maps, both)
    cov = mne.Covariance(noise**2, both.ch_names, [], [], 1000)
    fit = ab.fit_skull_conductivity(evoked, cov, sweep)
    assert fit.determined and 0.8 < fit.value / 0.004 < 1.25
    with pytest.warns(RuntimeWarning, match=UNDETERMINED):
        ab.fit_skull_conductivity(evoked.pick("eeg"), cov, sweep)


@pytest.mark.parametrize("whitened", [False, True])
def test_the_maps_of_an_ica(sweep, fit, whitened):
    rng = np.random.default_rng(0)
    raw = mne.io.RawArray(
        exact_maps(0.016) @ rng.laplace(size=(12, 3000)) ** 3, INFO.copy()
    )
    raw.filter(1, None, method="iir").set_eeg_reference(projection=True)
    cov = mne.Covariance(1e-14 * rng.uniform(0.1, 10, 64), INFO.ch_names, [], [], 1000)
    ica = mne.preprocessing.ICA(
        12, noise_cov=cov if whitened else None, method="infomax", random_state=0
    )
    with pytest.raises(ValueError, match="no components yet"):
        ab.fit_skull_conductivity(ica, None, sweep)
    ica.fit(raw).exclude = [2]
    found = ab.fit_skull_conductivity(ica, None, sweep)
    assert found.determined and 2 not in found.used and len(found.used) > 8
    assert 0.85 < found.value / fit.value < 1.18


def test_bad_arguments(sweep):
    evoked = mne.EvokedArray(exact_maps(0.01), INFO)
    for inst, given, message in (
        (evoked.data, sweep, "an Evoked or an ICA"),
        (evoked, sweep.at(0.01), "make_aniso_forward_sweep"),
        (evoked.copy().pick(range(8)), sweep, "share 8"),
        (mne.EvokedArray(np.nan * evoked.data, INFO), sweep, "finite"),
        (mne.EvokedArray(0 * evoked.data, INFO), sweep, "no map"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            ab.fit_skull_conductivity(inst, None, given)


def test_a_model_remembers_that_its_value_was_fitted(fit, tmp_path):
    plain = sphere_model(2)
    assert "the skull, 0.02 S/m, was assumed" in plain.describe_methods()
    wanted = f"the skull, {fit.value:.3g} S/m, was fitted"
    model = plain.with_conductivity(dict(skull=pickle.loads(pickle.dumps(fit)).value))
    ab.write_aniso_bem(tmp_path / "a-abem.h5", model.with_conductivity(dict(scalp=0.4)))
    model = ab.read_aniso_bem(tmp_path / "a-abem.h5")
    assert wanted in model.describe_methods()
    assert wanted in "".join(ab.add_to_report(mne.Report(), model).html)
    assert (
        wanted in sphere_model(2, conductivity=[0.3, fit.value, 0.3]).describe_methods()
    )
    assert "fitted" not in model.with_conductivity(dict(skull=0.01)).describe_methods()


def test_a_dipole_takes_the_fit(fit):
    evoked = mne.EvokedArray(exact_maps(0.016, n=1), INFO)
    evoked.set_eeg_reference(projection=True)
    arguments = mne.make_ad_hoc_cov(INFO), sphere_model(2), mne.Transform("head", "mri")
    path = ab.fit_aniso_dipole(evoked, *arguments, skull=fit)[0].skull_path
    assert path.reference == fit.value
    assert_allclose(path.values[[0, -1]], fit.interval)


@pytest.mark.filterwarnings("ignore:.*10-05 names", "ignore:Montage name")
def test_real_maps_on_another_head_determine_nothing(data, sample):
    known = np.load(data / "eeg/ica_maps.npz")
    info = mne.create_info(known["ch_names"].tolist(), 1000.0, "eeg")
    info.set_montage("standard_1005", match_case=False)
    model = ab.make_aniso_bem_model("sample", 3, subjects_dir=sample.subjects_dir)
    sweep = ab.make_aniso_forward_sweep(
        info, sample.trans, sample.src, model, mindist=5
    )
    with pytest.warns(RuntimeWarning, match=UNDETERMINED):
        fit = ab.fit_skull_conductivity(
            mne.EvokedArray(known["maps"], info), None, sweep
        )
    assert not fit.determined and 0.006 < fit.value < 0.01 and len(fit.used) > 4
