"""Rows for implanted contacts."""

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    ball_points,
    cut_sphere,
    gain,
    source_space,
    sphere_model,
    triplets,
)
from labelled import (
    contact_gain,
    distances,
    implanted_info,
    near_and_far,
    pair_errors,
    sphere_contact_errors,
)
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem.analytic import sphere_gain

SHEAR = np.array([[1.3, 0.3, 0.0], [0.0, 0.8, 0.2], [0.1, 0.0, 1.0]])
CONTACTS = np.array([[0.01, 0.02, 0.05], [-0.04, 0.0, 0.03], [0.0, -0.03, -0.02]])
POINTS = near_and_far(CONTACTS, 0.075, 15)


@pytest.fixture(autouse=True)
def fewer_voxels(request, monkeypatch):
    """Save time where the near field is not what is tested."""
    if "against_the_series" not in request.node.name:
        monkeypatch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 1e5)


@pytest.fixture(scope="module")
def solution():
    return ab.make_aniso_bem_solution(sphere_model(3))


def exact(contacts, points):
    return sphere_gain(contacts, points, RADII, SIGMA, project=False)


@pytest.mark.parametrize(
    ("cells", "matrix", "limit"), [(False, None, 0.01), (True, SHEAR, 0.015)]
)
@pytest.mark.slow
def test_against_the_series(cells, matrix, limit):
    errors, apart = sphere_contact_errors(3, cells, matrix, spacing=12.0)
    assert np.median(errors) < limit
    assert np.median(errors[apart < 6]) < limit
    # This contact is 2 mm from a skull whose flat triangles lie up to 0.4 mm too deep.
    assert np.median(errors[-1, apart[-1] < 15]) < 0.05


@pytest.mark.parametrize("kind", ["tetrahedra", "linear", "interfaces"])
@pytest.mark.slow
def test_every_kind_of_head(kind):
    if kind == "interfaces":
        bem = ab.AnisoBEMModel.from_interfaces(*cut_sphere(3), SIGMA[[0, 0, 1, 1, 2]])
    else:
        rr, tets, shell = ball_mesh(3, [*np.linspace(0.008, 0.087, 11), *RADII[1:]])
        sigma = SIGMA[np.maximum(shell - 10, 0)]
        sigma *= np.random.default_rng(0).uniform(1, 1.01, len(tets))  # no merging
        model = ab.AnisoBEMModel.from_tetrahedra(rr, tets, sigma)
        bem = ab.make_aniso_bem_solution(
            model, cells="linear" if kind == "linear" else None
        )
    points = POINTS[abs(POINTS[:, 2]) > 0.006]
    errors = pair_errors(contact_gain(bem, CONTACTS, points), exact(CONTACTS, points))
    assert np.median(errors[distances(CONTACTS, points) > 10]) < (
        0.08 if kind == "linear" else 0.02
    )


@pytest.mark.slow
def test_contacts_outside_the_inner_skull(solution):
    up, points = np.array([[0.1, 0.2, np.sqrt(0.95)]]), ball_points(20, 0.06)
    with pytest.warns(RuntimeWarning, match=r"E0\. As ECoG.*moved"):
        found = contact_gain(solution, 0.09 * up, points, kind="ecog")
    assert np.median(pair_errors(found, exact(0.0862 * up, points))) < 0.02
    both = np.r_[0.0895 * up, 0.096 * up]
    with pytest.warns(RuntimeWarning, match=r"E0, E1\. They stay"):
        found = contact_gain(solution, both, points)
    assert (np.median(pair_errors(found, exact(both, points)), axis=1) < 0.04).all()
    with pytest.warns(RuntimeWarning, match="moved onto it"):
        found = contact_gain(solution, 0.105 * up, points)
    assert np.median(pair_errors(found, exact(0.1 * up, points))) < 0.04


def test_faults_and_hints(solution):
    with pytest.raises(ValueError, match="outside the head, by up to 3. mm: E1"):
        contact_gain(solution, [[0, 0, 0.05], [0, 0, 0.135]], POINTS)
    for scale in (1e3, 1e-3):
        with pytest.raises(ValueError, match="units"):
            contact_gain(solution, scale * CONTACTS / 2, POINTS)
    info = implanted_info((), CONTACTS)
    with pytest.raises(RuntimeError, match="ieeg=True"):
        ab.make_aniso_forward_solution(info, None, source_space(POINTS), solution)
    with pytest.warns(
        RuntimeWarning, match="1 of 2 sources are too close to a contact"
    ):
        contact_gain(solution, CONTACTS, CONTACTS[0] + [[0, 0, 0], [0, 0, 0.004]])


def test_rows_follow_the_eeg_which_they_leave_alone(solution):
    info = implanted_info(0.1 * ELECTRODES[:5], CONTACTS, "dbs")
    info = mne.pick_info(info, [5, 0, 1, 6, 2, 3, 4, 7])
    src = source_space(POINTS)
    plain, both = (
        ab.make_aniso_forward_solution(info, None, src, solution, ieeg=flag)
        for flag in (False, True)
    )
    assert both["sol"]["row_names"] == [f"E{k}" for k in range(8)]
    assert both["info"].get_channel_types() == info.get_channel_types()
    assert_allclose(
        triplets(both)[:5], triplets(plain), atol=1e-5 * triplets(plain).max()
    )
    assert_allclose(triplets(plain), gain(solution, 0.1 * ELECTRODES[:5], POINTS))


