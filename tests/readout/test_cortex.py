"""Sources stay in their own sulcal wall, and out of tissues that hold none."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    eeg_info,
    error,
    gain,
    source_space,
    sphere_model,
    triplets,
)
from labelled import tissue_sphere
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._core.mesh.icosphere import icosphere
from mne_anisbem._formats.mne_dicts.source_spaces import Sheet
from mne_anisbem._head.voxel_grid import Voxels
from mne_anisbem._images.labels.label_image import (
    CSF,
    GRAY,
    TISSUES,
    WHITE,
    ExtraTissue,
)
from mne_anisbem._readout.cortical_sources import into_cortex

RADII = np.array([0.018, 0.023, 0.026, 0.029, 0.032])
SCALP, SAME = RADII[-1] * ELECTRODES[::3], mne.Transform("head", "mri")


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize("depth", [0.0, 0.5, 0.98])
@pytest.mark.parametrize("thin", [2, 3])
def test_a_source_does_not_cross_a_sulcus(thin, gap, depth):
    """The thin wall has no voxel that is as good as those of the thick one."""
    layers = np.repeat([WHITE, GRAY, CSF, GRAY, WHITE], [8, thin, gap, 4, 8])
    tissue = np.tile(layers.astype(np.uint8), (12, 12, 1))
    voxels = Voxels(np.zeros(0), tissue, np.diag([1e-3, 1e-3, 1e-3, 1]))
    flat, end = np.indices((8, 8, 1)).reshape(3, -1).T + [2.3, 2.4, 0], 12 + thin + gap
    up = np.tile([0.0, 0, 1], (64, 1))
    rr = np.r_[flat + (8 + depth * thin) * up, flat + (end - depth * 4) * up] / 1e3
    sheet = Sheet(rr, np.r_[up, -up], np.arange(128), slice(0, 128), False)
    moved = into_cortex(voxels, rr, [sheet])
    assert (voxels.tissue_at(moved) == GRAY).all()
    assert (moved[:64, 2] < (8 + thin) / 1e3).all()
    assert (moved[64:, 2] > (end - 4) / 1e3).all()


@pytest.fixture(scope="module")
def subjects_dir(tmp_path_factory):
    root, (rr, tris) = tmp_path_factory.mktemp("subjects"), icosphere(3)
    (root / "ball/surf").mkdir(parents=True)
    for side in ("lh", "rh"):
        for name, radius in dict(white=18, pial=23, deep=19, sphere=100).items():
            mne.write_surface(root / f"ball/surf/{side}.{name}", radius * rr, tris)
    return root


@pytest.fixture(scope="module")
def solution(subjects_dir):
    model = tissue_sphere(RADII, 2, subject="ball", subjects_dir=subjects_dir)
    return ab.make_aniso_bem_solution(model)


def cortex(subjects_dir, surface):
    return mne.setup_source_space("ball", "oct2", surface, subjects_dir, add_dist=False)


@pytest.mark.slow
@pytest.mark.parametrize("surface", ["white", "deep", "pial"])
def test_the_subjects_surfaces_say_where_the_middle_is(solution, subjects_dir, surface):
    src = cortex(subjects_dir, surface)
    trans = mne.Transform("head", "mri", mne.transforms.rotation(0.4, 0.2))
    fwd = ab.make_aniso_forward_solution(eeg_info(SCALP), trans, src, solution)
    given = np.concatenate([s["rr"][s["vertno"]] for s in src])
    assert_allclose(
        mne.transforms.apply_trans(trans, fwd["source_rr"]), given, atol=1e-9
    )
    middle = 0.0205 * given / np.linalg.norm(given, axis=1, keepdims=True)
    wanted = gain(solution, SCALP, middle, trans, move_sources=False)
    assert error(triplets(fwd), wanted).max() < 1e-4


def test_a_cortex_that_is_partly_outside_the_skull(subjects_dir):
    src, model = cortex(subjects_dir, "white"), sphere_model(1, radii=RADII[2:])
    for space in src:
        space["rr"] += [0, 0, 0.02]
    with pytest.warns(
        RuntimeWarning, match=r"of 36 cortical sources \(\d\d%\) are out"
    ):
        ab.make_aniso_forward_solution(eeg_info(SCALP), None, src, model, mindist=9)


def with_lesion(solution, sources):
    """Rename the upper cap of the brain, and leave its conductivity."""
    head = solution.model._head
    tissue = head.voxels.tissue.copy()
    indices = np.argwhere((tissue == GRAY) | (tissue == WHITE))
    tissue[*indices[head.voxels.centres(indices)[:, 2] > 0.012].T] = len(TISSUES)
    voxels = head.voxels._replace(tissue=tissue, extra=(ExtraTissue("cyst", sources),))
    return ab.make_aniso_bem_solution(ab.AnisoBEMModel(replace(head, voxels=voxels)))


@pytest.mark.slow
def test_a_tissue_of_the_users_own(solution):
    points = np.array([[0, 0, 0.0205], [0.0165, 0, 0.0122], [0, 0, -0.0205]])
    info, src = eeg_info(SCALP), source_space(points)
    allowed, barred = (with_lesion(solution, sources) for sources in (True, False))
    wanted = gain(solution, SCALP, points)
    assert error(gain(allowed, SCALP, points), wanted).max() < 1e-4
    fwd = ab.make_aniso_forward_solution(info, None, src, barred)
    assert_array_equal(fwd["src"][0]["vertno"], [1, 2])  # the first of them is moved
    assert error(triplets(fwd)[:, 1:], wanted[:, 2:]).max() < 1e-4

    data = mne.EvokedArray(1e-8 * wanted[:, 0, :1], info)
    arguments = data.set_eeg_reference(projection=True), mne.make_ad_hoc_cov(info)
    dipole = ab.fit_aniso_dipole(*arguments, allowed, SAME, min_dist=1)[0]
    assert_allclose(dipole.pos[0], points[0], atol=0.0015)
    assert (
        ab.fit_aniso_dipole(*arguments, barred, SAME, min_dist=1)[0].pos[0, 2] < 0.012
    )
    with pytest.raises(ValueError, match="lies in cyst"):
        ab.fit_aniso_dipole(*arguments, barred, SAME, min_dist=1, pos=points[0])
    both = mne.Dipole([0, 1], points[::2], [1, 1], np.eye(3)[:2], [1, 1])
    with pytest.raises(ValueError, match="1 dipoles lie in a tissue that holds no"):
        ab.make_aniso_forward_dipole(both, barred, info)
