"""Pairs that only their names tell of, and fits to data with any reference."""

import mne
import numpy as np
import pytest
from heads import ELECTRODES, eeg_info, source_space, sphere_model
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._formats.mne_dicts.electric_channels import named_pairs

SAME, POINT = mne.Transform("head", "mri"), np.array([0.02, 0.01, 0.04])
SRC = source_space([POINT])
NAMES = [f"{shaft}{k}" for shaft in ("AD", "HD", "B'", "X") for k in range(1, 11)]
SHAFTS = {name: NAMES[k // 10 * 10 :][:10] for k, name in enumerate(NAMES)}
ANODES, CATHODES = ([n for n in NAMES if not n.endswith(end)] for end in ("0", "1"))
FIRSTS = {name: shaft[0] for name, shaft in SHAFTS.items()}
NEIGHBOURS = {
    name: [n for n in shaft if abs(NAMES.index(n) - NAMES.index(name)) == 1]
    for name, shaft in SHAFTS.items()
}


@pytest.fixture(scope="module")
def solution():
    return ab.make_aniso_bem_solution(sphere_model(2))


@pytest.fixture
def plain(solution):
    """Give a Forward and a dipole's field. On the scalp, shafts are quick to solve."""
    info = eeg_info(0.1 * ELECTRODES)
    info.rename_channels(dict(zip(info.ch_names, NAMES, strict=True)))
    fwd = ab.make_aniso_forward_solution(info, None, SRC, solution)
    return fwd, mne.EvokedArray(fwd["sol"]["data"] @ [[1e-8], [0], [2e-8]], info)


def fit(data, solution, **options):
    cov = mne.Covariance(np.full(len(data.data), 1e-14), data.ch_names, [], [], 1)
    return ab.fit_aniso_dipole(data, cov, solution, SAME, **options)[0]


def exported(data, **options):
    """Derive pairs, and forget all but their names and positions."""
    data = mne.set_bipolar_reference(data, ANODES, CATHODES, **options)
    info = eeg_info([channel["loc"][:3] for channel in data.info["chs"]])
    info.rename_channels(dict(zip(info.ch_names, data.ch_names, strict=True)))
    return mne.EvokedArray(data.data, info)


@pytest.mark.parametrize(
    "names",
    [
        ["AD1-AD2"],
        ["AD1-2", "AD2-3"],
        ["EEG A'01 - A'02", "EEG A'02 - A'03"],
        ["POL RH 1–RH 2", "RH2_RH3"],
        ["Fp1-F7", "Fp1-F3", "Fz-Cz"],
        ["C3-M2", "C4-M1"],
    ],
)
def test_names_of_pairs(names):
    assert named_pairs(names) == names


@pytest.mark.parametrize(
    "names",
    [
        ["LA-1", "LA-2", "EEG 001", "G_1"],
        ["EEG Fp1-Ref", "AD1-REF1", "C3-LE", "C4-AVG"],
        ["C3-A1", "C4-A1", "Cz-A1"],
        ["LA1-1", "LA1-2", "LA1-3"],
        ["R1-A1", "R1-A2", "R1-A3", "R1-A4"],
    ],
)
def test_names_of_single_electrodes(names):
    assert named_pairs(names) == []


@pytest.mark.parametrize("kind", ["eeg", "seeg"])
def test_pairs_without_their_electrodes_are_refused(solution, plain, kind):
    data = exported(plain[1])
    data.set_channel_types(dict.fromkeys(data.ch_names, kind))
    with pytest.raises(ValueError, match="named so.*AD1-AD2.*make_bipolar_forward"):
        ab.make_aniso_forward_solution(data.info, None, SRC, solution, ieeg=True)
    with pytest.raises(ValueError, match="AD1-AD2.*as recorded"):
        fit(data, solution, ieeg=True)


def test_pairs_with_their_electrodes(solution, plain):
    data = exported(plain[1], drop_refs=False)
    data.info["chs"][-1]["loc"][:] = np.nan  # which a pair does not need
    fwd = ab.make_aniso_forward_solution(data.info, None, SRC, solution)
    found = fwd["sol"]["data"] @ [[1e-8], [0], [2e-8]]
    assert_allclose(found, data.data, atol=1e-4 * data.data.max())


def test_a_fit_to_pairs_takes_the_recorded_electrodes(solution, plain):
    data, labels = plain[1], [f"P{k}" for k in range(len(ANODES))]
    positions = dict(zip(NAMES, 0.1 * ELECTRODES, strict=True))
    montage = mne.channels.make_dig_montage(positions, coord_frame="head")
    dipole = fit(exported(data), solution, recorded=montage)
    assert_allclose(dipole.pos[0], POINT, atol=1e-4)

    def derive(data):
        return mne.set_bipolar_reference(data, ANODES, CATHODES, labels)

    dipole = fit(derive(data), solution, recorded=data.info, reference=derive)
    assert_allclose(dipole.pos[0], POINT, atol=1e-4)
    with pytest.raises(ValueError, match="do not come of.*P0"):
        fit(derive(data), solution, recorded=data.info)


@pytest.mark.filterwarnings("ignore:.*(is self-referenced|own reference)")
@pytest.mark.parametrize("reference", [SHAFTS, FIRSTS, NEIGHBOURS])
def test_a_reference_for_each_shaft(solution, plain, reference):
    data = plain[1].set_eeg_reference(reference)
    with pytest.warns(RuntimeWarning, match="lost dimensions.*pass that as reference"):
        assert np.linalg.norm(fit(data, solution).pos[0] - POINT) > 0.002
    dipole = fit(data, solution, reference=reference)
    assert_allclose(dipole.pos[0], POINT, atol=1e-4)
    assert_allclose(dipole.ori[0] * dipole.amplitude, [1e-8, 0, 2e-8], atol=2e-10)
    assert dipole.nfree[0] in (32, 33)  # less a sum for each shaft, and three moments


def test_removed_components_are_noticed_unless_the_covariance_has_them(solution, plain):
    data, rng = plain[1], np.random.default_rng(0)
    noisy = data.data + 1e-7 * rng.normal(size=(40, 100))
    removed = np.linalg.qr(np.c_[np.ones(40), rng.normal(size=(40, 5))])[0]
    cleaning = np.eye(40) - removed @ removed.T
    data = mne.EvokedArray(cleaning @ noisy, data.info)
    data.set_eeg_reference(projection=True)
    with pytest.warns(RuntimeWarning, match="lost dimensions.*estimate cov"):
        fit(data, solution, pos=POINT)
    cov = mne.Covariance(1e-14 * cleaning, NAMES, [], [], 1000)
    dipole = ab.fit_aniso_dipole(data, cov, solution, SAME, pos=POINT)[0]
    moment = dipole.amplitude @ dipole.ori / 100
    assert_allclose(moment, [1e-8, 0, 2e-8], atol=3e-10)


def test_an_average_over_several_types(plain):
    fwd = plain[0]
    for channel in fwd["info"]["chs"][:15]:
        channel["kind"] = mne.io.constants.FIFF.FIFFV_SEEG_CH
    gain = fwd["sol"]["data"]
    joint = ab.make_referenced_forward(fwd, ch_type=["eeg", "seeg"], joint=True)
    assert_allclose(joint["sol"]["data"], gain - gain.mean(0), atol=1e-9)
