"""MEG rows, against the Sarvas field, MNE, and a direct sum over the currents."""

from contextlib import nullcontext

import mne
import numpy as np
import pytest
from heads import (
    error,
    source_space,
    sphere_model,
)
from helmets import POINTS, against_sarvas, helmet, twist_errors
from mne.io.constants import FIFF

import mne_anisbem as ab
from mne_anisbem._formats.mne_dicts.meg_channels import coil_definitions


@pytest.fixture(scope="module")
def solution():
    return ab.make_aniso_bem_solution(sphere_model(3, skull_anisotropy=10))


@pytest.fixture(scope="module")
def symmetric(solution):
    return ab.make_aniso_bem_solution(solution.model, formulation="symmetric")


@pytest.mark.parametrize("formulation", ["condensed", "symmetric"])
@pytest.mark.parametrize(
    "kind", [FIFF.FIFFV_COIL_VV_MAG_T3, FIFF.FIFFV_COIL_VV_PLANAR_T1]
)
@pytest.mark.slow
def test_a_radially_anisotropic_skull_leaves_the_sarvas_field(
    formulation, kind, request
):
    bem = request.getfixturevalue(
        dict(condensed="solution").get(formulation, formulation)
    )
    errors = error(*against_sarvas(helmet([kind] * 32), bem), False)
    assert np.percentile(errors, 100 if formulation == "condensed" else 50) < 0.01


def test_every_coil_type_of_mne(solution):
    kinds = sorted(coil_definitions())
    assert len(kinds) > 25
    ours, theirs = against_sarvas(helmet(kinds, 0.2), solution)
    errors = np.linalg.norm(ours - theirs, axis=(1, 2)) / np.linalg.norm(
        theirs, axis=(1, 2)
    )
    assert errors.max() < 0.01


def test_a_coil_of_the_users_own(tmp_path):
    (tmp_path / "coil.dat").write_text(
        '1 9999 2 2 0.01 0.03 "two points"\n1 0 0 0 0 0 1\n-0.5 0 0 0.03 0 0 1\n'
    )
    with (
        mne.use_coil_def(tmp_path / "coil.dat"),
        pytest.warns(RuntimeWarning, match="coil table"),
    ):
        found = against_sarvas(helmet([9999] * 20), sphere_model(2), POINTS / 2)
    assert error(*found, False).max() < 0.02


@pytest.mark.parametrize(("grade", "ignore_ref"), [(0, False), (1, False), (1, True)])
def test_gradient_compensation(solution, grade, ignore_ref):
    kinds = [FIFF.FIFFV_COIL_CTF_GRAD | grade << 16] * 20 + [
        FIFF.FIFFV_COIL_CTF_REF_MAG
    ] * 3
    info = helmet(kinds, n_references=3)
    weights = np.random.default_rng(0).normal(size=(20, 3))
    names = dict(row_names=info["ch_names"][:20], col_names=info["ch_names"][20:])
    matrix = dict(nrow=20, ncol=3, data=weights, **names)
    info["comps"].append(
        dict(
            ctfkind=0x47314252,
            kind=1,
            save_calibrated=False,
            rowcals=np.ones(20),
            colcals=np.ones(3),
            data=matrix,
        )
    )
    with pytest.warns(match="M0.*rows are not") if ignore_ref else nullcontext():
        ours, theirs = against_sarvas(info, solution, ignore_ref=ignore_ref)
    assert len(ours) == 20 and error(ours, theirs, False).max() < 0.01
    plain = against_sarvas(
        mne.pick_info(helmet([FIFF.FIFFV_COIL_CTF_GRAD] * 23), range(20)), solution
    )[1]
    assert (error(ours, plain, False).min() > 0.5) == (grade and not ignore_ref)


def test_sensors_inside_the_head(solution):
    info, src = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 5), source_space(POINTS)
    info["chs"][0]["loc"][:3] *= 0.76
    with pytest.raises(RuntimeError, match="1 MEG sensors inside"):
        ab.make_aniso_forward_solution(info, None, src, solution)
    with pytest.warns(RuntimeWarning, match="1 MEG sensors inside"):
        ab.make_aniso_forward_solution(info, None, src, solution, on_inside="warn")
    assert (
        ab.make_aniso_forward_solution(info, None, src, solution, on_inside="ignore")[
            "nchan"
        ]
        == 5
    )


@pytest.mark.slow
def test_a_single_layer_serves_meg_alone(demo_files, demo_src):
    head = dict(
        subject="demo", ico=3, conductivity=[0.3], subjects_dir=demo_files.subjects_dir
    )
    model, info = ab.make_aniso_bem_model(**head), ab.datasets.make_demo_info(meg=True)
    info = mne.pick_info(info, np.arange(0, info["nchan"], 7))
    with pytest.raises(RuntimeError, match="single-layer.*eeg=False"):
        ab.make_aniso_forward_solution(info, demo_files.trans, demo_src, model)
    ours = ab.make_aniso_forward_solution(
        info, demo_files.trans, demo_src, model, eeg=False
    )
    bem = mne.make_bem_solution(mne.make_bem_model(**head))
    theirs = mne.make_forward_solution(info, demo_files.trans, demo_src, bem, eeg=False)
    assert np.median(ab.compare_forwards(ours, theirs, ch_type="grad").error) < 0.02


def test_an_anisotropic_surface_domain_is_refused():
    model = sphere_model(1, conductivity=[np.diag([0.2, 0.3, 0.4]), 0.01, 0.3])
    with pytest.raises(NotImplementedError, match="meg=False"):
        against_sarvas(helmet([FIFF.FIFFV_COIL_VV_MAG_T3] * 5), model, POINTS / 2)


@pytest.mark.slow
def test_a_tensor_field_converges_to_the_biot_savart_sum():
    errors = twist_errors((24, 16, 8))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.05


@pytest.mark.slow
def test_isotropic_sample_agrees_with_mne(sample):
    head = dict(subject="sample", ico=3, subjects_dir=sample.subjects_dir)
    src = source_space(sample.known["source_rr_mri"][::4])
    bem = mne.make_bem_solution(mne.make_bem_model(**head))
    info = mne.pick_info(sample.info, mne.pick_types(sample.info, meg=True)[::13])
    theirs = mne.make_forward_solution(info, sample.trans, src, bem, mindist=8.0)
    ours = ab.make_aniso_forward_solution(
        info, sample.trans, src, ab.make_aniso_bem_model(**head), mindist=8.0
    )
    for ch_type in ("grad", "mag"):
        assert (
            np.median(ab.compare_forwards(ours, theirs, ch_type=ch_type).error) < 0.02
        )
