"""The registrations of FLIRT, ANTs and MRtrix."""

import h5py
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.ndimage import map_coordinates
from tensor_writers import itk_text, random_volume, rigid

from mne_anisbem import TensorVolume
from mne_anisbem._formats.text import read_lines
from mne_anisbem._formats.transforms.reader import parse_lta

VOLUME = random_volume()


def matrix_of(source, volume=VOLUME, **how):
    return volume.transform(source, **how).affine @ np.linalg.inv(volume.affine)


def on_grid(shape, affine):
    return TensorVolume(np.zeros((*shape, 3, 3)), affine, kind="diffusion")


@pytest.mark.parametrize(
    "name", ["fsnative_to-bold", "fsnative_to-scanner", "scanner_to-bold"]
)
def test_one_registration_as_three_programs_store_it(data, tmp_path, name):
    lta = data / f"transforms/from-{name}_mode-image.lta"
    wanted, *grids = parse_lta(read_lines(lta), lta)
    moving, reference = (nibabel.Nifti1Image(np.zeros(s, "u1"), a) for s, a in grids)
    assert_allclose(matrix_of(lta.with_suffix(".tfm")), wanted, atol=2e-3)
    renamed = tmp_path / "a.txt"
    renamed.write_bytes(lta.with_suffix(".fsl").read_bytes())
    found = matrix_of(renamed, moving=moving, reference=reference)
    assert_allclose(found, wanted, atol=2e-3)
    with pytest.raises(ValueError, match="like FLIRT's"):
        VOLUME.transform(renamed)


