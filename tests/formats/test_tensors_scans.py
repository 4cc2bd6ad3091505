"""Real scans from each program, and the orientation check."""

import nibabel
import numpy as np
import pytest
import scans
import tensor_writers as writers
from numpy.testing import assert_allclose
from tensor_writers import assert_same

from mne_anisbem import (
    TensorVolume,
    check_tensor_orientation,
    dti_to_conductivity,
    make_tissue_conductivity,
    make_white_matter_mask,
    read_tensors,
)
from mne_anisbem._core.grid.image import Image
from mne_anisbem._core.maths.algebra import fractional_anisotropy
from mne_anisbem._formats.volumes.mif import read_mif
from mne_anisbem.tensors.volume import image_of


@pytest.fixture(scope="module")
def ortho(data):
    return read_tensors(data / "dti/fsl/ortho_tensor.nii.gz", "fsl")


def principal(tensors):
    return np.linalg.eigh(tensors)[1][..., 2]


def degrees(a, b):
    cosines = np.abs(np.sum(a * b, axis=-1)) / np.linalg.norm(b, axis=-1)
    return np.degrees(np.arccos(np.minimum(cosines, 1)))


def median_angle(volume, other):
    """Compare principal directions at the same places, where FA exceeds 0.4."""
    there = Image(other.data, other.affine).resample(image_of(volume).grid)
    both = (fractional_anisotropy(volume.data) > 0.4) & there.any(axis=(3, 4))
    assert both.sum() > 1000
    return np.median(degrees(principal(volume.data[both]), principal(there[both])))


def test_one_scan_through_every_convention(data, tmp_path):
    volume = read_tensors(data / "dti/fsl/axis_tensor.nii.gz", "fsl")
    affine = volume.affine @ scans.move(shift=(20, 20, 12))
    volume = TensorVolume(volume.data[20:52, 20:52, 12:24], affine, kind="diffusion")
    volume = writers.flip_storage(volume)
    for _, arguments in writers.write_every_convention(volume, tmp_path):
        assert_same(read_tensors(**arguments), volume)


def test_fsl_resaved_with_its_first_axis_reversed(data, ortho):
    image = nibabel.load(data / "dti/fsl/ortho_tensor.nii.gz").slicer[::-1]
    assert np.linalg.det(image.affine) > 0
    assert_same(read_tensors(image, "fsl"), writers.flip_storage(ortho))


def test_files_of_one_fit_agree(data, ortho):
    assert_same(read_tensors(data / "dti/fsl/ortho_V1.nii.gz", "fsl"), ortho)
    assert_same(read_tensors(data / "dti/ants/ortho_DT.nii.gz", "ants"), ortho)
    moved = ortho.transform(data / "dti/dti_to_sample.txt")
    assert_same(read_tensors(data / "dti/sample_tensor.nii.gz", "fsl"), moved)
    with pytest.raises(ValueError, match="most tensors .* not positive.*fit.*'fsl'"):
        read_tensors(data / "dti/fsl/ortho_tensor.nii.gz", "mrtrix")


@pytest.mark.parametrize(
    ("name", "convention", "limit"),
    [("fsl/roll_tensor", "fsl", 8), ("ants/axis_DT", "ants", 10)],
)
def test_tilted_scans_agree(data, ortho, name, convention, limit):
    tilted = read_tensors(data / f"dti/{name}.nii.gz", convention)
    assert median_angle(ortho, tilted) < limit


def test_dipy_fit_agrees_with_fsl(data, ortho):
    dti = pytest.importorskip("dipy.reconst.dti")
    from dipy.core.gradients import gradient_table
    from dipy.io.utils import nifti1_symmat

    bvals, bvecs = (np.loadtxt(data / f"dti/dwi/ortho.{e}") for e in ("bval", "bvec"))
    scan = nibabel.load(data / "dti/dwi/ortho.nii.gz")
    mask = nibabel.load(data / "dti/dwi/ortho_mask.nii.gz").get_fdata() > 0
    mask[:, :, :10] = mask[:, :, 24:] = False
    model = dti.TensorModel(gradient_table(bvals, bvecs=bvecs.T))
    fit = model.fit(scan.get_fdata(), mask=mask)
    found = read_tensors(fit, bvec_frame="fsl", affine=scan.affine)
    assert median_angle(ortho, found) < 10
    image = nifti1_symmat(fit.lower_triangular(), scan.affine)
    assert_same(read_tensors(image, "dipy", bvec_frame="fsl"), found)
    with pytest.warns(RuntimeWarning, match=r"\(-i,j,k\)"):
        read_tensors(fit, bvec_frame="ras", affine=scan.affine)
    with pytest.raises(ValueError, match="affine"):
        read_tensors(fit, bvec_frame="fsl")


