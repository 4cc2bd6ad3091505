"""What counts as a mask, and where it may lie."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

import mne_anisbem as ab

RADIUS = np.linalg.norm(np.moveaxis(np.indices((44,) * 3), 0, -1) - 21.3, axis=-1)
BALL = RADIUS < 12
NOISE = np.random.default_rng(0).standard_normal(BALL.shape)
BRAIN = ab.Segmentation(np.ones(BALL.shape), np.eye(4), {1: "white"})


def image(values, shift=0.0):
    return nib.Nifti1Image(np.float32(values), from_matvec(np.eye(3), [shift, 0, 0]))


def as_bytes(values):
    return values.clip(0, 255).round().astype(np.uint8)


MASKS = dict(
    linear=as_bytes(ndimage.shift(255.0 * BALL, [0.3, 0.4, 0.2], order=1)),
    smoothed=as_bytes(ndimage.gaussian_filter(100.0 * BALL, 1)),
    spline=ndimage.rotate(255.0 * BALL, 20, reshape=False),
    probabilities=0.1 + 0.8 * ndimage.gaussian_filter(1.0 * BALL, 1),
    scaled=0.004 * BALL,
    nan_outside=np.where(BALL, 1.0, np.nan),
    labels=BALL + 3 * (RADIUS < 8),
    large_labels=BALL * 50 + 200 * (RADIUS < 6),
    masked_scan=BALL * (100 + 10 * NOISE),
)


@pytest.mark.parametrize("name", MASKS)
def test_a_mask_keeps_its_volume_for_lesions_and_tensors_alike(name):
    mask = nib.Nifti1Image(MASKS[name], np.eye(4), dtype="f4")
    lesion = BRAIN.with_mask(mask, "cyst").data == len(BRAIN.tissues)
    assert lesion.sum() == pytest.approx(BALL.sum(), rel=0.03)
    data = np.broadcast_to(np.diag([1.5e-3, 4e-4, 4e-4]), (44, 44, 22, 3, 3))
    tensors = ab.TensorVolume(data, np.eye(4), kind="diffusion")
    sigma = ab.dti_to_conductivity(tensors, mask=mask).data
    assert ((sigma[..., 0, 0] > 1.1 * sigma[..., 1, 1]) == lesion[..., :22]).all()


def test_what_is_no_mask_is_refused():
    scan = abs(100 * BALL * (1 + np.cos(RADIUS) / 3) + 5 * NOISE).round()
    for values in (scan, 3 * NOISE, RADIUS, 1e-3 * scan):
        with pytest.raises(ValueError, match="is no mask"):
            BRAIN.with_mask(image(values), "cyst")
    with pytest.raises(ValueError, match="one volume.*a file of its own"):
        BRAIN.with_mask(image(np.stack([BALL, BALL], -1)), "cyst")


def test_a_mask_in_mni_space_is_for_labels_in_it():
    mask, labels = image(BALL[5:], 5), image(BRAIN.data)
    mask.set_sform(mask.affine, "mni")
    with pytest.warns(RuntimeWarning, match="in MNI space"):
        ab.read_segmentation(labels, {1: "white"}).with_mask(mask, "cyst")
    labels.set_sform(labels.affine, "mni")
    ab.read_segmentation(labels, {1: "white"}).with_mask(mask, "a").with_mask(mask, "b")


def test_a_resection_fills_a_gap_and_a_misplaced_mask_does_not():
    half = np.indices(BALL.shape)[0] < 22
    resected = ab.Segmentation(half & ~BALL, np.eye(4), {1: "white"})
    found = resected.with_mask(image(BALL), "cavity")
    assert found.volumes["cavity"] == pytest.approx(BALL.sum() / 1e3)
    for shift in (0, 8):
        with pytest.warns(RuntimeWarning, match="fills no gap"):
            intact = ab.Segmentation(half, np.eye(4), {1: "white"})
            intact.with_mask(image(BALL, shift), "cavity")


def test_a_sheet_thinner_than_the_voxels_is_not_doubled_in_silence():
    sheet = np.zeros((40, 40, 4), np.uint8)
    sheet[..., 2] = 1
    with pytest.warns(RuntimeWarning, match="0.2 ml, and covers 0.4 ml"):
        affine = from_matvec(np.eye(3) / 2, [5.1, 5.1, 5.1])
        BRAIN.with_mask(nib.Nifti1Image(sheet, affine), "film")
