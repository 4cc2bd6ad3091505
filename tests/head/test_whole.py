"""Whole heads from labels alone."""

import mne
import numpy as np
import pytest
from heads import ELECTRODES, ball_points, error, gain, sphere_error
from labelled import (
    BY_NAME,
    FIVE_SIGMA,
    five_gain,
    rdm,
    segmentation,
    sphere_labels,
    voxel_grid,
)
from numpy.testing import assert_allclose

import mne_anisbem as ab

RADII = np.array([0.033, 0.038, 0.041, 0.045, 0.05])
SCALP, POINTS = RADII[-1] * ELECTRODES[::3], ball_points(30, 0.029)
CENTRES, AFFINE = voxel_grid(RADII[-1], 1.0)
DISTANCE = np.linalg.norm(CENTRES, axis=-1)


def build(labels, conductivity=BY_NAME, **options):
    return ab.AnisoBEMModel.from_segmentation(
        segmentation(labels, AFFINE), conductivity, ico=3, **options
    )


@pytest.fixture
def labels():
    return sphere_labels(RADII)[0]


@pytest.fixture(scope="module")
def intact():
    model = build(sphere_labels(RADII)[0])
    return model, gain(model, SCALP, POINTS)


def test_five_labelled_spheres_against_the_series(intact):
    model, found = intact
    assert model.repairs == []
    assert np.median(error(found, five_gain(POINTS, RADII)[::3])) < 0.03


def test_an_anisotropic_skull(labels):
    model = build(labels, skull_anisotropy=10, skull_constraint="radial")
    along = FIVE_SIGMA * [1, 1, 1, 10, 1]
    assert np.median(sphere_error(model, POINTS, FIVE_SIGMA, along, RADII)) < 0.03


def test_thin_bone_keeps_its_resistance(labels):
    radii = RADII - [0, 0, 0, 0.0026, 0]
    labels[(labels == 4) & (DISTANCE > radii[3])] = 5
    model = build(labels)
    assert (
        np.median(error(gain(model, SCALP, POINTS), five_gain(POINTS, radii)[::3]))
        < 0.03
    )


def test_spongy_bone_conducts_in_series(labels):
    labels[(labels == 4) & (abs(DISTANCE - 0.043) < 0.001)] = 8
    table = {1: "white", 2: "gray", 3: "csf", 4: "skull", 5: "scalp", 8: "spongy_bone"}
    image = ab.Segmentation(labels, AFFINE, table, coord_frame="mri")
    model = ab.AnisoBEMModel.from_segmentation(
        image, BY_NAME | dict(spongy_bone=0.03), ico=3
    )
    radii = np.insert(RADII, 3, [0.042, 0.044])
    sigma = np.insert(FIVE_SIGMA, 3, [0.01, 0.03])
    assert (
        np.median(
            error(gain(model, SCALP, POINTS), five_gain(POINTS, radii, sigma)[::3])
        )
        < 0.03
    )


def test_an_opening_is_never_left_unreported(labels, intact):
    labels[
        (labels == 4) & (np.linalg.norm(CENTRES - [0, 0, 0.043], axis=-1) < 0.007)
    ] = 5
    with pytest.warns(RuntimeWarning, match=r"no bone over 1\.\d cm².*closed"):
        closed = build(labels)
    assert error(gain(closed, SCALP, POINTS), intact[1]).max() < 0.03
    with pytest.warns(RuntimeWarning, match="left open"):
        kept = build(labels, openings="keep")
    assert error(gain(kept, SCALP, POINTS), intact[1]).max() > 0.15
    assert_allclose(kept.repairs[0].points.mean(0), [0, 0, 0.043], atol=0.003)
    with pytest.raises(ValueError, match="no bone over"):
        build(labels, on_defects="raise")


