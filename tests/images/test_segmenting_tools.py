"""Morphology and the smooth choice, against plain ways to do them."""

import numpy as np
import pytest
from scipy import ndimage

from mne_anisbem._core.grid.morphology import dilate
from mne_anisbem._images.t1.rays import smooth_choice, sphere


@pytest.mark.parametrize("radius", [1.0, 3.3, 12.0])
def test_masks_grow_by_balls(radius):
    sizes = np.array([0.8, 1.0, 1.3])
    mask = np.random.default_rng(0).random((40, 9, 50)) < 3e-4
    distance = ndimage.distance_transform_edt(~mask, sizes)
    found = dilate(mask, radius, sizes)
    assert found[distance < 0.99 * radius].all()
    assert not found[distance > 1.01 * radius].any()


def test_a_smooth_surface_is_found_in_noise():
    depth = np.rint(10 + 5 * sphere().directions[:, 0])
    costs = np.random.default_rng(0).normal(0, 0.5, (len(depth), 20))
    costs -= np.arange(20) == depth[:, None]
    assert np.mean(costs.argmin(1) == depth) < 0.6
    assert np.mean(smooth_choice(costs, 0.4) == depth) > 0.9
