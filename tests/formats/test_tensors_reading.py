"""Every file convention gives the same world tensors, and wrong ones are refused."""

import gzip
import sys

import nibabel
import numpy as np
import pytest
import tensor_writers as writers
from tensor_writers import assert_same, nifti, random_volume

from mne_anisbem import TensorVolume, read_tensors


def fsl_values(volume):
    return writers.pack(writers.in_frame(volume, "fsl"), writers.UPPER)


def fsl_image(volume):
    return nifti(fsl_values(volume), volume.affine)


@pytest.mark.parametrize("sign", [1, -1])
def test_every_convention(tmp_path, sign):
    volume = random_volume(sign=sign)
    volume.data[0, 1] = 0
    for _, arguments in writers.write_every_convention(volume, tmp_path):
        assert_same(read_tensors(**arguments), volume)


@pytest.mark.parametrize("step", [2, -2])
def test_fsl_counts_its_first_axis_to_the_left_either_way(step):
    values = np.tile([1e-3, 4e-4, 0, 1e-3, 0, 5e-4], (2, 2, 2, 1))
    volume = read_tensors(nifti(values, np.diag([step, 2, 2, 1])), "fsl")
    np.testing.assert_allclose(volume.data[..., 0, 1], -4e-4, rtol=1e-6)


@pytest.mark.parametrize("name", ["DT.NII.GZ", "dt.Nii.Gz", "dt.NII"])
def test_any_letter_case(tmp_path, name):
    raw = fsl_image(volume := random_volume()).to_bytes()
    (tmp_path / name).write_bytes(gzip.compress(raw) if name[-1] in "zZ" else raw)
    assert_same(read_tensors(str(tmp_path / name), "SimNIBS"), volume)


@pytest.mark.parametrize("form", ["qform", "int16", "meter", "micron", "two", "pair"])
def test_nifti_headers(tmp_path, form):
    image = fsl_image(volume := random_volume())
    if form == "qform":
        image.set_qform(volume.affine, 1)
        image.set_sform(None, 0)
    elif form == "int16":
        image.set_data_dtype(np.int16)
    elif form in ("meter", "micron"):
        scale = {"meter": 1e-3, "micron": 1e3}[form]
        image = nifti(fsl_values(volume), np.diag([scale] * 3 + [1]) @ volume.affine)
        image.header.set_xyzt_units(form, "sec")
    else:
        kind = nibabel.Nifti2Image if form == "two" else nibabel.Nifti1Pair
        image = kind(fsl_values(volume), volume.affine)
    image.to_filename(path := tmp_path / ("dt.img" if form == "pair" else "dt.nii.gz"))
    assert_same(read_tensors(path, "fsl"), volume, rtol=3e-5)
    assert_same(read_tensors(nibabel.load(path), "fsl"), volume, rtol=3e-5)


def test_freesurfer_in_mgz(tmp_path):
    volume = random_volume()
    values = writers.pack(writers.in_frame(volume, "voxel"), writers.FULL)
    nibabel.MGHImage(values.astype("f4"), volume.affine).to_filename(tmp_path / "t.mgz")
    found = read_tensors(tmp_path / "t.mgz", "freesurfer", bvec_frame="Voxel")
    assert_same(found, volume)


def test_headers_that_do_not_place_the_image():
    image = fsl_image(volume := random_volume())
    image.header.set_qform(writers.rigid((0, 0, 0)) @ volume.affine, 1)
    with pytest.warns(RuntimeWarning, match="qform and sform .* apart"):
        assert_same(read_tensors(image, "fsl"), volume)
    image.header.set_qform(volume.affine @ np.diag([-1, 1, 1, 1]), 1)
    with pytest.raises(ValueError, match="disagree on left and right"):
        read_tensors(image, "fsl")
    image.header["qform_code"] = image.header["sform_code"] = 0
    with pytest.raises(ValueError, match="neither a qform nor an sform"):
        read_tensors(image, "fsl")
    with pytest.raises(ValueError, match="cannot be trusted"):
        read_tensors(nibabel.AnalyzeImage(fsl_values(volume), volume.affine), "fsl")


