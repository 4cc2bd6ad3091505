"""Tensors from a diffusion scan."""

import sys
import tracemalloc
import warnings

import mne
import nibabel
import numpy as np
import pytest
import scans
import tensor_writers as writers
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

from mne_anisbem import read_tensors
from mne_anisbem._images.dwi.scan_volumes import check_residuals, choose_volumes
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


@pytest.fixture(scope="module")
def ortho(data):
    return scans.read_ortho(data)


def median_angle(found, wanted):
    white = (scans.anisotropy(wanted) > 0.3) & found.any(axis=(3, 4))
    return np.median(scans.angles(found[white], wanted[white]))


@pytest.mark.slow
def test_a_real_scan_agrees_with_fsl(data, fsl):
    found = fit_tensors(data / "dti/dwi/ortho.nii.gz").data
    assert median_angle(found, fsl) < 2.5
    ours, theirs = found.any(axis=(3, 4)), fsl.any(axis=(3, 4))
    assert 2 * np.sum(ours & theirs) / (ours.sum() + theirs.sum()) > 0.9


@pytest.mark.parametrize(
    "case", ["(-i,j,k)", "(i,-j,k)", "(i,j,-k)", "(j,i,k)", "QSIPrep", "scanner"]
)
def test_the_frame_is_found(ortho, fsl, case):
    signal, affine, bvals, bvecs = ortho
    slab = np.s_[10:62, 5:67, 17:25]
    signal, wanted, turn = signal[slab], fsl[slab], np.eye(4)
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


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("z,y,x", "zyx"),
        ('"bvec_y","bvec_x","bvec_z"', "yxz"),
        (",Gz,Gx,Gy", "nzxy"),
        ("b (s/mm2),z,x,y", "bzxy"),
        ("Directions in the order y z x", "yzx"),
        ("", "nxyz"),
        ("", "bxyz"),
    ],
)
def test_columns_are_read_by_their_names(tmp_path, heading, columns):
    known = dict(zip("xyzbn", (*BVECS.T, BVALS, np.arange(13)), strict=True))
    table = np.transpose([known[name] for name in columns])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=heading, comments="")
    assert_exact(simulate(), None if "b" in columns else BVALS, tmp_path / "a.csv")


def test_named_rows_and_headings_that_are_refused(tmp_path):
    path = tmp_path / "a.csv"
    rows = (",".join(map(str, ["xyz"[i], *BVECS[:, i]])) for i in (2, 0, 1))
    path.write_text("\n".join(rows))
    assert_exact(simulate(), BVALS, path)
    np.savetxt(path, BVECS, header="x y y", comments="")
    with pytest.raises(ValueError, match="x, y and z once each"):
        fit_tensors(simulate(), BVALS, path)


def test_mrtrix_table_is_in_the_scanners_axes(tmp_path):
    simulate(frame="ras").to_filename(scan := tmp_path / "dwi.nii.gz")
    table = tmp_path / "dwi.b"
    np.savetxt(table, np.c_[BVECS, BVALS], header="command_history: mrinfo")
    for tables in ((), (table,), (None, table), (BVALS, np.c_[BVECS, BVALS])):
        assert_exact(nibabel.load(scan), *tables, bvec_frame="auto")
    with pytest.raises(ValueError, match="other b-values"):
        fit_tensors(scan, 2 * BVALS, table)


def joined(*runs, order=slice(None)):
    """Join runs, each a factor on the b-values and one on the intensity."""
    bvals = np.concatenate([BVALS[order] * b for b, _ in runs])
    bvecs = np.concatenate([BVECS[order]] * len(runs))
    image = simulate(bvals, bvecs)
    image.dataobj[:] *= np.repeat([gain for _, gain in runs], 13)
    return image, bvals, bvecs


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("other", [(2.5, 0.75), (2.5, 0.3), (1, 0.75), (0.5, 1.3)])
def test_runs_of_different_intensity(other, order):
    assert_exact(*joined((1, 1), other, order=order))
    assert_exact(*joined(other, (1, 1), order=order))


def test_runs_that_leave_a_doubt():
    image, bvals, bvecs = joined((1, 1), (2.5, 0.75))
    order = np.argsort(bvals, kind="stable")
    by_b = nibabel.Nifti1Image(image.dataobj[..., order], image.affine)
    with pytest.warns(RuntimeWarning, match="keep each run together"):
        fit_tensors(by_b, bvals[order], bvecs[order], bvec_frame="fsl")
    image, bvals, bvecs = joined((1, 1), (1, 1))
    image.dataobj[..., 13] *= 0.8
    with pytest.warns(RuntimeWarning, match="volumes 13 .* 0.80 times"):
        assert_exact(image, bvals, bvecs)


