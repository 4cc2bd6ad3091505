"""Dipole fits, against known dipoles and against MNE's own fit."""

import mne
import numpy as np
import pytest
from heads import ball_points, white_noise
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.measures import unit

POS = np.array([0.0, 0.01, 0.06]) + ball_points(6, 0.04)
ORI = unit(np.cross(POS - [0, 0.01, 0.04], [0.3, 1, 0.2]))
TRUE = mne.Dipole(np.arange(6) / 1000, POS, np.full(6, 5e-8), ORI, np.ones(6))


def simulate(bem, trans, meg=False, dipole=TRUE):
    info = ab.datasets.make_demo_info(meg=meg)
    if meg:
        info = mne.pick_info(info, np.arange(0, info["nchan"], 4))
    fwd, stc = ab.make_aniso_forward_dipole(dipole, bem, info, trans)
    evoked = mne.EvokedArray(fwd["sol"]["data"] @ stc.data, info, comment="simulated")
    return evoked.set_eeg_reference(projection=True), mne.make_ad_hoc_cov(info)


@pytest.mark.parametrize("meg", [False, True])
@pytest.mark.slow
def test_known_dipoles_are_recovered(demo_solution, demo_files, meg):
    evoked, cov = simulate(demo_solution, demo_files.trans, meg)
    evoked.info["bads"] = [evoked.ch_names[3], evoked.ch_names[-3]]
    evoked.del_proj().set_eeg_reference(projection=True)
    evoked.data[[3, -3]], evoked.info["chs"][-3]["loc"][:] = 1.0, np.nan
    evoked.reorder_channels(evoked.ch_names[::-1])
    dipole, residual = ab.fit_aniso_dipole(evoked, cov, demo_solution, demo_files.trans)
    assert isinstance(dipole, mne.Dipole) and dipole.name == "simulated"
    assert_allclose(dipole.pos, POS, atol=1e-4)
    assert_allclose(dipole.ori * dipole.amplitude[:, None], 5e-8 * ORI, atol=5e-10)
    assert dipole.gof.min() > 99.99
    assert (
        residual.pick("eeg", exclude="bads").data.std()
        < 1e-3 * evoked.pick("eeg", exclude="bads").data.std()
    )


@pytest.fixture(scope="module")
def noisy(demo_files, pair):
    """Give noisy data, and the isotropic demo head solved both ways."""
    ours, theirs = pair
    evoked, cov = simulate(ours, demo_files.trans)
    evoked.crop(0, 0.002).data += white_noise(cov, (len(cov.data), 1))
    return evoked, cov, ours, theirs


@pytest.mark.slow
def test_the_statistics_are_mnes(noisy, demo_files):
    evoked, cov, ours, theirs = noisy
    a, left = ab.fit_aniso_dipole(evoked, cov, ours, demo_files.trans)
    b, right = mne.fit_dipole(evoked, cov, theirs, demo_files.trans)
    assert_allclose(a.pos, b.pos, atol=1e-3)
    assert_allclose(a.gof, b.gof, atol=0.1)
    assert_allclose(a.amplitude, b.amplitude, rtol=0.03)
    assert_allclose(a.khi2, b.khi2, rtol=0.03)
    assert_array_equal(a.nfree, b.nfree)
    assert set(a.conf) == set(b.conf)
    for name in a.conf:
        assert_allclose(a.conf[name], b.conf[name], rtol=0.1)
    # The residuals differ as the two solvers' fields do: by a share of the signal.
    assert np.linalg.norm(left.data - right.data) < 0.005 * np.linalg.norm(evoked.data)


@pytest.mark.parametrize("ori", [None, -ORI[0]])
@pytest.mark.slow
def test_a_held_dipole(noisy, demo_files, ori, tmp_path):
    evoked, cov, ours, theirs = noisy
    a = ab.fit_aniso_dipole(evoked, cov, ours, demo_files.trans, pos=POS[0], ori=ori)[0]
    b = mne.fit_dipole(evoked, cov, theirs, demo_files.trans, pos=POS[0], ori=ori)[0]
    assert type(a) is type(b)
    if ori is None:
        assert_allclose(a.pos, b.pos)
        assert_allclose(a.ori, b.ori, atol=0.03)
        assert_allclose(a.gof, b.gof, atol=1)
    else:
        a.save(tmp_path / "held-dip.fif")
        a = mne.read_dipole(tmp_path / "held-dip.fif")
        assert a.ch_names == b.ch_names
        assert_allclose(a.data[0], b.data[0], atol=1.5e-9)
        assert_allclose(a.data[1], b.data[1], atol=1)


