"""Morphology, interpolation and the smooth choice, against plain ways to do them."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from mne_anisbem._core.grid.image import Grid, resample
from mne_anisbem._core.grid.morphology import dilate
from mne_anisbem._images.t1.rays import smooth_choice, sphere
from mne_anisbem._images.t1.scan import interpolated, regridded


@pytest.mark.parametrize("radius", [1.0, 3.3, 12.0])
def test_masks_grow_by_balls(radius):
    sizes = np.array([0.8, 1.0, 1.3])
    mask = np.random.default_rng(0).random((40, 9, 50)) < 3e-4
    distance = ndimage.distance_transform_edt(~mask, sizes)
    found = dilate(mask, radius, sizes)
    assert found[distance < 0.99 * radius].all()
    assert not found[distance > 1.01 * radius].any()


@pytest.mark.parametrize("order", "CF")
def test_images_change_grids(order):
    values = np.asarray(np.random.default_rng(0).random((7, 8, 9)), order=order)
    axes = np.eye(3)[[2, 0, 1]] * [-0.5, 1, 0.5]
    grid = Grid((16, 10, 15), from_matvec(axes, [0.2, 6.9, -0.9]))
    nearest = resample(values, np.eye(4), grid)
    assert_array_equal(regridded(values, np.eye(4), grid), nearest)
    found = interpolated(values, np.eye(4), grid)
    wanted = ndimage.affine_transform(
        values, grid.affine, output_shape=grid.shape, order=1, mode="nearest"
    )
    assert_allclose(found, np.where(nearest > 0, wanted, np.nan), atol=1e-6)


def test_a_smooth_surface_is_found_in_noise():
    depth = np.rint(10 + 5 * sphere().directions[:, 0])
    costs = np.random.default_rng(0).normal(0, 0.5, (len(depth), 20))
    costs -= np.arange(20) == depth[:, None]
    assert np.mean(costs.argmin(1) == depth) < 0.6
    assert np.mean(smooth_choice(costs, 0.4) == depth) > 0.9
