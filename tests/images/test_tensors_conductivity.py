"""The four rules, masks, tissues, and the conductivity that the brain receives."""

import mne
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates
from tensor_writers import random_volume, rigid

from mne_anisbem import (
    TensorVolume,
    dti_to_conductivity,
    make_tissue_conductivity,
    make_white_matter_mask,
)
from mne_anisbem._head.subject_images import SubjectImages
from mne_anisbem._images.tensors.sampling import brain_conductivity, sample_conductivity
from mne_anisbem.tensors.volume import image_of

AXES = rigid()[:3, :3]
EYE = np.eye(3)


def turned(values):
    return AXES * np.array(values, float)[..., None, :] @ AXES.T


def row_of(*values):
    """Make a row of diffusion tensors from eigenvalues in µm²/ms."""
    data = 1e-3 * turned(values)[:, None, None]
    return TensorVolume(data, np.eye(4), kind="diffusion")


def uniform(shape, affine, coord_frame="ras"):
    data = np.broadcast_to(1e-3 * turned([2, 0.5, 0.125 * 2]), (*shape, 3, 3))
    return TensorVolume(data, affine, kind="diffusion", coord_frame=coord_frame)


def anisotropic(volume):
    return np.abs(volume.data[..., 0, 1]) > 1e-9


@pytest.fixture
def subjects_dir(tmp_path):
    """Make subject "s": an oblique T1, and slabs of five labels in 2 mm voxels."""
    (mri := tmp_path / "s" / "mri").mkdir(parents=True)
    labels = np.zeros((14, 6, 6), np.uint8)
    labels[2:12] = np.repeat([3, 41, 251, 4, 30], 2)[:, None, None]
    nibabel.MGHImage(labels, np.diag([2.0, 2, 2, 1])).to_filename(mri / "aseg.mgz")
    affine = rigid() @ np.diag([-2.0, 2, 2, 1])
    nibabel.MGHImage(labels, affine).to_filename(mri / "T1.mgz")
    return tmp_path


@pytest.mark.parametrize(
    ("method", "first", "second"),
    [
        ("volume", [0.8, 0.4, 0.2], [1.6, 0.2, 0.2]),
        ("tuch", [0.739344, 0.317344, 0.106344], [1.583344, 0.197918, 0.197918]),
        ("direct", [0.8, 0.4, 0.2], [1.6, 0.2, 0.2]),
        ("ratio", [1.6, 0.2, 0.2], [1.6, 0.2, 0.2]),
    ],
)
def test_rules_by_hand(method, first, second):
    tensors = row_of([1, 0.5, 0.25], [2, 0.1, 0.05], [0.8, 0.7, 0.7], [0, 0, 0])
    found = dti_to_conductivity(tensors, 0.4, method=method, max_ratio=8)
    wanted = turned([first, second, [0.4] * 3, [0.4] * 3])
    assert_allclose(found.data[:, 0, 0], wanted, atol=1e-12)
    assert found.kind == "conductivity"


def test_direct_has_one_factor_where_volume_has_many():
    tensors = row_of([1, 0.5, 0.25], [2, 1, 0.5])
    direct = dti_to_conductivity(tensors, method="direct").data
    assert_allclose(direct, tensors.data * 300 / np.cbrt((0.125 + 1) / 2))
    assert_allclose(np.linalg.det(dti_to_conductivity(tensors).data), 0.3**3)


def test_tuch_needs_its_unit_and_stays_positive():
    tensors = row_of([1, 0.5, 0.25], [1, 0.5, 0.25], [0.1, 0.05, 0.02])
    assert_allclose(
        dti_to_conductivity(tensors, method="tuch").data[2, 0, 0], 0.3 * EYE, atol=1e-15
    )
    large = TensorVolume(1000 * tensors.data, tensors.affine, kind="diffusion")
    with pytest.raises(ValueError, match="0.583.*DTI-TK"):
        dti_to_conductivity(large, method="tuch")
    for method in ("volume", "direct", "ratio"):
        a, b = (dti_to_conductivity(t, method=method) for t in (tensors, large))
        assert_allclose(a.data, b.data)


