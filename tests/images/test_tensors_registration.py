"""Registering tensors to a T1."""

import pickle

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pytest
import scans
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose
from tensor_writers import assert_same, random_volume

from mne_anisbem import TensorVolume, dti_to_conductivity, read_tensors
from mne_anisbem._core.grid.image import Image
from mne_anisbem._images.tensors import registration
from mne_anisbem._images.tensors.registration import warp_tensors
from mne_anisbem.tensors.registration import register_tensors
from mne_anisbem.tensors.volume import image_of

pytest.importorskip("dipy")


@pytest.fixture
def coarse(monkeypatch):
    """Search in large voxels, where the last millimetre is not the point."""
    monkeypatch.setattr(registration, "_LEVELS", (10.0,))
    monkeypatch.setattr(registration, "_WARP_VOXEL", 4.0)


@pytest.fixture(scope="module")
def tractor(data):
    return scans.cropped(scans.read_tractor(data))


@pytest.fixture(scope="module")
def points(data):
    return scans.tissue_points(data, "tractor")


@pytest.fixture(scope="module")
def placed(data, tractor):
    start = scans.move((15, -15, 13), (30, -30, 26))
    tensors = tractor.transform(start)
    result = register_tensors(tensors, "tractor", data / "subjects")
    assert_same(tensors.transform(result.registration.matrix), result)
    return result


def test_a_far_start_agrees_with_the_b0_image(
    data, tractor, placed, points, monkeypatch
):
    monkeypatch.setattr(registration, "_LEVELS", (10.0, 4.0))
    b0 = data / "dti/tractor/maskedb0.nii.gz"
    other = register_tensors(tractor, "tractor", data / "subjects", moving=b0)
    between = other.affine @ np.linalg.inv(placed.affine)
    assert (
        np.linalg.norm(apply_affine(between, points[1]) - points[1], axis=1).max() < 1
    )
    assert min(scans.contrast(volume, points) for volume in (placed, other)) > 1.24
    assert_allclose(np.linalg.svd(placed.registration.matrix[:3, :3])[1], 1)


def test_the_result_keeps_its_fit_and_picture(placed, tmp_path):
    pickle.loads(pickle.dumps(placed)).save(tmp_path / "a.nii")
    found = read_tensors(tmp_path / "a.nii").registration
    assert repr(found) == repr(placed.registration)
    assert_allclose(found.matrix, placed.registration.matrix, rtol=0)
    assert found.contrast > 1.24 and found.correlation > 0.7
    fig = found.plot(show=False)
    assert all(ax.images and ax.collections for ax in fig.axes)
    plt.close(fig)
    assert placed.transform(np.eye(4)).registration is None


def test_a_warp_is_undone(data, placed, points, coarse, tmp_path):
    bent, white = scans.warped(placed), points[0]
    result = register_tensors(bent, "tractor", data / "subjects", pipeline="sdr")
    result.save(tmp_path / "a.nii")
    result = read_tensors(tmp_path / "a.nii")
    distance, angle = scans.warp_errors(result, placed, white)
    assert distance < 0.4 * np.median(
        np.linalg.norm(scans.waves(white) - white, axis=1)
    )
    assert angle < 10
    assert np.linalg.eigvalsh(result.data[result.data.any(axis=(3, 4))]).min() > 0


def test_a_warp_that_is_a_rotation_turns_the_tensors():
    data = np.broadcast_to(np.diag([3.0, 2, 1]), (9, 9, 9, 3, 3))
    affine = scans.move(shift=(-8, -8, -8), scale=2)
    volume, turn = TensorVolume(data, affine, kind="diffusion"), scans.move((5, 0, 30))
    grid = scans.move(shift=(-40, -40, -40), scale=4)
    nodes = apply_affine(grid, np.moveaxis(np.indices((21, 21, 21)), 0, -1))
    field = apply_affine(np.linalg.inv(turn), nodes) - nodes
    found = warp_tensors(
        image_of(volume), np.ones((9, 9, 9), bool), Image(field, grid)
    ).data
    found = found[found.any(axis=(3, 4))]
    assert len(found) == pytest.approx(9**3, rel=0.1)
    assert_allclose(found - volume.transform(turn).data[0, 0, 0], 0, atol=1e-12)


def test_what_cannot_be_registered(data, placed):
    elsewhere = nibabel.load(data / "dti/tractor/maskedb0.nii.gz")
    far = scans.read_tractor(data).transform(scans.move(shift=(20, 0, 0)))
    for tensors, options, message in (
        (placed, dict(pipeline="bendy"), "'rigid', 'affine', 'sdr'"),
        (dti_to_conductivity(random_volume()), {}, "are conductivity"),
        (random_volume(), {}, "no whole brain"),
        (far, dict(moving=elsewhere), "lies elsewhere"),
        (placed, dict(moving=data / "dti/dwi/ortho.nii.gz"), "one volume"),
    ):
        with pytest.raises(ValueError, match=message):
            register_tensors(tensors, "tractor", data / "subjects", **options)


def test_a_brain_back_to_front_is_reported(data, placed, coarse):
    turned = placed.transform(scans.move((0, 0, 170)))
    with pytest.warns(RuntimeWarning, match="may have failed"):
        register_tensors(turned, "tractor", data / "subjects")


def test_emptied_slices_and_a_fill_register_like_a_crop(data, monkeypatch):
    monkeypatch.setattr(registration, "_LEVELS", (10.0, 7.0))
    whole = scans.cropped(read_tensors(data / "dti/sample_tensor.nii.gz", "fsl"))
    affine = whole.affine @ scans.move(shift=(0, 0, 14))
    crop = TensorVolume(whole.data[:, :, 14:], affine, kind="diffusion")
    whole.data[:, :, :14] = 0
    brain = apply_affine(affine, np.argwhere(crop.data.any(axis=(3, 4))))
    ends = [
        apply_affine(
            register_tensors(one, "sample", data / "subjects").registration.matrix,
            brain,
        )
        for one in (crop, scans.with_background(whole, 0.0007))
    ]
    assert np.linalg.norm(ends[0] - ends[1], axis=1).mean() < 2