def test_islands_air_and_bare_bone_are_mended_and_reported(labels, intact):
    labels[np.linalg.norm(CENTRES - [0.0475, 0, 0], axis=-1) < 0.0013] = 2
    labels[(labels == 3) & (CENTRES[..., 1] > 0.03)] = 0
    labels[(labels == 5) & (CENTRES[..., 2] < -0.043)] = 0
    labels[:3, :3, :3] = 5
    with pytest.warns(RuntimeWarning, match="is air") as caught:
        model = build(labels)
    assert len(caught) == 1  # the others cannot move the gain by a percent
    for words in (
        "apart from the head",
        "apart from the brain",
        "touches the skin",
        "is air",
    ):
        assert sum(words in repair.message for repair in model.repairs) == 1
    upper = SCALP[:, 2] > 0
    assert np.median(error(gain(model, SCALP[upper], POINTS), intact[1][upper])) < 0.03


def test_what_is_no_whole_head(labels):
    with pytest.raises(ValueError, match="has no skull, scalp.*tissues="):
        build(labels * (labels < 4))
    labels[(labels == 4) & (CENTRES[..., 2] < 0.03)] = 5
    with pytest.raises(ValueError, match="no bone around most"):
        build(labels)


def test_the_surfaces_serve_mne(intact, tmp_path):
    mne.write_bem_surfaces(tmp_path / "a-bem.fif", intact[0].surfaces)
    surfs = mne.read_bem_surfaces(tmp_path / "a-bem.fif")
    for surf, radius, sigma in zip(
        surfs, RADII[:1:-1], [0.43, 0.01, 0.33], strict=True
    ):
        assert_allclose(np.linalg.norm(surf["rr"], axis=1), radius, atol=6e-4)
        assert surf["sigma"] == pytest.approx(sigma)
    (tmp_path / "a/bem").mkdir(parents=True)
    for surf, name in zip(
        surfs, ("outer_skin", "outer_skull", "inner_skull"), strict=True
    ):
        mne.write_surface(
            tmp_path / f"a/bem/{name}.surf", 1e3 * surf["rr"], surf["tris"]
        )
    assert (
        mne.make_bem_solution(mne.make_bem_model("a", 2, subjects_dir=tmp_path))["nsol"]
        == 486
    )


def test_a_subject_takes_it_to_the_mri_frame(demo_files):
    image = ab.read_segmentation(demo_files.segmentation, "simnibs")
    where = dict(subject="demo", subjects_dir=demo_files.subjects_dir)
    model = ab.AnisoBEMModel.from_segmentation(image, ico=3, spacing=16, **where)
    for ours, theirs in zip(
        model.surfaces, mne.make_bem_model(ico=3, **where), strict=True
    ):
        assert_allclose(ours["rr"].max(0)[::2], theirs["rr"].max(0)[::2], atol=0.002)


@pytest.mark.slow
def test_a_spinal_cord_is_no_brain_that_was_cut_off(data):
    path = data / "segmentations/ernie_tissues.nii.gz"
    image = ab.read_segmentation(path, "simnibs", coord_frame="mri")
    model = ab.AnisoBEMModel.from_segmentation(image, ico=3, spacing=20)
    (cut,) = (repair for repair in model.repairs if "cuts off" in repair.message)
    assert cut.points[:, 2].min() > model.surfaces[-1]["rr"][:, 2].min() - 0.01


def test_ernie_against_its_voxels(data):
    known = np.load(data / "references/ernie_voxels.npz")
    image = ab.read_segmentation(data / "segmentations/ernie_tissues.nii.gz", "simnibs")
    sigma = dict(zip(BY_NAME, known["conductivity"][[1, 2, 3, 7, 5]], strict=True))
    with pytest.warns(RuntimeWarning) as caught:
        found = gain(
            ab.AnisoBEMModel.from_segmentation(image, sigma),
            known["electrodes"][::2],
            known["sources"][::3],
        )
    assert ["stays in scanner RAS" in str(w.message) for w in caught] == [True]
    wanted = known["gain"][::2, ::3]
    assert np.median(rdm(found, wanted)) < 0.07
    # The reference's staircase of a skull makes it too strong, by up to a tenth.
    sizes = [np.linalg.norm(g - g.mean(0), axis=(0, 2)) for g in (found, wanted)]
    assert 0.87 < np.median(sizes[0] / sizes[1]) < 1