@pytest.mark.slow
def test_min_dist_holds_the_dipole_in(noisy, demo_files):
    _, cov, ours, theirs = noisy
    inner = mne.transforms.apply_trans(
        mne.transforms.invert_transform(mne.read_trans(demo_files.trans)),
        theirs["surfs"][2]["rr"],
    )
    top = inner[inner[:, 2].argmax()] - [0, 0, 0.008]
    evoked, _ = simulate(
        ours, demo_files.trans, dipole=mne.Dipole([0], [top], [5e-8], [[0, 1, 0]], [1])
    )
    a = ab.fit_aniso_dipole(evoked, cov, ours, demo_files.trans, min_dist=15)[0]
    b = mne.fit_dipole(evoked, cov, theirs, demo_files.trans, min_dist=15)[0]
    assert 0.015 <= np.linalg.norm(inner - a.pos, axis=1).min() < 0.0152
    assert a.gof[0] > b.gof[0] - 0.2


@pytest.mark.slow
def test_references_and_silence(noisy, demo_files):
    _, cov, ours, _ = noisy
    evoked = simulate(ours, demo_files.trans)[0].del_proj()
    with pytest.raises(ValueError, match="average reference"):
        ab.fit_aniso_dipole(evoked, cov, ours, demo_files.trans)
    evoked.set_eeg_reference(["Cz"]).data[:, 2] = 0
    with pytest.warns(RuntimeWarning, match="zero at 1 time"):
        dipole = ab.fit_aniso_dipole(evoked, cov, ours, demo_files.trans)[0]
    assert dipole.amplitude[2] == dipole.gof[2] == 0
    assert_allclose(np.delete(dipole.pos - POS, 2, 0), 0, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(trans=None), "trans"),
        (dict(min_dist=-1), "min_dist"),
        (dict(min_dist=500), "min_dist is in mm"),
        (dict(ori=[0, 0, 1]), "pos must be given"),
        (dict(pos=[0, 0, 0.2]), "mm outside"),
        (dict(pos=POS[0], ori=[0, 0, 2]), "unit vector"),
    ],
)
@pytest.mark.slow
def test_bad_arguments(noisy, demo_files, options, message):
    with pytest.raises(ValueError, match=message):
        ab.fit_aniso_dipole(*noisy[:3], **{"trans": demo_files.trans, **options})


@pytest.mark.slow
def test_forward_of_dipoles_is_laid_out_as_mnes(noisy, demo_files):
    evoked, _, ours, theirs = noisy
    a, found = ab.make_aniso_forward_dipole(
        [TRUE, TRUE[:2]], ours, evoked.info, demo_files.trans
    )
    b, wanted = mne.make_forward_dipole(
        [TRUE, TRUE[:2]], theirs, evoked.info, demo_files.trans
    )
    assert ab.compare_forwards(a, b).error.max() < 0.03
    assert_allclose(found.times, wanted.times)
    assert_allclose(found.data[:, 2:].sum(0), wanted.data[:, 2:].sum(0))
    assert_array_equal(
        found.data.argmax(1), [0, 1, 2, 3, 4, 5, 0, 1]
    )  # each at its own time
    with pytest.warns(RuntimeWarning, match="unevenly"):
        assert (
            len(
                ab.make_aniso_forward_dipole(
                    TRUE[[0, 1, 5]], ours, evoked.info, demo_files.trans
                )[1]
            )
            == 3
        )
    outside = mne.Dipole([0], [[0, 0, 0.2]], [1], [[0, 0, 1]], [1])
    with pytest.raises(ValueError, match="outside the inner skull"):
        ab.make_aniso_forward_dipole(outside, ours, evoked.info, demo_files.trans)


@pytest.mark.slow
def test_data_from_the_reference_leadfield(sample, sample_solution):
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, eeg=True, exclude=[]))
    moments = 1e-8 * unit(np.random.default_rng(0).normal(size=(117, 3)))
    data = np.einsum(
        "esd,sd->es", sample.known["skull_and_dti"].reshape(60, -1, 3)[:, ::10], moments
    )
    evoked = mne.EvokedArray(data, info)
    dipole = ab.fit_aniso_dipole(
        evoked, mne.make_ad_hoc_cov(info), sample_solution, sample.trans
    )[0]
    found = mne.transforms.apply_trans(sample.trans, dipole.pos)
    assert (
        np.median(np.linalg.norm(found - sample.known["source_rr_mri"][::10], axis=1))
        < 1.5e-3
    )