def test_noisy_voxels_are_isotropic_and_counted(tmp_path):
    tensors = random_volume()
    tensors.data[0, 0, :] = turned([[1, 1, -0.1], [1, -1, -1], [-1, -1, -1]]) * 1e-3
    tensors.data[1, 0, :2, 0, 0] = np.nan
    tensors.data[1, 0, 2, 1, 1] = np.inf
    with mne.utils.catch_logging(verbose=True) as log:
        found = dti_to_conductivity(tensors.transform(np.eye(4)))
        assert "3 not positive definite, 2 NaN, 1 infinite" in log.getvalue()
    assert_array_equal(found.data[:2, 0], np.broadcast_to(0.3 * EYE, (2, 3, 3, 3)))
    assert anisotropic(found).sum() == 54
    tensors.data[2:4] *= -1
    with pytest.warns(RuntimeWarning, match="27 not positive definite"):
        dti_to_conductivity(tensors)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(tensors="dti.nii"), "read_tensors"),
        (dict(tensors=row_of([0, 0, 0])), "all zero"),
        (dict(tensors=row_of([1, 1, -1])), "none is usable"),
        (dict(tensors=dti_to_conductivity(random_volume())), "conductivity already"),
        (dict(conductivity=0), "above 0"),
        (dict(conductivity=np.nan), "finite"),
        (dict(conductivity=(0.3, 0.006, 0.3)), "number"),
        (dict(conductivity=dti_to_conductivity(random_volume())), "isotropic"),
        (dict(method="vn"), "'volume', 'tuch'"),
        (dict(fa_threshold=20), "below 1"),
        (dict(max_ratio=0.1), "at least 1"),
        (dict(mask=np.ones((3, 4, 5))), "tensors' shape"),
        (dict(mask=np.zeros((5, 4, 3))), "mask is empty"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dti_to_conductivity(**{"tensors": random_volume(), **change})


def test_conversion_past_the_memory_limit(monkeypatch):
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "5KB")
    with pytest.raises(MemoryError, match="5 x 4 x 3 voxels.*Crop"):
        dti_to_conductivity(random_volume())


def test_threshold_that_leaves_nothing():
    with pytest.warns(RuntimeWarning, match="isotropic everywhere"):
        dti_to_conductivity(random_volume(), fa_threshold=0.99)