@pytest.mark.parametrize(
    ("label", "change", "message"),
    [
        ("fsl", dict(convention=None), "'fsl', 'simnibs', 'mrtrix', 'ants'"),
        ("fsl", dict(convention="afni"), "must be one of 'fsl'"),
        ("fsl", dict(convention="mrtrix"), "not positive.*would fit.*'fsl', 'simnibs'"),
        ("fsl", dict(convention="ants"), "not positive.*would fit.*'fsl'"),
        ("fsl", dict(convention="dipy"), "two orders"),
        ("fsl", dict(convention="nrrd"), "rules out"),
        ("mrtrix", dict(bvec_frame="fsl"), "Leave bvec_frame out"),
        ("fsl", dict(affine=np.eye(4)), "its own affine"),
        ("fsl", dict(kind="conductivity"), "0.000.*magnitude of diffusion"),
        ("mrtrix", dict(convention="fsl"), "would fit.*'mrtrix'"),
        ("ants", dict(convention=None), "wrote it: 'ants', 'itk', 'dipy"),
        ("ants", dict(convention="fsl"), "rules out"),
        ("dipy", dict(bvec_frame=None), "bvec_frame='fsl'.*'voxel'.*'ras'"),
        ("freesurfer", dict(bvec_frame=None), "frame of the b-vectors"),
        ("freesurfer", dict(convention="fsl"), "would fit: 'freesurfer'"),
        ("fsl eigenvectors", dict(convention=None), "convention='fsl'"),
        ("mif", dict(convention="fsl"), "has the convention 'mrtrix'"),
        ("nrrd", dict(convention="itk"), "has the convention 'nrrd'"),
        ("saved", dict(convention="ants"), "Leave the `convention` out"),
        ("saved", dict(kind="conductivity"), "saved as diffusion"),
    ],
)
def test_wrong_arguments(tmp_path, label, change, message):
    arguments = dict(writers.write_every_convention(random_volume(), tmp_path))[label]
    with pytest.raises(ValueError, match=message):
        read_tensors(**{**arguments, **change})


def test_images_that_are_not_tensors():
    volume = random_volume()
    for values, message in (
        (np.zeros((3, 3, 3, 6)), "all zero"),
        (np.full((3, 3, 3, 6), np.nan), "27 NaN"),
        (-fsl_values(volume), "60 not positive definite"),
        (np.ones((3, 3, 3)), "1 values per voxel"),
        (np.ones((3, 3, 3, 21)), "21 values per voxel"),
    ):
        with pytest.raises(ValueError, match=message):
            read_tensors(nifti(values, volume.affine), "fsl")
    vectors = np.linalg.eigh(volume.data)[1].reshape(5, 4, 3, 9)
    with pytest.raises(ValueError, match="not symmetric"):
        read_tensors(nifti(vectors, volume.affine), "freesurfer", bvec_frame="ras")
    with pytest.raises(TypeError, match="use TensorVolume"):
        read_tensors(volume.data, "fsl")


def test_magnitudes():
    volume = random_volume()
    for factor, message in ((1e3, "DTI-TK"), (1e-6, "m²/s")):
        with pytest.warns(RuntimeWarning, match=f"magnitude of .*{message}"):
            read_tensors(nifti(factor * fsl_values(volume), volume.affine), "fsl")
    image = nifti(400 * fsl_values(volume), volume.affine)
    wanted = TensorVolume(400 * volume.data, volume.affine, kind="conductivity")
    assert_same(read_tensors(image, "fsl", kind="conductivity"), wanted)


def test_eigen_files(tmp_path):
    first = writers.write_eigen_files(volume := random_volume(), tmp_path / "dti")
    (tmp_path / "dti_L2.nii").rename(tmp_path / "DTI_l2.NII")
    assert_same(read_tensors(first, "fsl"), volume)
    (tmp_path / "dti_V2.nii").write_bytes(first.read_bytes())
    with pytest.raises(ValueError, match="not orthonormal"):
        read_tensors(first, "fsl")
    nifti(np.ones((5, 4, 3)), np.eye(4)).to_filename(tmp_path / "dti_L3.nii")
    with pytest.raises(ValueError, match="dti_L3.* the affine of"):
        read_tensors(first, "fsl")
    (tmp_path / "dti_V3.nii").unlink()
    with pytest.raises(FileNotFoundError, match="dti_V3"):
        read_tensors(first, "fsl")