def test_mrtrix_metrics_are_matched(data):
    volume = read_tensors(data / "dti/mrtrix/dt.mif")
    anisotropy = read_mif(data / "dti/mrtrix/fa.mif")[0]
    assert_allclose(fractional_anisotropy(volume.data), anisotropy, atol=1e-5)
    vectors = read_mif(data / "dti/mrtrix/eigvec1.mif")[0]
    assert degrees(principal(volume.data), vectors).max() < 0.1


def test_nrrd_in_lps_is_placed_in_ras(data):
    volume = read_tensors(data / "dti/nrrd/ImageTest1.nrrd")
    assert volume.data.shape == (32, 32, 25, 3, 3)
    assert_allclose(np.diag(volume.affine), [-6.046875, -6.046875, 6.18, 1])
    assert_allclose(volume.affine[:3, 3], [93.726562, 93.726562, -61.41])
    helix = read_tensors(data / "dti/nrrd/helix-DTI.nhdr")
    assert helix.data.shape == (64, 32, 16, 3, 3)


@pytest.mark.parametrize(
    ("name", "convention"),
    [
        ("fsl/ortho_tensor.nii.gz", "fsl"),
        ("fsl/roll_tensor.nii.gz", "fsl"),
        ("ants/axis_DT.nii.gz", "ants"),
        ("mrtrix/ms_dt.mif", None),
        ("nrrd/ImageTest1.nrrd", None),
    ],
)
def test_each_flip_is_caught(data, name, convention):
    volume = scans.cropped(read_tensors(data / "dti" / name, convention))
    scores = check_tensor_orientation(volume)
    assert max(scores, key=scores.get) == "i,j,k"
    axes = volume.affine[:3, :3] / np.linalg.norm(volume.affine[:3, :3], axis=0)
    for reading, matrix in {
        "-i,j,k": np.diag([-1, 1, 1]),
        "i,-j,k": np.diag([1, -1, 1]),
        "i,j,-k": np.diag([1, 1, -1]),
        "j,i,k": np.eye(3)[[1, 0, 2]],
    }.items():
        turn = axes @ matrix @ axes.T
        wrong = TensorVolume(
            turn @ volume.data @ turn.T, volume.affine, kind="diffusion"
        )
        with pytest.warns(RuntimeWarning, match=rf"as \({reading}\)"):
            check_tensor_orientation(wrong)


def fibres(directions, size):
    """Make tensors along directions, with water where those are zero."""
    lengths = np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    unit = directions / lengths
    data = 3e-4 * np.eye(3) + 1.2e-3 * unit[..., None] * unit[..., None, :]
    return TensorVolume(data, np.diag([size] * 3 + [1.0]), kind="diffusion")


def test_flip_of_thin_bundles_is_caught_on_reading():
    i, j, _ = np.indices((24, 24, 24))
    volume = fibres(((i - j) % 6 < 2)[..., None] * np.array([1.0, 1, 0]), 2)
    image = writers.nifti(writers.pack(volume.data, writers.UPPER), volume.affine)
    read_tensors(image, "dipy-upper", bvec_frame="voxel")
    with pytest.warns(RuntimeWarning, match="orientation .* flipped"):
        read_tensors(image, "fsl")


@pytest.mark.parametrize("size", [2, 4, 6])
def test_smooth_fields_noise_and_crops_are_quiet(size):
    x = size * (np.moveaxis(np.indices((24, 24, 24)), 0, -1) - 11.3)
    noise = np.random.default_rng(0).normal(size=x.shape)
    waves = np.sin(x[..., [1, 2, 0]] / 15) + 0.3
    for field in (x, np.cross([0, 0, 1], x), np.cross([1, 2, 3], x), waves, noise):
        assert len(check_tensor_orientation(fibres(field, size))) == 24
    assert check_tensor_orientation(fibres(noise[:4, :4, :4], size)) == {}
    assert check_tensor_orientation(fibres(0 * x, size)) == {}


def test_real_segmentation(data):
    subjects_dir = data / "subjects"
    tensors = read_tensors(data / "dti/sample_tensor.nii.gz", "fsl")
    white = make_white_matter_mask("sample", subjects_dir)
    assert 400 < 27e-3 * white.get_fdata().sum() < 700  # ml
    tissues = make_tissue_conductivity("sample", subjects_dir)
    found = dti_to_conductivity(tensors, tissues, mask=white).data
    assert_allclose(np.cbrt(np.linalg.det(found)), tissues.data[..., 0, 0])
    anisotropic = fractional_anisotropy(found) > 0.1
    assert anisotropic.sum() > 0.4 * white.get_fdata().sum()
    assert white.get_fdata()[anisotropic].all()
