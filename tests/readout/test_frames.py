"""Positions in other frames than the head's, and contacts that are not where said."""

from importlib.resources import files

import mne
import nibabel as nib
import numpy as np
import pytest
from heads import ELECTRODES, ball_points, eeg_info, source_space, sphere_model
from helmets import helmet
from labelled import implanted_info
from mne.io.constants import FIFF
from mne.transforms import apply_trans, rotation, translation
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._app.arguments import make_job
from mne_anisbem._formats.mne_dicts.channels import Wanted

TRANS = mne.Transform("head", "mri", translation(0.002, -0.02, -0.03) @ rotation(0.2))
TO_RAS = translation(0.004, 0.017, -0.011) @ rotation(0, 0.1, 0.05)  # from the MRI's
TO_MNI = translation(0.001, 0, -0.008) @ np.diag([1.1, 1.05, 1.2, 1])  # from RAS
FRAMES = dict(
    head=np.linalg.inv(TRANS["trans"]),
    mri=np.eye(4),
    ras=TO_RAS,
    mni_tal=TO_MNI @ TO_RAS,
)
CONTACTS, SRC = ball_points(12, 0.06), source_space(ball_points(3, 0.01))
MARKS = dict(lpa=[-0.08, 0, 0], nasion=[0, 0.1, 0], rpa=[0.08, 0, 0])
SHAFT = [0.03, 0, 0.02] + np.outer(np.arange(10), [0.005, 0, 0])


