"""Tensors from a diffusion scan."""

import sys

import mne
import nibabel
import numpy as np
import pytest
import scans
import tensor_writers as writers
from numpy.testing import assert_allclose

from mne_anisbem import read_tensors
from mne_anisbem.tensors.fitting import fit_tensors

pytest.importorskip("dipy")

VOLUME = writers.random_volume()
BVECS = np.random.default_rng(0).normal(size=(13, 3))
BVECS *= (np.arange(13) > 0)[:, None] / np.linalg.norm(BVECS, axis=1, keepdims=True)
BVALS = np.r_[0, [1000.0] * 12]


def simulate(bvals=BVALS, bvecs=BVECS, frame="fsl"):
    decay = np.einsum(
        "ni,...ij,nj->...n", bvecs, writers.in_frame(VOLUME, frame), bvecs
    )
    return nibabel.Nifti1Image(900 * np.exp(-bvals * decay), VOLUME.affine)


def assert_exact(*arguments, bvec_frame="fsl", **options):
    found = fit_tensors(*arguments, bvec_frame=bvec_frame, **options)
    assert_allclose(found.data, VOLUME.data, atol=1e-8)


@pytest.mark.parametrize("frame", ["fsl", "voxel", "ras"])
def test_a_simulated_scan_gives_its_tensors_back(frame):
    assert_exact(simulate(frame=frame), BVALS, BVECS, bvec_frame=frame)
    stored = writers.pack(writers.in_frame(VOLUME, frame), writers.UPPER)
    dtifit = read_tensors(writers.nifti(stored, VOLUME.affine), "fsl", bvec_frame=frame)
    writers.assert_same(dtifit, VOLUME)


@pytest.mark.parametrize(
    "style",
    [
        dict(),
        dict(delimiter=",", header="x,y,z", comments="", encoding="utf-8-sig"),
        dict(delimiter="\t", newline="\r\n", encoding="utf-16"),
    ],
)
@pytest.mark.parametrize("rows", [False, True])
def test_tables_beside_the_scan(tmp_path, style, rows):
    simulate().to_filename(tmp_path / "sub-1.2_dwi.nii.gz")
    bvecs = np.where(BVECS == 0, np.nan, BVECS)
    for name, table in (("sub-1.2_dwi.bval", BVALS[:, None]), ("bvecs", bvecs)):
        np.savetxt(tmp_path / name, table.T if rows else table, **style)
    assert_exact(tmp_path / "sub-1.2_dwi.nii.gz")


def test_high_shells_and_derived_volumes_are_left_out():
    bvals, bvecs = np.r_[BVALS, 3 * BVALS[1:]], np.r_[BVECS, BVECS[1:]]
    image = simulate(bvals, bvecs)
    image.dataobj[..., 13:] += 50  # no longer exponential
    assert_exact(image, bvals, bvecs)
    bvals[13], bvecs[13] = 1000, 0
    with pytest.warns(RuntimeWarning, match="trace or ADC"):
        assert_exact(image, bvals, bvecs)
    bvals = np.r_[BVALS[:4], 2 * BVALS[4:]]  # three directions are not enough alone
    assert_exact(simulate(bvals), bvals, BVECS)
    short = BVECS * np.r_[[1] * 7, [0.8] * 6][:, None]
    with pytest.warns(RuntimeWarning, match="squared lengths"):
        assert_exact(simulate(bvecs=short), BVALS, short)


FLAT = BVECS * [1, 1, 0] / np.hypot(*BVECS.T[:2]).clip(1e-9)[:, None]


@pytest.mark.parametrize(
    ("bvals", "bvecs", "message"),
    [
        (BVALS, np.r_[BVECS[:6], -BVECS[1:6], BVECS[1:3]], "Too few directions.* 5 "),
        (BVALS, FLAT, "Too few directions"),
        (BVALS[1:], BVECS, "12 b-values.* 13 volumes"),
        (BVALS, BVECS[:, :2], "13 x 2"),
        (BVALS / 1000, BVECS, "s/mm²"),
        (BVALS, 2 * BVECS, "length 2"),
        (BVALS[::-1], BVECS[::-1], "do not fit the scan"),
        (BVALS + 500, np.r_[BVECS[1:2], BVECS[1:]], "no unweighted"),
        (None, BVECS, "pass bvals"),
    ],
)
def test_tables_that_are_refused(bvals, bvecs, message):
    with pytest.raises(ValueError, match=message):
        fit_tensors(simulate(), bvals, bvecs)


def test_masks_gaps_and_doubts(monkeypatch):
    image, mask = simulate(), np.ones((5, 4, 3))
    image.dataobj[1, 1, 1, 4], mask[0] = np.nan, 0
    with pytest.warns(RuntimeWarning, match="1 voxels .* NaN"):
        found = fit_tensors(image, BVALS, BVECS, bvec_frame="fsl", mask=mask)
    assert "47 with data" in repr(found)
    with pytest.warns(RuntimeWarning, match="cannot tell"):
        assert_exact(simulate(), BVALS, BVECS, bvec_frame="auto")
    monkeypatch.setitem(sys.modules, "dipy", None)
    with pytest.raises(ImportError, match=r"mne_anisbem\[dwi\]"):
        fit_tensors(image)


@pytest.fixture(scope="module")
def fsl(data):
    return read_tensors(data / "dti/fsl/ortho_tensor.nii.gz", "fsl").data


def median_angle(found, wanted):
    white = (scans.anisotropy(wanted) > 0.3) & found.any(axis=(3, 4))
    return np.median(scans.angles(found[white], wanted[white]))


def test_a_real_scan_agrees_with_fsl(data, fsl):
    found = fit_tensors(data / "dti/dwi/ortho.nii.gz").data
    assert median_angle(found, fsl) < 2.5
    ours, theirs = found.any(axis=(3, 4)), fsl.any(axis=(3, 4))
    assert 2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum()) > 0.9


@pytest.mark.parametrize(
    "case", ["(-i,j,k)", "(i,-j,k)", "(i,j,-k)", "(j,i,k)", "QSIPrep", "scanner"]
)
def test_the_frame_is_found(data, fsl, case):
    signal, affine, bvals, bvecs = scans.read_ortho(data)
    signal, wanted, turn = signal[:, :, 16:26], fsl[:, :, 16:26], np.eye(4)
    if case == "QSIPrep":  # LPS, with b-vectors along those axes
        signal = signal[:, ::-1]
        wanted = wanted[:, ::-1]
        affine = affine * [1, -1, 1, 1]
        bvecs = bvecs * [1, -1, 1]
    elif case == "scanner":
        turn = scans.move((20, 10, 0))
        bvecs = bvecs * [-1, 1, 1] @ turn[:3, :3].T
    elif case == "(j,i,k)":
        bvecs = bvecs[:, [1, 0, 2]]
    else:
        bvecs = bvecs * [-1 if "-" in axis else 1 for axis in case.split(",")]
    with mne.utils.catch_logging(verbose=True) as log:
        found = fit_tensors(nibabel.Nifti1Image(signal, turn @ affine), bvals, bvecs)
        assert case in log.getvalue()
    assert median_angle(found.transform(turn, invert=True).data, wanted) < 2.5