@pytest.fixture(scope="module")
def implanted(demo_solution, demo_files, demo_src):
    info = ab.datasets.make_demo_info(ieeg=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 1e5)
        src = source_space(demo_src[0]["rr"][demo_src[0]["vertno"]])
        fwd = ab.make_aniso_forward_solution(
            info, demo_files.trans, src, demo_solution, eeg=False, ieeg=True
        )
    return mne.pick_info(info, mne.pick_types(info, seeg=True)), fwd


@pytest.mark.filterwarnings("ignore:.*too close to a contact")
def test_a_bipolar_montage_by_either_way(implanted, demo_solution, demo_files):
    info, fwd = implanted
    poles = info.ch_names[:7], info.ch_names[1:8]
    data = mne.EvokedArray(fwd["sol"]["data"], info)
    data = mne.set_bipolar_reference(data, *poles, drop_refs=False)
    direct = ab.make_aniso_forward_solution(
        data.info, demo_files.trans, fwd["src"], demo_solution, ieeg=True
    )
    for each in (direct, ab.make_bipolar_forward(fwd, *poles, drop_refs=False)):
        assert each["sol"]["row_names"] == data.ch_names
        assert_allclose(each["sol"]["data"], data.data, atol=1e-5 * data.data.max())
    averaged = ab.make_referenced_forward(fwd)["sol"]["data"]
    assert_allclose(averaged, data.data[:32] - data.data[:32].mean(0), atol=1e-8)


def test_the_rows_are_stored_whole_and_serve_mne(implanted, tmp_path):
    info, made = implanted
    results = ab.run_cohort(lambda subject: made, ["a"], tmp_path)
    assert results["a"].fname.name == "a-fwd.h5"
    assert ab.run_cohort(print, ["a"], tmp_path)["a"].status == "skipped"
    fwd = mne.read_forward_solution(results["a"].fname)
    assert_array_equal(fwd["sol"]["data"], made["sol"]["data"])
    assert fwd["info"].get_channel_types() == ["seeg"] * 32
    assert ab.compare_forwards(fwd, made).error.max() == 0

    fixed = mne.convert_forward_solution(fwd, force_fixed=True)
    tip = info["chs"][10]["loc"][:3] + [0, 0.008, 0]
    source = np.linalg.norm(fwd["source_rr"] - tip, axis=1).argmin()
    rng, vertices = np.random.default_rng(0), [fwd["src"][0]["vertno"][[source]]]
    stc = mne.VolSourceEstimate(1e-8 * rng.normal(size=(1, 400)), vertices, 0, 0.004)
    evoked = mne.apply_forward(fixed, stc, info)
    assert_allclose(
        evoked.data,
        np.outer(triplets(made)[:, source] @ fixed["source_nn"][source], stc.data),
        1e-4,
    )
    evoked.data += 2e-8 * rng.normal(size=evoked.data.shape)
    evoked.set_eeg_reference(projection=True, ch_type="seeg")
    noise = mne.Covariance(np.eye(32) * 4e-16, info.ch_names, [], [], 400)
    inverse = mne.minimum_norm.make_inverse_operator(
        evoked.info, fwd, noise, fixed=True, depth=None
    )
    cov = mne.Covariance(np.cov(evoked.data), info.ch_names, [], [], 400)
    filters = mne.beamformer.make_lcmv(evoked.info, fixed, cov, noise_cov=noise)
    for found in (
        mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA"),
        mne.beamformer.apply_lcmv(evoked, filters),
    ):
        assert (found.data**2).sum(1).argmax() == source


@pytest.mark.slow
def test_a_dipole_is_found_from_the_field_of_the_series(solution, monkeypatch):
    monkeypatch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 3e5)
    contacts = ball_points(16, 0.06)
    point = ball_points(16, 0.06)[3] + [0.005, 0.004, 0]
    field = exact(contacts, [point])[:, 0] @ [1e-8, 0, 2e-8] + 3e-5  # any reference
    evoked = mne.EvokedArray(field[:, None], implanted_info((), contacts))
    cov = mne.Covariance(np.full(16, 1e-13), evoked.ch_names, [], [], 1)
    dipole, _ = ab.fit_aniso_dipole(
        evoked, cov, solution, mne.Transform("head", "mri"), ieeg=True
    )
    assert np.linalg.norm(dipole.pos[0] - point) < 0.001


def test_the_picture_shows_the_contacts(implanted, demo_solution):
    fig = ab.plot_sensitivity(implanted[1], demo_solution.model, show=False)
    assert [sum(len(line.get_xdata()) for line in ax.lines) for ax in fig.axes[:3]] == [
        32
    ] * 3
    wanted = 1e-2 * np.linalg.norm(triplets(implanted[1]), axis=2).max(0)
    assert_allclose(fig.axes[3].get_ylim(), np.percentile(wanted, [1, 99.5]))
