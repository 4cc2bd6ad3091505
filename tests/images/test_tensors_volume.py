"""TensorVolume: validation, registration and storage."""

import pickle

import nibabel
import numpy as np
import pytest
from tensor_writers import assert_same, lta_text, random_volume, rigid

from mne_anisbem import TensorVolume, dti_to_conductivity, read_tensors

T1 = (
    (30, 32, 28),
    np.array([[-3.0, 0, 0, 50], [0, 0, 3, -40], [0, -3, 0, 61], [0, 0, 0, 1]]),
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(data=np.ones((2, 2, 2, 6))), r"\(X, Y, Z, 3, 3\).*read_tensors"),
        (dict(data=np.ones((0, 2, 2, 3, 3))), "shape"),
        (dict(data=np.ones((1, 1, 1, 3, 3), complex)), "real numbers"),
        (dict(data=1e-9 * np.triu(np.ones((1, 1, 1, 3, 3)))), "not symmetric"),
        (dict(affine=np.eye(3)), "4 x 4"),
        (dict(affine=np.diag([1, 1, 0, 1])), "singular"),
        (dict(affine=np.diag([1, np.nan, 1, 1])), "finite"),
        (dict(affine=rigid().T), "transpose"),
        (dict(kind="dti"), "'diffusion', 'conductivity'"),
        (dict(coord_frame="head"), "'ras', 'mri'"),
    ],
)
def test_validation(change, message):
    good = dict(data=np.ones((1, 1, 1, 3, 3)), affine=np.eye(4), kind="diffusion")
    with pytest.raises((TypeError, ValueError), match=message):
        TensorVolume(**{**good, **change})


def test_repr_and_pickle():
    volume = random_volume()
    volume.data[0] = 0
    assert repr(volume) == (
        "<TensorVolume | diffusion (mm²/s), 5 x 4 x 3 voxels of 2 x 2.5 x 3.5 mm, "
        "48 with data, frame: ras>"
    )
    assert_same(pickle.loads(pickle.dumps(volume)), volume, rtol=0)


def test_transform_turns_by_the_rotation_part_alone():
    data = np.diag([3.0, 2, 1]).reshape(1, 1, 1, 3, 3)
    volume = TensorVolume(data, np.eye(4), kind="conductivity", coord_frame="mri")
    stretch = np.array([[1.2, 0.1, 0, 0], [0.1, 0.9, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    matrix = rigid((0, 0, np.pi / 4)) @ stretch
    moved = volume.transform(matrix)
    wanted = [[2.5, 0.5, 0], [0.5, 2.5, 0], [0, 0, 1]]
    np.testing.assert_allclose(moved.data[0, 0, 0], wanted, atol=1e-14)
    np.testing.assert_array_equal(moved.affine, matrix)
    np.testing.assert_array_equal(volume.data, data)
    assert_same(moved.transform(matrix, invert=True), volume)
    assert not np.shares_memory(volume.transform(np.eye(4)).data, volume.data)


def test_registrations_that_are_refused(tmp_path):
    volume = random_volume()
    np.savetxt(tmp_path / "flirt.mat", rigid())
    np.savetxt(tmp_path / "short.txt", rigid()[:3])
    for matrix, message in (
        (np.diag([-1, 1, 1, 1]), "reflection"),
        (np.diag([1, 1, 0, 1]), "singular"),
        ({"trans": np.eye(4)}, "metres"),
        (tmp_path / "flirt.mat", "FLIRT"),
        (tmp_path / "short.txt", "4 rows"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            volume.transform(matrix)


@pytest.mark.parametrize("voxels", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_lta(tmp_path, voxels, sign):
    volume, matrix = random_volume(sign=sign), rigid((0.2, 0.1, -0.6), (30, 1, -9))
    own, path = ((5, 4, 3), volume.affine), tmp_path / "register.lta"
    path.write_text(lta_text(matrix, own, T1, voxels=voxels), "utf-8")
    assert_same(moved := volume.transform(path), volume.transform(matrix))
    with pytest.warns(RuntimeWarning, match="only once"):
        moved.transform(path)
    path.write_text(lta_text(np.linalg.inv(matrix), T1, own, voxels=voxels), "utf-8")
    with pytest.raises(ValueError, match="Pass invert=True"):
        volume.transform(path)
    assert_same(volume.transform(path, invert=True), moved)


def test_lta_that_cannot_be_used(tmp_path):
    volume, path = random_volume(), tmp_path / "register.lta"
    text = lta_text(rigid(), ((5, 4, 3), volume.affine), T1, voxels=True)
    for edited, message in (
        (text.replace("= 0 #", "= 14 #"), "type 14"),
        (text.replace("nxforms   = 1", "nxforms = 2"), "several"),
        (text.replace("valid = 1", "valid = 0"), "lacks valid src and dst"),
        (text[: text.rindex("cras")], "lacks a line 'cras"),
    ):
        path.write_text(edited, "utf-8")
        with pytest.raises(ValueError, match=message):
            volume.transform(path)
    volume.coord_frame = "mri"
    with pytest.raises(ValueError, match="scanner RAS"):
        volume.transform(path)


@pytest.mark.parametrize("name", ["sigma.nii", "Sigma.NII.GZ"])
def test_saved_volume_is_read_back_unchanged(tmp_path, name):
    diffusion = random_volume()
    diffusion.data[0], diffusion.coord_frame = 0, "mri"
    volume = dti_to_conductivity(diffusion)
    volume.save(tmp_path / name)
    for source in (tmp_path / name, nibabel.load(tmp_path / name)):
        found = read_tensors(source)
        np.testing.assert_array_equal(found.data, volume.data)
        np.testing.assert_array_equal(found.affine, volume.affine)
        assert repr(found) == repr(volume)
        assert "conductivity" in repr(found) and "48 with data" in repr(found)


def test_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    first, second, path = random_volume(), random_volume(seed=1), tmp_path / "a.nii"
    first.save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        second.save(path)
    with pytest.raises(ValueError, match=".nii.gz"):
        second.save(tmp_path / "a.mif")

    def interrupted(self, file):
        file.write(b"half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(nibabel.Nifti1Image, "to_stream", interrupted)
        second.save(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(read_tensors(path), first)
    second.save(path, overwrite=True)
    assert_same(read_tensors(path), second)


def test_saved_file_that_changed_since(tmp_path):
    random_volume().save(path := tmp_path / "a.nii")
    image = nibabel.load(path, mmap=False)
    moved = nibabel.Nifti1Image(image.dataobj, rigid() @ image.affine, image.header)
    with pytest.raises(ValueError, match="changed its grid"):
        read_tensors(moved)
    path.write_bytes(path.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(ValueError, match="version 2"):
        read_tensors(path)
