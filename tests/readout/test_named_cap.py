"""Electrodes with 10-05 names, against the head."""

import mne
import numpy as np
import pytest
from heads import eeg_info, sphere_model
from mne.transforms import apply_trans, rotation, translation

import mne_anisbem as ab
from mne_anisbem._formats.mne_dicts.channels import Channels, Wanted
from mne_anisbem._readout.sensor_checks import check_sensors

OLD = dict(T7="T3", T8="T4", P7="T5", P8="T6")
ASTRAY = "10-05 names lie a median"


@pytest.fixture(scope="module")
def model(demo_files):
    return ab.make_aniso_bem_model("demo", 3, subjects_dir=demo_files.subjects_dir)


def check(model, info, trans):
    head = model._head
    check_sensors(head, Channels.read(info, trans, Wanted(), head.frame), "raise")


def slid(model, trans, turn, names=None):
    """Turn the demo's cap about the middle of the head, and lay it on the skin."""
    info = ab.datasets.make_demo_info()
    middle = translation(0, -0.02, 0.01)
    move = middle @ turn @ np.linalg.inv(middle) @ mne.read_trans(trans)["trans"]
    points = apply_trans(move, [ch["loc"][:3] for ch in info["chs"]])
    skin = model.surfaces[0]["rr"]
    nearest = np.linalg.norm(points[:, None] - skin, axis=2).argmin(1)
    cap = eeg_info(skin[nearest])
    names = names or info["ch_names"]
    mne.rename_channels(cap, dict(zip(cap["ch_names"], names, strict=True)))
    return cap


@pytest.mark.parametrize(
    "turn", [(0.5, 0, 0), (-0.5, 0, 0), (0, 0.4, 0), (0, 0, 0.4), (0, 0, np.pi)]
)
def test_a_cap_that_slid(model, demo_files, turn):
    with pytest.warns(RuntimeWarning, match=f"64 electrodes with {ASTRAY}"):
        check(model, slid(model, demo_files.trans, rotation(*turn)), None)


@pytest.mark.parametrize("style", [str.lower, "EEG {}-REF".format, "{}.".format])
def test_names_as_clinics_write_them(model, demo_files, style):
    names = [style(OLD.get(n, n)) for n in ab.datasets.make_demo_info()["ch_names"]]
    with pytest.warns(RuntimeWarning, match=f"64 electrodes with {ASTRAY}"):
        check(model, slid(model, demo_files.trans, rotation(0.5), names), None)


def test_names_and_heads_that_tell_nothing(model, demo_files):
    banks = [f"{bank}{k + 1}" for bank in "CFPO" for k in range(16)]
    check(model, slid(model, demo_files.trans, rotation(0.5), banks), None)
    cap = mne.channels.make_standard_montage("biosemi32", head_size=0.1)
    points = np.array(list(cap.get_positions()["ch_pos"].values()))[::-1]
    cap = dict(zip(cap.ch_names, points, strict=True))
    check(sphere_model(2), mne.channels.make_dig_montage(cap, coord_frame="head"), None)


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.6, 0, 0), (0, 0, np.pi), (1.6, 0, 1)])
def test_a_sound_cap_however_the_head_lies(model, demo_files, turn):
    move = translation(0.1, 0, 0.05) @ rotation(*turn)
    surfaces = [dict(s, rr=apply_trans(move, s["rr"])) for s in model.surfaces]
    turned = ab.AnisoBEMModel.from_surfaces(surfaces)
    trans = mne.Transform("mri", "head", np.linalg.inv(move))
    check(turned, slid(model, demo_files.trans, np.eye(4)), trans)
    with pytest.warns(RuntimeWarning, match=ASTRAY):
        check(turned, slid(model, demo_files.trans, rotation(0, 0, 0.4)), trans)


@pytest.mark.skipif(
    "fsaverage_1005" not in mne.channels.get_builtin_montages(), reason="an older MNE"
)
def test_the_recipe_without_an_mri(model, tmp_path):
    model.write_subject("a", tmp_path)

    def recipe(name):
        montage = mne.channels.make_standard_montage(name)
        info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage)
        coreg = mne.coreg.Coregistration(info, "a", tmp_path)
        check(model, info, coreg.fit_fiducials().fit_icp().trans)

    for name in ("fsaverage_1005", "colin27_1020", "easycap-M1"):
        recipe(name)
    with pytest.warns(RuntimeWarning, match=ASTRAY):
        recipe("spherical_1005")
