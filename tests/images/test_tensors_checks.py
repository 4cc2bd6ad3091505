"""The checks on tensors, on real scans: unmasked, degraded and misplaced."""

import re

import nibabel
import numpy as np
import pytest
import scans
import tensor_writers as writers
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._formats.freesurfer import ras_to_mri, read_aseg
from mne_anisbem._head.subject_images import SubjectImages
from mne_anisbem._images.dwi.field_of_view import field_of_view
from mne_anisbem._images.dwi.scan_brain import scan_of
from mne_anisbem._images.tensors.sampling import brain_conductivity
from mne_anisbem.tensors.volume import image_of


@pytest.fixture(scope="module")
def ortho(data):
    return scans.read_ortho(data)


@pytest.fixture(scope="module")
def unmasked(ortho):
    return scans.degraded(ortho)


@pytest.fixture(scope="module")
def dti(sample):
    return scans.cropped(sample.tensors)


def checker(data, subject):
    """Return a function that checks tensors against a subject's labelled voxels."""
    labels, affine = read_aseg(subject, data / "subjects")
    to_mri = ras_to_mri(subject, data / "subjects")
    voxels = np.argwhere(labels)
    points = apply_affine(to_mri @ affine, voxels[:: len(voxels) // 20_000]) / 1e3
    volumes = np.full(len(points), len(voxels) * 1e-9 * abs(np.linalg.det(affine)))

    def check(tensors, anatomy=True):
        images = SubjectImages(image_of(tensors), subject, data / "subjects")
        if not anatomy:
            tensors = tensors.transform(to_mri)
            tensors.coord_frame = "mri"
            images = SubjectImages(image_of(tensors), None, None)
        return images.check(points, volumes / len(points))

    check.centre = apply_affine(affine, voxels.mean(axis=0))
    return check


@pytest.fixture(scope="module")
def on_sample(data):
    return checker(data, "sample")


@pytest.mark.parametrize("how", [{}, dict(noise=20), dict(directions=12, thickness=6)])
def test_the_brain_is_found_without_a_mask(data, ortho, how):
    mask = nibabel.load(data / "dti/dwi/ortho_mask.nii.gz").get_fdata()
    known = scans.degraded(ortho, **how, mask=mask).data.any(axis=(3, 4))
    found = scan_of(image_of(scans.degraded(ortho, **how))).brain
    assert 2 * np.sum(found & known) / (found.sum() + known.sum()) > 0.85


def test_dipy_without_a_mask(data, unmasked, on_sample):
    values, vectors = np.linalg.eigh(unmasked.data)  # DIPY lifts negative eigenvalues
    lifted = vectors * values.clip(5e-10)[..., None, :] @ vectors.swapaxes(3, 4)
    volume = ab.TensorVolume(lifted, unmasked.affine, kind="diffusion")
    packed = writers.pack(writers.in_frame(volume, "fsl"), writers.UPPER)
    image = writers.nifti(packed, volume.affine)
    with pytest.warns(RuntimeWarning, match=r"looks wrong.*\(-i,j,k\)"):
        ab.read_tensors(image, "dipy-upper", bvec_frame="ras")
    with pytest.raises(ValueError, match="order of the components"):
        ab.read_tensors(image, "mrtrix")
    tensors = ab.read_tensors(image, "dipy-upper", bvec_frame="fsl")
    for volume in (tensors, ab.dti_to_conductivity(tensors)):
        with pytest.warns(RuntimeWarning, match="register_tensors"):
            on_sample(volume, anatomy=False)
        placed = volume.transform(data / "dti/dti_to_sample.txt")
        assert 0.8 < on_sample(placed)["covered"] < 0.97  # the slab ends


def test_the_air_does_not_set_the_direct_rules_factor(data, ortho, unmasked):
    mask = nibabel.load(data / "dti/dwi/ortho_mask.nii.gz").get_fdata()
    found, wanted = (
        ab.dti_to_conductivity(volume, method="direct").data[mask > 0]
        for volume in (unmasked, scans.degraded(ortho, mask=mask))
    )
    fibres = scans.anisotropy(wanted) > 0.2
    assert found[fibres].sum() == pytest.approx(wanted[fibres].sum(), rel=0.15)


@pytest.mark.parametrize(
    "how", [dict(crop=3), dict(noise=10), dict(directions=7), dict(thickness=8)]
)
def test_flips_in_poor_scans(ortho, how):
    volume = scans.degraded(ortho, **{"directions": 12, "thickness": 5, **how})
    ab.check_tensor_orientation(volume)
    for axis, reading in enumerate(("-i,j,k", "i,-j,k", "i,j,-k")):
        with pytest.warns(RuntimeWarning, match=rf"as \({reading}\)"):
            ab.check_tensor_orientation(scans.flipped(volume, axis))


@pytest.mark.parametrize("noise", [60, 1000])
def test_a_brain_that_cannot_be_judged_says_so(ortho, noise):
    with pytest.warns(RuntimeWarning, match="cannot be judged"):
        ab.check_tensor_orientation(scans.degraded(ortho, noise=noise))


def test_arrays_are_checked_in_the_model(dti, on_sample):
    wrong = scans.flipped(dti, 1)
    sigma = ab.dti_to_conductivity(wrong)
    bare = ab.TensorVolume(sigma.data, sigma.affine, kind="conductivity")
    for volume in (wrong, sigma, bare):
        with pytest.warns(RuntimeWarning, match=r"\(i,-j,k\)"):
            on_sample(volume)
    data, affine = dti.data, dti.affine
    with pytest.warns(RuntimeWarning, match="kind='conductivity'"):
        on_sample(ab.TensorVolume(400 * data, affine, kind="diffusion"))


@pytest.mark.parametrize(
    ("scale", "anatomy"), [(0.8, False), (1.2, False), (0.87, True), (1.11, True)]
)
def test_a_scan_of_the_wrong_size(dti, on_sample, scale, anatomy):
    matrix = scans.move(scale=scale, centre=on_sample.centre)
    with pytest.warns(RuntimeWarning, match="wrong size"):
        on_sample(dti.transform(matrix), anatomy)


def test_a_slab_is_not_of_the_wrong_size(dti, on_sample):
    slab = dti.transform(np.eye(4))
    slab.data[:, :, :8] = 0
    assert 0.5 < on_sample(slab)["covered"] < 0.75


def test_five_millimetres_or_degrees_out_of_place(data, tmp_path):
    check, tensors = checker(data, "tractor"), scans.cropped(scans.read_tractor(data))
    figures = check(tensors)  # as stored, it is 2 mm off
    assert 1 < figures["contrast"] < figures["best_contrast"] < 1.4
    for step in 5 * np.eye(3):
        for matrix in (scans.move(shift=step), scans.move(step, centre=check.centre)):
            with pytest.warns(RuntimeWarning, match="out of place in the subject's"):
                check(scans.as_stored(tensors.transform(matrix)))
    sigma = ab.dti_to_conductivity(tensors)
    bare = ab.TensorVolume(sigma.data, sigma.affine, kind="conductivity")
    check(bare)
    with pytest.warns(RuntimeWarning, match="out of place"):
        check(scans.as_stored(bare.transform(scans.move(shift=(0, 0, 5)))))
    # A white matter mask makes any tensors look well placed, but for what is kept.
    white = ab.make_white_matter_mask("tractor", data / "subjects")
    moved = scans.as_stored(tensors.transform(scans.move(shift=(5, 0, 0))))
    ab.dti_to_conductivity(moved, mask=white).save(tmp_path / "a.nii")
    with pytest.warns(RuntimeWarning, match="out of place.* 5 mm"):
        check(ab.read_tensors(tmp_path / "a.nii"))


def test_any_background_is_like_zeros(dti):
    rule = dict(method="tuch", fa_threshold=0.5)
    scan, sigma = scan_of(image_of(dti)), ab.dti_to_conductivity(dti, **rule)
    for fill in (0.0007, 1.0, np.nan, -1.0):
        filled = scans.with_background(dti, fill)
        found = scan_of(image_of(filled))
        for name in ("brain", "fitted", "measured"):
            assert_array_equal(getattr(found, name), getattr(scan, name), f"{fill}")
        assert_array_equal(ab.dti_to_conductivity(filled, **rule).data, sigma.data)


def test_a_filled_image_out_of_place(dti, on_sample):
    moved = dti.transform(scans.move(shift=(0, 20, 0)))
    with pytest.warns(RuntimeWarning, match="register_tensors"):
        on_sample(scans.with_background(moved, 0.0007))


def test_conductivity_on_a_background_of_nan():
    data = np.full((12, 12, 12, 3, 3), np.nan)
    data[3:8, 3:7, 3:6] = 400 * writers.random_volume().data
    volume = ab.TensorVolume(data, np.eye(4), kind="conductivity", coord_frame="mri")
    found = brain_conductivity(image_of(volume), 0.3, None, None)
    assert_allclose(found.data, np.nan_to_num(data))


def test_even_tissues_are_no_background(demo_files):
    demo = ab.read_tensors(demo_files.tensors, "fsl")
    for volume in (demo, scans.with_background(demo, 0.0007)):
        assert_array_equal(scan_of(image_of(volume)).measured, demo.data.any((3, 4)))


@pytest.mark.parametrize("voxels", [(1 / 3, 0, 0), (1 / 3, 1 / 3, 1 / 3)])
def test_a_rim_faster_than_free_water_is_left_out(dti, voxels):
    dti = ab.TensorVolume(dti.data[:, :, 8:24], dti.affine, kind="diffusion")
    spoilt = scans.shifted_as_logarithms(dti, voxels)
    sound = scans.shifted_as_logarithms(
        scans.with_background(dti, 0.0007), voxels, failed=0.0007
    )
    assert np.einsum("...ii", spoilt.data).max() > 0.1
    kept = scan_of(image_of(spoilt)).measured
    assert kept.sum() > 0.75 * dti.data.any(axis=(3, 4)).sum()
    for method in ("direct", "tuch"):
        found, wanted = (
            ab.dti_to_conductivity(one, method=method, mask=kept).data
            for one in (spoilt, sound)
        )
        ratios = np.einsum("...ii", found) / np.einsum("...ii", wanted)
        fibres = scans.anisotropy(found) > 0.1
        assert np.median(ratios[fibres]) == pytest.approx(1, abs=0.05)
        assert found.max() < 2 * wanted.max()


def test_air_of_huge_diffusivity(data):
    scan = scans.read_scan(data / "dti/philips/dwi")
    volume, signal = scans.degraded(scan, 15), scan[0][..., 1:].mean(axis=3)
    air = np.argwhere(signal < np.percentile(signal, 50))[::20]
    volume.data[*air.T] = np.geomspace(0.01, 1e3, len(air))[:, None, None] * np.eye(3)
    assert 1150 < scan_of(image_of(volume)).millilitres < 1450
    packed = writers.pack(writers.in_frame(volume, "fsl"), writers.UPPER)
    image = writers.nifti(packed, volume.affine)
    ab.read_tensors(image, "fsl")
    with pytest.warns(RuntimeWarning, match=r"looks wrong.*\(i,-j,k\)"):
        ab.check_tensor_orientation(scans.flipped(volume, 1))


@pytest.mark.parametrize("tilt", [0.0, 0.4])
def test_emptied_slices_are_out_of_view(tilt):
    affine = np.diag([3.0, 3, 3, 1])
    points = 3.0 * np.moveaxis(np.indices((60, 60, 50)), 0, -1)
    centred = points - [90, 90, 75]
    brain = np.linalg.norm(centred / [70, 85, 60], axis=-1) < 1
    assert field_of_view(brain, affine).holds(points).all()
    height = centred[..., 2] + tilt * centred[..., 1] + 20
    seen = field_of_view(brain & (height > 0), affine).holds(points)
    assert seen[brain & (height > 0)].all() and not seen[brain & (height < -4)].any()


@pytest.mark.parametrize("degrees", [(15, 0, 0), (0, -20, 20), (35, 35, 35)])
def test_tensors_that_were_not_turned(dti, degrees):
    with pytest.warns(RuntimeWarning, match="without being turned") as said:
        ab.check_tensor_orientation(scans.misturned(dti, degrees))
    (angle,) = re.findall(r"by (\d+)°", str(said[0].message))
    assert int(angle) == pytest.approx(np.linalg.norm(degrees), abs=4)


def test_components_resampled_to_a_tilted_grid(data):
    tilted, grid = (
        nibabel.load(data / f"dti/fsl/{name}_tensor.nii.gz")
        for name in ("axis", "ortho")
    )
    points = apply_affine(grid.affine, np.indices(grid.shape[:3]).reshape(3, -1).T)
    values = scans.look_up(tilted.get_fdata(), tilted.affine, points)
    with pytest.warns(RuntimeWarning, match="by (2[7-9]|3[0-3])°"):
        ab.read_tensors(writers.nifti(values.reshape(grid.shape), grid.affine), "fsl")


def test_a_matrix_that_points_the_other_way(data, dti, on_sample, tmp_path):
    subjects_dir = data / "subjects"
    matrix = scans.move((0, 2, 0), (3, 4, 0), centre=on_sample.centre)
    scan = scans.as_stored(dti.transform(matrix))
    t1 = subjects_dir / "sample/mri/T1.mgz"
    for convention in ("niftyreg", "greedy", "mne"):
        placed = scan.transform(matrix, convention=convention, reference=t1)
        writers.assert_same(placed, dti)
    on_sample(placed)
    with pytest.warns(RuntimeWarning, match="point the other way"):
        wrong = scan.transform(matrix, convention="ras", reference=t1)
    ab.dti_to_conductivity(wrong).save(tmp_path / "a.nii")
    to_mri = wrong.transform(ras_to_mri("sample", subjects_dir))
    to_mri.coord_frame = "mri"
    for volume in (wrong, ab.read_tensors(tmp_path / "a.nii"), to_mri):
        with pytest.warns(RuntimeWarning, match="point the other way.* 1[01] mm"):
            on_sample(volume)
