"""Labels that are shifted, turned or mirrored are noticed, and sound ones are not."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import t1_cases as cases
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

import mne_anisbem as ab
from mne_anisbem._images.t1.labels_on_t1 import check_labels_on_t1, fit_of
from mne_anisbem.segmentation import labels_of

MOVES = [
    *(from_matvec(Rotation.from_euler(a, 5, degrees=True).as_matrix()) for a in "xyz"),
    *(from_matvec(np.eye(3), 3 * axis) for axis in np.eye(3)),
    np.diag([-1, 1, 1, 1]),
]


def read(mri):
    t1 = nib.load(mri / "T1.mgz")
    brain = ab.read_segmentation(mri / "aseg.mgz", "freesurfer")
    return brain, np.asarray(t1.dataobj), t1.affine


def assert_told_apart(brain, values, affine):
    labels, to_middle = labels_of(brain), from_matvec(np.eye(3), -cases.middle(brain))
    assert fit_of(labels, values, affine)[1:] == ("", "", False)
    for move in MOVES:
        moved = np.linalg.solve(to_middle, move @ to_middle @ labels.affine)
        with pytest.raises(ValueError, match="do not lie on the T1"):
            check_labels_on_t1(
                replace(labels, affine=moved), values, affine, refuse=True
            )


@pytest.fixture(scope="module")
def demo(demo_files):
    return read(demo_files.subjects_dir / "demo/mri")


def test_demo_head(demo):
    assert_told_apart(*demo)
    brain, values, affine = demo
    with pytest.warns(RuntimeWarning, match="moved by about 3 mm"):
        check_labels_on_t1(labels_of(brain), values, MOVES[4] @ affine, refuse=False)


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["sample_ecog", "tractor"])
def test_real_heads(data, subject):
    assert_told_apart(*read(data / "subjects" / subject / "mri"))


def test_what_cannot_be_judged_raises_no_alarm(demo):
    brain, values, affine = demo
    noise = np.random.default_rng(0).integers(90, 110, values.shape, np.uint8)
    for image, matrix, doubt in (
        (values[::3, ::3, ::3], affine * [3, 3, 3, 1], "coarse"),
        (np.zeros_like(values), affine, "no contrast"),
        (np.ones_like(values), affine, "no contrast"),
        (noise, affine, "no contrast"),
        (255 - values, affine, "brighter"),
    ):
        fit = fit_of(labels_of(brain), image, matrix)
        assert doubt in fit.doubt
        assert not fit.fault