def test_mask_on_any_grid(tmp_path):
    tensors = uniform((6, 5, 4), rigid() @ np.diag([3.0, 3, 3, 1]))
    index = np.moveaxis(np.indices((6, 5, 4)), 0, -1)
    wanted = nibabel.affines.apply_affine(tensors.affine, index)[..., 0] > -8
    affine = np.array([[0, 0, -1, 29.5], [1, 0, 0, -30], [0, 1, 0, -30], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(0.2 + 0.7 * (np.indices((70,) * 3)[2] < 38), affine)
    image.to_filename(tmp_path / "mask.nii")
    assert 20 < wanted.sum() < 100
    for mask in (wanted, wanted.astype(int), image, tmp_path / "mask.nii"):
        assert_array_equal(anisotropic(dti_to_conductivity(tensors, mask=mask)), wanted)


def test_mask_from_another_world():
    tensors = uniform((6, 5, 4), np.eye(4))
    image = nibabel.MGHImage(np.ones((6, 5, 4), np.uint8), np.eye(4))
    with pytest.warns(RuntimeWarning, match="before `TensorVolume.transform"):
        dti_to_conductivity(tensors.transform(rigid((0, 0, 0), (2, 0, 0))), mask=image)
    with pytest.raises(ValueError, match="scanner RAS"):
        dti_to_conductivity(uniform((9, 9, 9), np.eye(4), "mri"), mask=image)


def test_white_matter_and_tissues(subjects_dir):
    white = make_white_matter_mask("s", subjects_dir)
    tissues = make_tissue_conductivity("s", subjects_dir, white=0.1)
    points = np.column_stack([[1, 5, 9, 13, 17, 21], [4] * 6, [4] * 6]) / 1e3
    scalars = np.array([0.25, 0.33, 0.1, 0.1, 1.79, 0.25])
    assert_allclose(
        sample_conductivity(tissues, points, 0.25), scalars[:, None, None] * EYE
    )
    tensors = uniform((4, 3, 3), np.diag([3.1, 5, 5, 1]))  # ends at x = 10.85 mm
    assert_array_equal(
        anisotropic(dti_to_conductivity(tensors, mask=white))[:, 1, 1], [0, 0, 0, 1]
    )
    both = dti_to_conductivity(tensors, tissues, mask=white)
    wanted = scalars[:, None, None] * EYE
    wanted[2] = 0.1 * turned([2, 0.5, 0.25]) / np.cbrt(0.25)
    assert_allclose(sample_conductivity(both, points, 0.25), wanted, atol=1e-14)
    with pytest.raises(ValueError, match="csf must be"):
        make_tissue_conductivity("s", subjects_dir, csf=-1)
    (subjects_dir / "s/mri/aseg.mgz").unlink()
    with pytest.raises(FileNotFoundError, match="aseg.mgz is missing"):
        make_white_matter_mask("s", subjects_dir)


def test_scanner_ras_goes_through_the_t1(subjects_dir):
    (subjects_dir / "s/mri/aseg.mgz").unlink()  # which has another frame
    t1 = nibabel.load(subjects_dir / "s/mri/T1.mgz")
    axes = t1.affine[:3, :3] / 2
    data = (axes * [0.5, 0.3, 0.1] @ axes.T).reshape(1, 1, 1, 3, 3)
    tensors = TensorVolume(data, t1.affine, kind="conductivity")
    found = brain_conductivity(image_of(tensors), 0.3, "s", subjects_dir)
    # In the MRI frame the T1's voxel axes are left, inferior and anterior.
    assert_allclose(found.data[0, 0, 0], np.diag([0.5, 0.1, 0.3]), atol=1e-6)
    assert_allclose(found.affine, t1.header.get_vox2ras_tkr(), atol=1e-5)
    assert (found.coord_frame, tensors.coord_frame) == ("mri", "ras")
    with pytest.raises(ValueError, match="no subject.*coord_frame='mri'"):
        brain_conductivity(image_of(tensors), 0.3, None, None)
    (subjects_dir / "s/mri/T1.mgz").write_bytes(b"not an image")
    with pytest.raises(ValueError, match="Cannot read .*T1.mgz"):
        brain_conductivity(image_of(tensors), 0.3, "s", subjects_dir)
    (subjects_dir / "s/mri/T1.mgz").unlink()
    with pytest.raises(FileNotFoundError, match="T1.mgz is missing"):
        brain_conductivity(image_of(tensors), 0.3, "s", subjects_dir)


def test_conductivity_volumes_are_checked():
    def check(data):
        volume = TensorVolume(data, np.eye(4), kind="conductivity", coord_frame="mri")
        return brain_conductivity(image_of(volume), 0.3, None, None)

    data = 400 * random_volume().data
    for factor, message in (
        (0, "all zero"),
        (1 / 400, "magnitude"),
        (-1, "60 not pos"),
    ):
        with pytest.raises(ValueError, match=message):
            check(factor * data)
    with pytest.warns(RuntimeWarning, match="magnitude"):
        check(20 * data)
    data[1, 1, 1], data[2, 1, 1] = np.nan, -EYE
    with pytest.warns(RuntimeWarning, match="1 not positive definite, 1 NaN"):
        volume = check(data)
    found = sample_conductivity(volume, np.array([[1.5e-3, 1e-3, 1e-3]]), 0.3)
    assert_allclose(found[0], 0.3 * EYE)


def test_sampling_is_trilinear_and_fades_to_the_scalar():
    volume = dti_to_conductivity(random_volume(sign=-1), 0.5)
    volume.data[2, 1] = 0
    voxels = np.random.default_rng(0).uniform(-2, [6, 5, 4], (40_000, 3))
    points = nibabel.affines.apply_affine(volume.affine, voxels) / 1e3
    found = sample_conductivity(volume, points, 0.2)
    volume.data[2, 1] = 0.2 * EYE
    for i, j in np.ndindex(3, 3):
        options = dict(order=1, mode="grid-constant", cval=0.2 * (i == j))
        wanted = map_coordinates(volume.data[..., i, j], voxels.T, **options)
        assert_allclose(found[:, i, j], wanted, atol=1e-12)


@pytest.mark.parametrize("convert", [False, True])
def test_coverage_counts_real_data_only(convert):
    def report(tensors):
        tensors = dti_to_conductivity(tensors) if convert else tensors
        images = SubjectImages(image_of(tensors), None, None)
        return images.check(points, np.full(1000, 1e-9))

    points = np.indices((10, 10, 10)).reshape(3, -1).T / 1e3
    tensors = uniform((10, 10, 10), np.eye(4), "mri")
    tensors.data[:2], tensors.data[2:5] = 0, 1e-3 * EYE
    with mne.utils.catch_logging(verbose=True) as log:
        assert report(tensors) == pytest.approx(dict(covered=0.8, anisotropic=0.5))
        assert "cover 80.0% of the brain, and 50.0%" in log.getvalue()
    with pytest.warns(RuntimeWarning, match="cover only 56.0%.* 30% of them"):
        report(tensors.transform(rigid((0, 0, 0), (0, 3, 0))))
    with pytest.warns(RuntimeWarning, match="cover only 10.0%"):
        report(tensors.transform(rigid((0, 0, 0), (7, 0, 0))))
    with pytest.raises(ValueError, match="miss the head"):
        report(tensors.transform(rigid((0, 0, 0), (8, 0, 0))))
    tensors.data[5:, 1:] = tensors.data[6:] = tensors.data[5, 0, 1:] = 1e-3 * EYE
    with pytest.warns(RuntimeWarning, match="next to nothing"):
        report(tensors)