def test_only_the_fitted_volumes_are_read(tmp_path, monkeypatch):
    bvals, bvecs = np.r_[BVALS, [3000] * 600], np.r_[BVECS, np.tile(BVECS[1:], (50, 1))]
    signal = np.zeros((30, 30, 20, len(bvals)), np.float32)
    signal[:5, :4, :3] = simulate(bvals, bvecs).dataobj
    nibabel.Nifti1Image(signal, VOLUME.affine).to_filename(tmp_path / "a.nii.gz")
    how = dict(bvec_frame="fsl", mask=signal[..., 0])
    assert_exact(simulate(), BVALS, BVECS)  # so that imports are not counted
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "10MB")
    tracemalloc.start()
    found = fit_tensors(tmp_path / "a.nii.gz", bvals, bvecs, **how)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6 < signal.nbytes / 4
    assert_allclose(found.data[:5, :4, :3], VOLUME.data, atol=1e-8)
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "5MB")
    with pytest.raises(MemoryError, match="13 volumes of 30 x 30 x 20"):
        fit_tensors(tmp_path / "a.nii.gz", bvals, bvecs, **how)


@pytest.mark.parametrize(
    ("fault", "where"),
    [("rolled", ""), ("exchanged", "volumes 3, 9 "), ("lost slices", "volume 5 ")],
)
def test_a_scan_that_disagrees_with_its_table(ortho, fault, where):
    signal, affine, bvals, bvecs = ortho
    signal, bvecs = signal[18:54, 18:54, 16:24].copy(), bvecs.copy()
    if fault == "rolled":
        bvecs[1:] = np.roll(bvecs[1:], 1, axis=0)
    elif fault == "exchanged":
        bvecs[[3, 9]] = bvecs[[9, 3]]
    else:
        signal[:, :, 3:5, 5] *= 0.2
    with pytest.warns(RuntimeWarning) as said:
        fit_tensors(nibabel.Nifti1Image(signal, affine), bvals, bvecs)
    assert "disagrees" in str(said[0].message) and where in str(said[0].message)


def test_smoothed_noise_is_no_disagreement(ortho):
    signal, affine, bvals, bvecs = ortho
    noise = np.random.default_rng(0).normal(0, 20, (72, 72, 8, 21))
    signal = gaussian_filter(abs(signal[:, :, 16:24] + noise), (0.6, 0.6, 0.6, 0))
    table = choose_volumes(bvals, bvecs)
    with mne.utils.catch_logging(verbose=True) as log:
        check_residuals(signal, signal[..., 0] > 150, affine, table)
        assert "Apart from noise, the residuals are" in log.getvalue()


@pytest.mark.slow
def test_b_vectors_that_were_not_turned_with_the_scan(ortho):
    signal, affine, bvals, bvecs = ortho
    image = nibabel.Nifti1Image(signal[:, :, 8:26], affine)
    with pytest.warns(RuntimeWarning, match="b-vectors looks wrong.* by (2|3).°"):
        fit_tensors(image, bvals, bvecs @ scans.move((0, 0, 30))[:3, :3])


@pytest.mark.parametrize(
    ("heading", "row"),
    [("x;y;z", "{};{};{}"), ("x,y,z", '"{}","{}","{}"'), ("", "{}\t{}\t{}")],
)
def test_decimal_commas_are_named_as_the_fault(tmp_path, heading, row):
    rows = (row.format(*vector).replace(".", ",") for vector in BVECS)
    (tmp_path / "a.csv").write_text("\n".join([heading, *rows]))
    with pytest.raises(ValueError, match="Write decimals with a point"):
        fit_tensors(simulate(), BVALS, tmp_path / "a.csv")


@pytest.mark.slow
def test_a_derived_map_that_is_listed_as_unweighted(ortho):
    signal, affine, bvals, bvecs = ortho
    signal = signal[:, :, 18:24]

    def fit(*extra, at=0):
        image = nibabel.Nifti1Image(
            np.insert(signal, [at] * len(extra), np.stack(extra, 3), 3)
            if extra
            else signal,
            affine,
        )
        table = (
            np.insert(column, [at] * len(extra), 0, 0) if extra else column
            for column in (bvals, bvecs)
        )
        return fit_tensors(image, *table, bvec_frame="fsl").data

    logs = np.log(signal.clip(1))
    adc = abs(logs[..., 0] - logs[..., 1:].mean(3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(cannot|too few|flipped)")
        wanted = fit()
        assert wanted.any((3, 4)).mean() < 0.6
        for at in (0, len(bvals)):
            with pytest.warns(RuntimeWarning, match=rf"volumes {at} .*\(ADC\)"):
                assert_allclose(fit(1000 * adc, at=at), wanted, atol=1e-9)
        # Any other map with a bright background leaves the mask as it was too.
        assert_allclose(fit(np.full(adc.shape, 2e4), at=len(bvals)), wanted, atol=1e-9)