def test_mif_of_scaled_big_endian_integers_in_gzip(tmp_path):
    raw = writers.mif_bytes(volume := random_volume(), dtype=">i2", scale=1e-7)
    (tmp_path / "dt.mif.gz").write_bytes(gzip.compress(raw))
    assert_same(read_tensors(tmp_path / "dt.mif.gz", "MRtrix"), volume, rtol=5e-5)


@pytest.mark.parametrize(("count", "space"), [(6, "LAS"), (10, "LPS")])
def test_nrrd_kinds_and_units(tmp_path, count, space):
    volume = random_volume()
    volume.data[2] = 0
    header, payload = writers.nrrd_parts(volume, count, space=space, encoding="gzip")
    header += 'space units: "cm" "cm" "cm"\n\n'
    (tmp_path / "dt.nrrd").write_bytes(header.encode() + payload)
    volume.affine[:3] *= 10
    assert_same(read_tensors(tmp_path / "dt.nrrd"), volume)


def test_nrrd_without_a_frame_or_the_library(tmp_path, monkeypatch):
    header, payload = writers.nrrd_parts(random_volume())
    header = header[: header.index("measurement")] + "\n"
    (tmp_path / "dt.nrrd").write_bytes(header.encode() + payload)
    with pytest.warns(RuntimeWarning, match="no measurement frame"):
        read_tensors(tmp_path / "dt.nrrd")
    monkeypatch.setitem(sys.modules, "nrrd", None)
    with pytest.raises(ImportError, match=r"mne_anisbem\[nrrd\]"):
        read_tensors(tmp_path / "dt.nrrd")


def test_absurd_sizes(tmp_path):
    volume = random_volume()
    raw = bytearray(fsl_image(volume).to_bytes())
    raw[42:48] = np.full(3, 30000, "=i2").tobytes()
    header, payload = writers.nrrd_parts(volume)
    for name, content in {
        "a.nii": raw,
        "a.mif": writers.mif_bytes(volume).replace(b"5,4,3,6", b"50000,40000,3000,6"),
        "a.nrrd": header.replace("6 5 4 3", "6 50000 40000 3000").encode() + b"\n",
    }.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(MemoryError, match="header claims .*0000 x"):
            read_tensors(tmp_path / name, "fsl" if name == "a.nii" else None)
    header = header.replace("raw", "gzip").encode() + b"\n"
    (tmp_path / "a.nrrd").write_bytes(header + gzip.compress(payload * 3000))
    with pytest.raises(ValueError, match="more data than its header claims"):
        read_tensors(tmp_path / "a.nrrd")


def test_truncated_damaged_and_foreign_files(tmp_path):
    volume = random_volume()
    header, payload = writers.nrrd_parts(volume)
    plain = fsl_image(volume).to_bytes()
    zipped = gzip.compress(plain, 0)
    for name, content in (
        ("a.nii", plain[:-4]),
        ("a.nii", plain[:200]),
        ("a.nii", b""),
        ("a.nii.gz", zipped[:-100]),
        ("a.nii.gz", zipped[:-99] + bytes([zipped[-99] ^ 1]) + zipped[-98:]),
        ("a.nii.gz", b"<html>Not found</html>"),
        ("a.mgz", gzip.compress(b"not an image")),
        ("a.mif", writers.mif_bytes(volume)[:-4]),
        ("a.mif", writers.mif_bytes(volume)[:100]),
        ("a.nrrd", header.encode() + b"\n" + payload[:-4]),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{name}.*truncated"):
            read_tensors(tmp_path / name, "fsl" if ".nii" in name else None)
    with pytest.raises(FileNotFoundError, match="no file"):
        read_tensors(tmp_path / "absent.nii", "fsl")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_tensors(tmp_path, "fsl")
