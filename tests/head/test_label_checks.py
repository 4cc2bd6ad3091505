"""Labels that are in the wrong order or frame, and what must not matter."""

import shutil
from itertools import permutations

import mne
import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from labelled import FIVE_SIGMA, NAMES, segmentation, sphere_labels
from nibabel import orientations
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._formats.freesurfer import ras_to_mri
from mne_anisbem._images.labels.borders import check_tissue_order
from mne_anisbem.analytic import sphere_surfaces
from mne_anisbem.segmentation import labels_of

RADII = np.array([0.010, 0.013, 0.015, 0.018, 0.021])
FINE = sphere_labels(RADII, 0.5, centre=[3e-4, 0, 2e-4])


def wrong_orders(image, names):
    """Yield every other naming of some tissues, and the labels under it."""
    labels = labels_of(image).canonical().thinned()
    codes, given = [labels.names.index(name) for name in names], labels.codes
    for order in list(permutations(codes))[1:]:
        table = np.arange(len(labels.names), dtype=np.uint8)
        table[codes] = order
        labels.codes = table[given]
        yield order, labels


@pytest.mark.parametrize("names", [NAMES[:3], NAMES[2:]])
def test_tissues_in_any_other_order_are_refused(names):
    image = segmentation(*sphere_labels(2 * RADII, 1.5))
    check_tissue_order(labels_of(image))
    for order, labels in wrong_orders(image, names):
        if order == (3, 1, 2):  # CSF within white within grey: a ball with a ventricle
            continue
        with pytest.raises(ValueError, match="not in the order.*convention"):
            check_tissue_order(labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fname", "convention"),
    [
        ("subjects/sample_ecog/mri/aseg.mgz", "freesurfer"),
        ("segmentations/ernie_tissues.nii.gz", "simnibs"),
    ],
)
def test_the_order_of_a_real_brain(data, fname, convention):
    image = ab.read_segmentation(data / fname, convention)
    check_tissue_order(labels_of(image))
    for _, labels in wrong_orders(image, NAMES[:3]):
        with pytest.raises(ValueError, match="not in the order"):
            check_tissue_order(labels)


def test_roasts_air_is_not_taken_for_eyes():
    labels, affine = sphere_labels(2 * RADII, 1.5)
    labels[:18][labels[:18] == 5] = 6
    labels[0, 0, :5] = 7, 8, 9, 40, 200  # gel and electrodes
    assert set(ab.Segmentation(labels, affine, "roast").volumes) == set(NAMES)
    with pytest.warns(RuntimeWarning, match="ml of eyes.*'roast'"):
        check_tissue_order(
            labels_of(ab.Segmentation(labels * (labels < 7), affine, "simnibs"))
        )


def solved_voxels(labels, affine, whole):
    with pytest.MonkeyPatch.context() as patch:  # so that 1 mm is usual
        patch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 1.4e4)
        image = segmentation(labels, affine)
        if whole:
            return ab.AnisoBEMModel.from_segmentation(image, ico=2)._head
        surfs = sphere_surfaces(RADII[2:], FIVE_SIGMA[2:], 2)
        return ab.AnisoBEMModel.from_surfaces(surfs, tissues=image)._head


@pytest.fixture(scope="module")
def plain():
    return [solved_voxels(*FINE, whole) for whole in (False, True)]


@settings(max_examples=10)
@given(
    before=st.tuples(*[st.integers(-1, 3)] * 3),
    order=st.permutations(range(3)),
    signs=st.tuples(*[st.sampled_from([1, -1])] * 3),
    whole=st.booleans(),
)
def test_cropping_padding_and_axes_change_nothing(plain, before, order, signs, whole):
    """The same mesh and tensors give the same gain."""
    labels = np.pad(FINE[0][1:, 1:, 1:], [(n + 1, 2) for n in before])
    affine = FINE[1] @ nib.affines.from_matvec(np.eye(3), np.negative(before))
    turn = np.c_[order, signs]
    affine = affine @ orientations.inv_ornt_aff(turn, labels.shape)
    found = solved_voxels(orientations.apply_orientation(labels, turn), affine, whole)
    wanted = plain[whole]
    assert_allclose(found.voxels.affine, wanted.voxels.affine, atol=1e-12)
    assert_allclose(found.voxels.sigma, wanted.voxels.sigma, atol=1e-5)
    assert_allclose(found.rr[:486], wanted.rr[:486], atol=1e-9)
    if not whole:  # rounding in surfaces that were found may tip a tetrahedron over
        assert_allclose(found.tet_sigma, wanted.tet_sigma, atol=1e-4)


def test_upsampled_labels_give_the_voxels_that_they_came_from():
    labels, affine = sphere_labels(RADII[:2], 1.0)
    fine = np.pad(
        labels.repeat(2, 0).repeat(2, 1).repeat(2, 2), [(1, 0), (0, 0), (3, 0)]
    )
    fine[0, 0, 0] = 5  # so that cropping does not undo the padding
    halving = nib.affines.from_matvec(np.eye(3) / 2, [-0.75, -0.25, -1.75])
    found, wanted = (
        solved_voxels(*image, False).voxels
        for image in ((fine, affine @ halving), (labels, affine))
    )
    assert_array_equal(found.sigma, wanted.sigma)


def moved_box(path, shift):
    """Save an image again in a box that is centred elsewhere."""
    image = nib.load(path)
    affine = image.affine @ nib.affines.from_matvec(np.eye(3), [-shift, 0, 0])
    values = np.roll(np.asarray(image.dataobj), shift, 0)
    nib.save(nib.MGHImage(values, affine), path)


@pytest.fixture
def subject(demo_files, tmp_path):
    shutil.copytree(demo_files.subjects_dir / "demo", tmp_path / "demo")
    return tmp_path / "demo", ras_to_mri("demo", demo_files.subjects_dir)


def test_without_a_t1_the_asegs_header_gives_the_frame(subject):
    folder, wanted = subject
    (folder / "mri/T1.mgz").unlink()
    assert_allclose(ras_to_mri("demo", folder.parent), wanted, atol=1e-4)


def test_headers_that_disagree_are_settled_by_the_surfaces(subject):
    folder, wanted = subject
    moved_box(folder / "mri/aseg.mgz", 2)
    with pytest.warns(RuntimeWarning, match="2.5 mm apart.*do not say"):
        assert_allclose(ras_to_mri("demo", folder.parent), wanted)
    header = nib.load(folder / "mri/T1.mgz").header
    volume = dict(head=[20], valid="1", filename="T1.mgz", cras=header["Pxyz_c"])
    volume |= dict(volume=header["dims"][:3], voxelsize=header["delta"])
    volume |= dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True))
    path = folder / "bem/inner_skull.surf"
    mne.write_surface(path, *mne.read_surface(path), volume_info=volume, overwrite=True)
    assert_allclose(ras_to_mri("demo", folder.parent), wanted, atol=1e-4)
    moved_box(folder / "mri/T1.mgz", 3)
    with pytest.warns(RuntimeWarning, match="T1.mgz puts the MRI frame.*restore it"):
        assert_allclose(ras_to_mri("demo", folder.parent), wanted, atol=1e-4)
