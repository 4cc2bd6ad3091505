"""A head is the same however it lies in the scanner."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem._core.grid.image import Grid, Image
from mne_anisbem._images.labels.head_axes import head_axes
from mne_anisbem._images.labels.label_image import SKULL, LabelImage
from mne_anisbem.segmentation import labels_of

pytestmark = pytest.mark.slow
CODES = dict(enumerate(ab.Segmentation.tissues))
TURN = Rotation.from_rotvec([-15, 95, 20], degrees=True)
ON_ITS_SIDE = from_matvec(TURN.as_matrix())


@pytest.fixture(scope="module")
def demo(demo_files):
    return ab.read_segmentation(demo_files.segmentation, "simnibs")


def degrees_between(axes, others):
    return np.degrees(Rotation.from_matrix(axes @ others.T).magnitude())


def test_the_axes_of_a_real_brain_turned_and_resected(data):
    aseg = ab.read_segmentation(data / "subjects/fsaverage/mri/aseg.mgz", "freesurfer")
    codes, affine = labels_of(aseg).canonical().image.every(2)
    upright = head_axes(LabelImage(codes, affine))
    assert degrees_between(upright, np.eye(3)) < 3
    grid = Grid((110,) * 3, from_matvec(2 * np.eye(3), [-110] * 3))
    x, y, z = np.moveaxis(Grid(codes.shape, affine).centres(), -1, 0)
    for lost in (False, (x > 20) & (y > -25) & (z < 0), (x > 0) & (y > 10)):
        turned = Image(np.where(lost, 0, codes), ON_ITS_SIDE @ affine).resample(grid)
        found = head_axes(LabelImage(turned, grid.affine))
        assert degrees_between(found @ ON_ITS_SIDE[:3, :3], upright) < 4


def test_the_surfaces_and_the_vault_turn_with_the_labels(demo):
    codes = demo.data.copy()
    bone = np.argwhere(codes == SKULL)
    points = apply_affine(demo.affine, bone)
    temple = points[points[:, 0].argmax()]  # which is lowest, on its side
    codes[*bone[np.linalg.norm(points - temple, axis=1) < 20].T] = 5
    found = []
    for turn in (np.eye(4), ON_ITS_SIDE):
        labels = ab.Segmentation(codes, turn @ demo.affine, CODES, coord_frame="mri")
        with pytest.warns(RuntimeWarning, match="no bone over"):
            model = ab.AnisoBEMModel.from_segmentation(labels, ico=3, spacing=20)
        found.append([surf["rr"] @ turn[:3, :3] for surf in model.surfaces])
    assert_allclose(*found, atol=1e-6)


def test_the_skull_of_a_t1_follows_the_head_and_the_brain_alone(demo, demo_files):
    t1 = nib.load(demo_files.subjects_dir / "demo/mri/T1.mgz")
    wanted = ab.segment_head(t1, demo)
    # SimNIBS's muscle and compact bone, and a marrow of the user's, are no brain.
    values = np.uint8([0, 1, 2, 3, 7, 10])[demo.data]
    values[::2][values[::2] == 7] = 30
    table = {**ab.Segmentation.conventions["simnibs"], 30: "marrow"}
    turned = nib.Nifti1Image(np.asarray(t1.dataobj), ON_ITS_SIDE @ t1.affine)
    found = ab.segment_head(
        turned, ab.Segmentation(values, ON_ITS_SIDE @ demo.affine, table)
    )
    assert found.volumes["marrow"] == pytest.approx(demo.volumes["skull"] / 2, rel=0.05)
    others = found.data != found.tissues.index("marrow")
    assert np.mean((found.data != wanted.data)[others & (wanted.data > 0)]) < 0.005
    assert found.conductivity_set("simnibs")["skull"] == 0.010