def test_flirt_brings_its_images_together(data, tmp_path):
    folder = data / "transforms/flirt"
    src, ref = (nibabel.load(folder / f"{name}.nii.gz") for name in ("src", "ref"))
    volume, path = on_grid(src.shape, src.affine), tmp_path / "src2ref.txt"
    path.write_bytes((folder / "src2ref.mat").read_bytes())
    with pytest.raises(ValueError, match="like FLIRT's"):
        volume.transform(path)
    with pytest.raises(ValueError, match="reference="):
        volume.transform(path, convention="fsl")
    with pytest.raises(ValueError, match="lead to the tensors' image"):
        volume.transform(path, convention="fsl", moving=ref, reference=src)

    def likeness(affine):
        voxels = np.indices(ref.shape).reshape(3, -1).T
        voxels = apply_affine(np.linalg.solve(affine, ref.affine), voxels)
        moved = map_coordinates(src.get_fdata(), voxels.T, order=1)
        return np.corrcoef(moved, ref.get_fdata().ravel())[0, 1]

    moved = volume.transform(path, convention="fsl", reference=ref)
    as_ras = volume.transform(path, convention="ras")
    assert likeness(moved.affine) > likeness(as_ras.affine) + 0.2
    back = matrix_of(path, on_grid(ref.shape, ref.affine), moving=src, invert=True)
    assert_allclose(back @ moved.affine, src.affine, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_flirt_does_not_see_how_the_first_axis_is_stored(sign, tmp_path):
    scan = on_grid((5, 4, 3), np.diag([2.0 * sign, 2, 2, 1]))
    t1 = nibabel.Nifti1Image(np.zeros((9, 30, 30)), np.diag([-1.0, 1, 1, 1]))
    rows = rigid((0, 0, 0), (3, 5, 7)).tolist()
    (tmp_path / "a.mat").write_text(
        "\n".join(" ".join(map(float.hex, r)) for r in rows)
    )
    # FSL's origin is the rightmost voxel, and its first axis runs to the left.
    found = matrix_of(tmp_path / "a.mat", scan, reference=t1)
    assert_allclose(found, rigid((0, 0, 0), (-3 - 8 * (sign > 0), 5, 7)), atol=1e-12)


@pytest.mark.parametrize("name", ["affine_ants.txt", "affine-antsComposite.h5"])
def test_ants_files_agree_with_nitransforms(data, name):
    itk = pytest.importorskip("nitransforms.io.itk")
    path = data / "transforms" / name
    wanted = np.linalg.inv(itk.ITKLinearTransform.from_filename(path).to_ras())
    assert_allclose(matrix_of(path), wanted, atol=1e-4)


QUARTER = [0, -1, 0, 1, 0, 0, 0, 0, 1]  # of a turn about z
SHIFT, CENTRE, HALF = [1, 2, 3], [10, 20, 30], np.sqrt(0.5)
VERSOR = [0, 0, HALF, *SHIFT]


@pytest.mark.parametrize(
    ("parts", "wanted"),
    [
        ([("AffineTransform", QUARTER + SHIFT, CENTRE)], (11, 23, 33)),
        ([("Euler3DTransform", [0, 0, np.pi / 2, *SHIFT], CENTRE)], (11, 23, 33)),
        ([("Euler3DTransform", [np.pi / 2] * 2 + [0] * 4, CENTRE + [0])], (10, 21, 30)),
        ([("Euler3DTransform", [np.pi / 2] * 2 + [0] * 4, CENTRE + [1])], (10, 20, 29)),
        ([("VersorRigid3DTransform", [0, 0, HALF, *SHIFT], CENTRE)], (11, 23, 33)),
        ([("Similarity3DTransform", [0, 0, HALF, *SHIFT, 2], CENTRE)], (11, 24, 33)),
        (
            [("QuaternionRigidTransform", [0, 0, HALF, HALF, *SHIFT], CENTRE)],
            (11, 23, 33),
        ),
        ([("VersorTransform", [0, 0, HALF], CENTRE)], (10, 21, 30)),
        (
            [("CenteredAffineTransform", QUARTER + CENTRE + SHIFT, [0] * 3)],
            (11, 23, 33),
        ),
        (
            [("CenteredEuler3DTransform", [0, 0, np.pi / 2, *CENTRE, *SHIFT], CENTRE)],
            (11, 23, 33),
        ),
        ([("ScaleTransform", [2, 3, 4], CENTRE)], (12, 20, 30)),
        ([("ScaleLogarithmicTransform", [np.log(2), 1, 1], CENTRE)], (12, 20, 30)),
        # ITK adds the scale and the skew to the rotation in the first two of these.
        ([("ScaleVersor3DTransform", [*VERSOR, 2, 3, 4], CENTRE)], (12, 23, 33)),
        (
            [
                (
                    "ScaleSkewVersor3DTransform",
                    [*VERSOR, 2, 3, 4, 0, 0, 0.5, 0, 0.25, 0],
                    CENTRE,
                )
            ],
            (12, 23.5, 33.25),
        ),
        (
            [
                (
                    "ComposeScaleSkewVersor3DTransform",
                    [*VERSOR, 2, 3, 4, 1, 1, 1],
                    CENTRE,
                )
            ],
            (11, 24, 33),
        ),
        (
            [
                ("CompositeTransform",),
                ("AffineTransform", QUARTER + [0, 0, 0], CENTRE),
                ("TranslationTransform", [4, 0, 0], []),
            ],
            (10, 25, 30),
        ),
    ],
)
def test_where_itk_takes_a_point(tmp_path, parts, wanted):
    (tmp_path / "text").write_text(itk_text(*parts))
    with h5py.File(tmp_path / "hdf5", "w") as file:
        for i, (name, *values) in enumerate(parts):
            group = file.create_group(f"TransformGroup/{i}")
            group["TransformType"] = [f"{name}_float_3_3".encode()]
            for key, numbers in zip(("", "Fixed"), values, strict=False):
                group[f"Transform{key}Parameters"] = np.array(numbers, float)
    if len(parts) == 1:
        arrays = {f"{name}_double_3_3": np.c_[values[0]], "fixed": np.c_[values[1]]}
        savemat(tmp_path / "a.mat", {k: 1.0 * v for k, v in arrays.items()}, format="4")
    for path in tmp_path.iterdir():  # each leads from the T1 to the scan, along LPS
        found = apply_affine(matrix_of(path), np.multiply(wanted, [-1, -1, 1]))
        assert_allclose(found, [-11, -20, 30], atol=1e-9)


def test_itk_files_that_are_refused(tmp_path):
    affine = ("AffineTransform", np.eye(4))
    warp = ("DisplacementFieldTransform", [], [])
    for parts, message in (
        ([("CompositeTransform",), affine, warp], "not a linear"),
        ([affine, affine], "holds 2"),
        ([("AffineTransform", QUARTER, CENTRE)], "12 finite parameters"),
    ):
        (tmp_path / "a").write_text(itk_text(*parts))
        with pytest.raises(ValueError, match=message):
            VOLUME.transform(tmp_path / "a")
    with pytest.raises(ValueError, match="'ants', not 'fsl'"):
        VOLUME.transform(tmp_path / "a", convention="fsl")


@pytest.mark.parametrize(
    "comment", ["command_history: mrregister a b  (version=3.0.4)", "centre 1 -2 3.5"]
)
def test_mrtrix_leads_from_the_t1_to_the_scan(tmp_path, comment):
    path, back = tmp_path / "a.txt", np.linalg.inv(rigid())
    np.savetxt(path, back, header=comment)
    assert_allclose(matrix_of(path), rigid(), atol=1e-12)
    assert_allclose(matrix_of(path, convention="mrtrix", invert=True), back, atol=1e-12)
    with pytest.warns(RuntimeWarning, match="leave it out"):  # what used to be needed
        assert_allclose(matrix_of(path, invert=True), rigid(), atol=1e-12)
    np.savetxt(path, back[:3])
    assert_allclose(matrix_of(path, convention="MRtrix"), rigid(), atol=1e-12)


@pytest.mark.parametrize("convention", ["niftyreg", "greedy", "mne"])
def test_bare_matrices_from_the_t1_to_the_scan(tmp_path, convention):
    np.savetxt(tmp_path / "a.mat", np.linalg.inv(rigid()))
    for source in (tmp_path / "a.mat", np.linalg.inv(rigid())):
        assert_allclose(matrix_of(source, convention=convention), rigid(), atol=1e-12)


def test_formats_that_are_not_read_are_named(tmp_path):
    rows = "1 0 0 0\n0 1 0 0\n0 0 1 0"
    for text, message in (
        (f"bert\n2.0\n2.0\n0.15\n{rows}\n0 0 0 1\nround\n", "register.dat.*--inreg"),
        (f"MNI Transform File\nLinear_Transform =\n{rows};\n", "MNI.*--inmni"),
    ):
        (tmp_path / "a").write_text(text)
        with pytest.raises(ValueError, match=message):
            VOLUME.transform(tmp_path / "a")
