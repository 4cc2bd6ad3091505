"""The orbits, the dura, and T1s whose skull must come out right or be warned of."""

import nibabel as nib
import numpy as np
import pytest
import t1_cases as cases

import mne_anisbem as ab
from mne_anisbem._core.grid.image import Grid, Image
from mne_anisbem._core.grid.morphology import dilate, erode
from mne_anisbem._images.labels.label_image import AIR, CSF, SCALP, SKULL, SPONGY
from mne_anisbem._images.t1 import skull_edges
from mne_anisbem._images.t1.rays import sphere

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def truth(demo_files):
    return ab.read_segmentation(demo_files.segmentation, "simnibs")


@pytest.fixture(scope="module")
def demo(demo_files, truth):
    """Give the demo's T1, its true tissues on the same voxels, and their offsets."""
    t1 = nib.load(demo_files.subjects_dir / "demo/mri/T1.mgz")
    case = cases.Case(np.asarray(t1.dataobj), t1.affine, cases.brain_of(truth))
    codes = Image(truth.data, truth.affine).resample(Grid(t1.shape, t1.affine))
    return case, codes, cases.offsets(case)


def test_a_face_and_ears_blanked_down_to_the_skull(demo):
    case, codes, (x, y, z) = demo
    blanked = (z < -5) & ((y > 30) | (abs(x) > 50)) & (codes == SCALP)
    masked = case.values * ((codes != AIR) & ~blanked)  # all the air is zero
    with pytest.warns(RuntimeWarning, match="down to the skull.*left side and right"):
        case._replace(values=masked).segment()


def test_something_bright_on_top_of_the_head(demo):
    case, codes, (x, y, z) = demo
    above = (codes == AIR) & (z > 0) & (z < z[codes != AIR].max() + 12)
    values = np.where(above & (x**2 + y**2 < 40**2), 80, case.values)
    with pytest.warns(RuntimeWarning, match="at the top.*wrapped around"):
        case._replace(values=values).segment()


def test_marrow_that_hides_the_outer_table(truth):
    table = dilate(truth.data == CSF, 1.5, np.full(3, 1.25))
    codes = np.where((truth.data == SKULL) & ~table, SPONGY, truth.data)
    case = cases.simulated(cases.with_codes(truth, codes), marrow=1.4)
    with pytest.warns(RuntimeWarning) as caught:
        case.segment()
    assert any("marrow as bright as fat" in str(each.message) for each in caught)


def test_dark_csf_under_the_dura_and_dark_eyes_are_no_bone(data):
    case = cases.real(data, "deep_csf")
    head = case.segment()
    assert 6.5 < cases.layers_on_top(head, case.brain)[1] < 9.5
    x, y, z = cases.offsets(case)
    in_orbits = (abs(abs(x) - 31) < 12) & (y > 72) & (y < 92) & (abs(z + 20) < 12)
    dark = case.values < np.median(case.values[case.values > 20]) / 4
    eyes = erode(dark, 4, np.ones(3)) & in_orbits
    for side in (x < 0, x > 0):
        points = nib.affines.apply_affine(case.affine, np.argwhere(eyes & side))
        assert len(points) > 200 and (cases.tissue_at(head, points) == SCALP).all()


def test_a_childs_leaking_labels_and_thin_skull(data):
    case = cases.real(data, "child")
    with pytest.warns(RuntimeWarning, match="labels of the brain leak.*at the top"):
        head = case.segment()
    z = cases.offsets(cases.Case(head.data, head.affine, case.brain))[2]
    bone = (head.data == SKULL) & (z > 0)
    area = (dilate(bone, 1, np.ones(3)) & (head.data == SCALP) & (z > 0)).sum()
    assert 2.5 < bone.sum() / area < 4.8  # in mm, and about a fifth too much


def test_cortex_that_the_labels_miss_is_not_taken_for_marrow():
    """A skull of 3 mm lies 9 mm beyond the labels, on tissue as bright as cortex."""
    depths = skull_edges._DEPTHS
    ones = np.ones(len(sphere().directions))
    ray = np.select([depths < 9, depths < 12, depths < 18], [1.0, 0.75, 2.0])
    image, brain = np.outer(ones, ray), np.outer(ones, depths < 0)
    profiles = skull_edges.Profiles(image, brain, image >= 0, 18 * ones, ones, 0 * ones)
    inner = skull_edges.inner_skull(profiles, 12 * ones, ones > 0, 0.42, 1.0)
    assert abs(inner - 9).max() < 1