def in_mm(matrix):
    return np.diag([1e3, 1e3, 1e3, 1]) @ matrix @ np.diag([1e-3, 1e-3, 1e-3, 1])


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    """Solve a sphere whose subject has a T1's header and a talairach.xfm."""
    root = tmp_path_factory.mktemp("subjects")
    (folder := root / "ball/mri/transforms").mkdir(parents=True)
    values = np.zeros((4, 4, 4), np.uint8)
    surface = nib.MGHImage(values, np.eye(4)).header.get_vox2ras_tkr()
    nib.save(nib.MGHImage(values, in_mm(TO_RAS) @ surface), root / "ball/mri/T1.mgz")
    rows = "\n".join(" ".join(map(str, row)) for row in in_mm(TO_MNI)[:3])
    (folder / "talairach.xfm").write_text(
        f"MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    )
    model = sphere_model(2, subject="ball", subjects_dir=root)
    return ab.make_aniso_bem_solution(model)


def info_in(frame, points, kind="seeg"):
    """Give points of the MRI frame as BIDS does: only the head has fiducials."""
    names = [f"A{k}" for k in range(len(points))]
    points = apply_trans(FRAMES.get(frame, np.eye(4)), points)
    positions = dict(zip(names, points, strict=True))
    marks = MARKS if frame == "head" else {}
    montage = mne.channels.make_dig_montage(positions, **marks, coord_frame=frame)
    return mne.create_info(names, 1000.0, kind).set_montage(montage, verbose="error")


def job_of(bem, info, trans=TRANS):
    """Run the checks that a forward solution and a fit share."""
    return make_job(bem, info, trans, Wanted(ieeg=True), source_radius=3.0)


@pytest.mark.filterwarnings("ignore:.*talairach.xfm")
@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("kind", ["seeg", "ecog", "dbs"])
def test_contacts_are_found_in_every_frame(solution, frame, kind):
    points = 0.083 * ELECTRODES[:12]
    job = job_of(solution, info_in(frame, points, kind))
    assert_allclose(job.poles, points, atol=1e-6)


@pytest.mark.parametrize("frame", ["mri", "ras"])
def test_electrodes_give_the_same_forward_and_fit(solution, frame):
    info, plain = (info_in(f, 0.1 * ELECTRODES, "eeg") for f in (frame, "head"))
    before = info.copy()
    found, wanted = (
        ab.make_aniso_forward_solution(i, TRANS, SRC, solution) for i in (info, plain)
    )
    gain = wanted["sol"]["data"]
    assert_allclose(found["sol"]["data"], gain, atol=1e-4 * gain.max())
    assert_allclose(found["info"]["chs"][3]["loc"], plain["chs"][3]["loc"], atol=1e-6)
    assert mne.utils.object_diff(info["chs"], before["chs"]) == ""
    data = mne.EvokedArray(1e-8 * gain[:, :1], info).set_eeg_reference(projection=True)
    dipole = ab.fit_aniso_dipole(data, mne.make_ad_hoc_cov(info), solution, TRANS)[0]
    assert_allclose(dipole.pos[0], wanted["source_rr"][0], atol=1e-4)


def test_frames_that_cannot_be_resolved(solution, tmp_path):
    for frame in ("mri_voxel", "fs_tal", "ctf_head", "meg"):
        with pytest.raises(ValueError, match="not in the head frame.*A0.*apply_trans"):
            job_of(solution, info_in(frame, CONTACTS))
    template = info_in("ras", CONTACTS)
    for record in (*template["chs"], *template["dig"]):
        record["coord_frame"] = FIFF.FIFFV_COORD_UNKNOWN
    with pytest.raises(ValueError, match="unknown frame"):
        job_of(solution, template)
    with pytest.warns(RuntimeWarning, match="talairach.xfm.*millimetres off"):
        job_of(solution, info_in("mni_tal", CONTACTS))
    nameless, info = sphere_model(1), info_in("ras", CONTACTS / 2)
    with pytest.raises(ValueError, match="scanner RAS.*a subject"):
        job_of(nameless, info)
    with pytest.warns(RuntimeWarning, match="taken to be in that frame too"):
        job_of(nameless, info, None)
    mne.io.write_info(tmp_path / "a-info.fif", info)  # which forgets the frame
    with pytest.warns(RuntimeWarning, match="no fiducials"):
        job_of(solution, tmp_path / "a-info.fif")


def test_meg_sensors_outside_the_devices_frame(solution):
    info = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 5, 0.2)
    info["chs"][2]["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    with pytest.raises(ValueError, match="not in the device's frame: M2"):
        job_of(solution, info)
    info["dev_head_t"] = mne.Transform("meg", "head")
    assert job_of(solution, info).channels.n_meg == 5


def test_contacts_that_shrank(solution):
    for points in (SHAFT / 10, apply_trans(TRANS, SHAFT / 10)):
        with pytest.raises(ValueError, match="0.5 mm apart.*units"):
            job_of(solution, info_in("head", points))
    with pytest.warns(RuntimeWarning, match="0.5 mm apart.*microelectrodes"):
        job_of(solution, info_in("head", SHAFT[0] + SHAFT / 10))
    lead = [0.012, -0.003, -0.004] + np.outer(range(4), [0, 0, 0.0011])
    assert_allclose(job_of(solution, info_in("mri", lead, "dbs")).poles, lead)


def test_a_grid_within_the_brain(solution):
    flat = 0.005 * np.indices((1, 4, 4)).reshape(3, -1).T
    with pytest.warns(RuntimeWarning, match="inside the brain.*A0 to A15"):
        job_of(solution, info_in("head", flat + [0.064, 0, 0], "ecog"))
    for sound in (
        flat + [0.078, 0, 0],
        flat + [0.002, 0, 0.03],
    ):  # or between the halves
        assert len(job_of(solution, info_in("head", sound, "ecog")).poles) == 16


def test_the_last_contact_of_a_shaft_may_lie_in_the_bone(solution):
    job = job_of(solution, info_in("head", SHAFT + [0.013, 0, 0]))
    assert job.loads["contacts"].inside.tolist() == [True] * 9 + [False]


def test_contacts_that_are_called_eeg(solution):
    montage = info_in("head", CONTACTS).get_montage()
    for eeg in (True, False):
        with pytest.raises(ValueError, match="montage stands for EEG.*'seeg'"):
            ab.make_aniso_forward_solution(
                montage, TRANS, SRC, solution, eeg=eeg, ieeg=True
            )
    with pytest.warns(RuntimeWarning, match="12 of 52.*within the skull.*ieeg=True"):
        job_of(solution, eeg_info(np.r_[0.1 * ELECTRODES, CONTACTS]), None)
    job_of(solution, implanted_info(0.1 * ELECTRODES, CONTACTS), None)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_standard_montage_on_fsaverage_raises_no_alarm():
    skin = mne.read_bem_surfaces(files("mne") / "data/fsaverage/fsaverage-head.fif")[0]
    ball = ab.analytic.sphere_surfaces([0.04, 0.05, 0.06], [0.3, 0.01, 0.3], 1)
    model = ab.AnisoBEMModel.from_surfaces([skin | dict(sigma=0.3), *ball[1:]])
    older = "standard_1020" in mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(
        "standard_1020" if older else "colin27_1020"
    )
    assert job_of(model, montage, "fsaverage").channels.names == montage.ch_names


@pytest.mark.parametrize("given", [{}, dict(nasion=[0, 0.09, -0.03])])
def test_contacts_in_the_frame_unknown(solution, tmp_path, given):
    positions = {f"A{k}": point for k, point in enumerate(CONTACTS / 2)}
    info = mne.create_info(list(positions), 1000.0, "seeg")
    montage = mne.channels.make_dig_montage(positions, **given)
    info.set_montage(montage, verbose="error")
    mne.io.write_info(tmp_path / "a-info.fif", info)
    for form in (info, tmp_path / "a-info.fif"):
        with pytest.warns(RuntimeWarning, match="made some up.*coord_frame='mri'"):
            job_of(solution, form)
    assert_allclose(job_of(solution, info, None).poles, CONTACTS / 2)
    info.set_montage(mne.channels.make_dig_montage(positions, **MARKS))
    assert_allclose(job_of(solution, info).poles, apply_trans(TRANS, CONTACTS / 2))


def test_contacts_that_fit_only_in_the_head_frame_need_no_fiducials(solution):
    info = info_in("head", 0.083 * ELECTRODES[:12])
    positions = info.get_montage().get_positions()["ch_pos"]
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    assert_allclose(job_of(solution, info).poles, 0.083 * ELECTRODES[:12], atol=1e-6)


def test_which_mni_space_is_meant_is_said(solution):
    info = info_in("mni_tal", CONTACTS)
    with pytest.warns(RuntimeWarning, match="read as MNI305.*MNI152"):
        job_of(solution, info)
    with mne.utils.catch_logging("info") as log:
        job_of(sphere_model(1, subject="fsaverage"), info)
        assert "read as MNI305" in log.getvalue()


def test_a_forward_names_its_files_as_mne_does(solution, tmp_path):
    path = tmp_path / "a-info.fif"
    mne.io.write_info(path, helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 2, 0.3))
    sphere = mne.make_sphere_model((0, 0, 0), None)
    wanted = mne.make_forward_solution(path, "fsaverage", SRC, sphere)["info"]
    found = job_of(solution, path, "fsaverage").channels.forward_info
    for key in ("meas_file", "mri_file", "working_dir", "meas_id"):
        assert found[key] == wanted[key]
