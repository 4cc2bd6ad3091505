"""Dipole fits find the best of several optima, and their limits tell of the others."""

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    ball_points,
    eeg_info,
    source_space,
    sphere_model,
    triplets,
)
from helmets import helmet
from labelled import FIVE_SIGMA, implanted_info, segmentation, voxel_grid
from mne.io.constants import FIFF
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._images.labels.label_image import GRAY
from mne_anisbem._readout.cortical_sources import surrounded
from mne_anisbem.analytic import sphere_points, sphere_surfaces

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*too close to a contact"),
]
SAME, ALONG = mne.Transform("head", "mri"), np.outer(np.arange(6) - 2.5, [0.005, 0, 0])
SHAFTS = np.r_[ALONG + [0, 0.004, 0.006], ALONG[:, [1, 0, 2]] - [0.004, 0, 0.005]]


@pytest.fixture(scope="module")
def folded():
    """Solve a small head whose white matter, grey matter and CSF alternate."""
    points, affine = voxel_grid(0.026, 1.0)
    labels = np.digitize(np.sin(350 * points).sum(-1), [-0.6, 1.0]) + 1
    labels[np.linalg.norm(points, axis=-1) > 0.024] = 0
    model = ab.AnisoBEMModel.from_surfaces(
        sphere_surfaces([0.026, 0.029, 0.032], FIVE_SIGMA[2:], 2),
        tissues=segmentation(labels.astype(np.uint8), affine),
    )
    return ab.make_aniso_bem_solution(model)


def fit(bem, info, points, noise):
    """Fit dipoles to their own noise-free fields, given the noise that is assumed."""
    fwd = ab.make_aniso_forward_solution(
        info, None, source_space(points), bem, ieeg=True, move_sources=False
    )
    field = np.einsum("esd,sd->es", triplets(fwd), 1e-8 * sphere_points(len(points)))
    data = mne.EvokedArray(field, info)
    if "eeg" in data:
        data.set_eeg_reference(projection=True)
    cov = mne.Covariance(np.full(len(field), noise**2), info.ch_names, [], [], 1)
    dipole = ab.fit_aniso_dipole(data, cov, bem, SAME, min_dist=2, ieeg=True)[0]
    limits = [dipole.conf[name] for name in ("long", "trans", "depth")]
    return dipole.pos, np.array(limits)


def gray_centres(solution, n):
    voxels = solution.model._head.voxels
    centres = voxels.centres(np.argwhere(surrounded(voxels.tissue == GRAY)))
    return np.random.default_rng(0).choice(centres, n, replace=False)


@pytest.mark.parametrize(
    ("info", "noise"),
    [
        (implanted_info((), SHAFTS), 1e-7),
        (eeg_info(0.032 * ELECTRODES[::3]), 1e-8),
        (helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 16, 0.045), 1e-15),
    ],
    ids=["contacts", "eeg", "meg"],
)
def test_no_dipole_is_missed_among_tissues(folded, info, noise):
    points = gray_centres(folded, 20)
    pos, limits = fit(folded, info, points, noise)
    assert_allclose(pos, points, atol=1e-6)
    assert limits.min() >= 0.999e-3  # a voxel


def test_limits_reach_the_mirror_image(monkeypatch):
    """Contacts in a plane cannot tell its two sides apart."""
    monkeypatch.setattr("mne_anisbem._head.voxel_grid.USUAL_COUNT", 1e4)
    info = implanted_info((), ball_points(16, 0.04) * [1, 1, 0])
    _, limits = fit(sphere_model(2), info, np.array([[0.01, 0.005, 0.012]]), 2e-7)
    assert 0.022 < np.linalg.norm(limits) < 0.03
