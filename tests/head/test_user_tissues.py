"""Tissues of the user's own, and those that other programs tell apart."""

import logging

import nibabel as nib
import numpy as np
import pytest
from heads import ELECTRODES, ball_points, eeg_info, error, gain, source_space
from labelled import BY_NAME, FIVE_SIGMA, NAMES, five_gain, sphere_labels, voxel_grid
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem._head.user_tissue_limits import _volumes
from mne_anisbem.analytic import sphere_gain, sphere_surfaces

RADII = np.array([0.024, 0.029, 0.032, 0.037, 0.043])
POINTS, SOME = ball_points(8, 0.016), ELECTRODES[::3]
CENTRES, AFFINE = voxel_grid(RADII[-1], 1.0)
DISTANCE = np.linalg.norm(CENTRES, axis=-1)
LABELS = sphere_labels(RADII)[0]


def with_own(where, name="x", **options):
    table = dict(enumerate([*NAMES, name], 1))
    labels = np.where(where, 6, LABELS)
    return ab.Segmentation(labels, AFFINE, table, coord_frame="mri", **options)


def build(image, values, whole, ico=3):
    if whole:
        return ab.AnisoBEMModel.from_segmentation(image, values, ico=ico)
    surfs = sphere_surfaces(1.003 * RADII[2:], FIVE_SIGMA[2:], ico)  # of equal volume
    return ab.AnisoBEMModel.from_surfaces(surfs, values, tissues=image)


def shell(low, high):
    return (low < DISTANCE) & (DISTANCE <= high)


def ball(centre, radius):
    return np.linalg.norm(CENTRES - centre, axis=-1) < radius


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "value", "whole"),
    [
        (0.0305, 0.032, 0.1, True),  # as the dura
        (0.0335, 0.0355, 0.001, False),  # within the skull
        (0.035, 0.037, 0.004, True),  # its outer table
        (0.037, 0.039, 0.08, False),  # as fat
    ],
)
def test_one_more_shell_against_the_series(low, high, value, whole):
    radii = np.unique(np.r_[RADII, low, high])
    sigma = FIVE_SIGMA[np.searchsorted(RADII, radii)]
    sigma[radii == high] = value
    model = build(with_own(shell(low, high)), BY_NAME | dict(x=value), whole)
    wanted = sphere_gain(SOME, POINTS, radii, sigma)
    assert np.median(error(gain(model, RADII[-1] * SOME, POINTS), wanted)) < 0.04
    assert np.median(error(five_gain(POINTS, RADII)[::3], wanted)) > 0.08


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False])
def test_tissues_that_equal_built_in_ones_change_nothing(whole):
    labels = np.where((CENTRES[..., 2] > 0.02) & (LABELS > 0), LABELS + 5, LABELS)
    table = dict(enumerate([*NAMES, *(f"my {name}" for name in NAMES)], 1))
    image = ab.Segmentation(labels, AFFINE, table, coord_frame="mri")
    values = BY_NAME | {f"my {name}": value for name, value in BY_NAME.items()}
    found = gain(build(image, values, whole), RADII[-1] * SOME, POINTS)
    plain = build(with_own(False), BY_NAME, whole)
    limit = 0.01 if whole else 0.02  # there the scalp turns from BEM to FEM
    assert error(found, gain(plain, RADII[-1] * SOME, POINTS)).max() < limit


@pytest.fixture(scope="module")
def cyst():
    image = with_own(ball([0, 0, 0.01], 0.006), "cyst")
    return image, build(image, BY_NAME | dict(cyst=1.5), True, 2)


def test_it_has_no_default_and_is_shown_and_stored(cyst, tmp_path):
    image, model = cyst
    assert image.tissues[8:] == ("cyst",)
    assert image.volumes["cyst"] == pytest.approx(0.905, rel=0.05)
    with pytest.raises(ValueError, match="'cyst' is not one of those that are built"):
        build(image, BY_NAME, True)
    with pytest.raises(ValueError, match="keys 'cist'"):
        build(image, dict(cist=1.5), True)
    ab.write_aniso_bem(tmp_path / "a-abem.h5", model)
    other = ab.read_aniso_bem(tmp_path / "a-abem.h5").with_conductivity(dict(cyst=0.7))
    assert "cyst 0.7" in repr(other)
    assert other.conductivity_at([[0, 0, 0.01]])[0, 0, 0] == pytest.approx(0.7)
    for fig in (image.plot(), other.plot()):
        assert "cyst" in [text.get_text() for text in fig.legends[0].get_texts()]


@pytest.mark.slow
def test_it_holds_sources_only_if_asked(cyst):
    where = ball([0, 0, 0.01], 0.006)
    asked = build(with_own(where, sources=["x"]), dict(x=0.5), True, 2)
    src, info = source_space([[0, 0, 0.01], [0, 0, -0.01]]), eeg_info(0.043 * SOME)
    for model, count in ((cyst[1], 1), (asked, 2)):
        assert (
            ab.make_aniso_forward_solution(info, None, src, model)["nsource"] == count
        )
        rr = model.make_source_space(3)[0]["rr"]
        assert (np.linalg.norm(rr, axis=1) < 0.02).any() == (count == 2)


def test_metals_and_insulators_are_refused_with_the_limit(cyst):
    for value in (1e-6, 100):
        with pytest.raises(ValueError, match="within the inner skull.*0.02 to 3 S/m"):
            cyst[1].with_conductivity(dict(cyst=value))
    dura = build(with_own(shell(0.0305, 0.032)), dict(x=0.1), True, 2)
    with pytest.raises(ValueError, match="part of the skull.*build the model anew"):
        dura.with_conductivity(dict(x=0.03))
    plate = with_own(ball([0, 0, 0.035], 0.012) & (LABELS == 4))
    for value, whole in ((2e6, True), (1e-12, False)):
        with pytest.raises(ValueError, match="lies in the skull.*0.001 to 3 S/m"):
            build(plate, dict(x=value), whole, 2)


def test_one_named_brain_is_told_to_take_another_name():
    with pytest.raises(ValueError, match="cannot be named 'brain'"):
        build(with_own(ball(0, 0.006), "brain"), dict(brain=0.3), False)


@pytest.mark.slow
@pytest.mark.parametrize("plane", [0, 1])
def test_a_sheet_of_one_fine_voxel_keeps_its_volume_and_its_limits(plane):
    radii = np.array([0.012, 0.015, 0.017, 0.02, 0.024])
    labels, affine = sphere_labels(radii, 0.5)
    for code, height in ((4, 35), (5, 43)):
        layer = labels[..., len(labels) // 2 + height + plane]
        layer[layer == code] = code + 2
    table = dict(enumerate([*NAMES, "plate", "film"], 1))
    image = ab.Segmentation(labels, affine, table, coord_frame="mri")
    surfs = sphere_surfaces(1.003 * radii[2:], FIVE_SIGMA[2:], 3)
    values = BY_NAME | dict(plate=0.002, film=0.05)
    model = ab.AnisoBEMModel.from_surfaces(surfs, values, tissues=image)
    for code, name in enumerate(("plate", "film"), 8):
        found = 1e6 * _volumes(model._head, model._head.materials, code).sum()
        assert found == pytest.approx(image.volumes[name], rel=0.25)
    for name, where in (("plate", "skull"), ("film", "scalp")):
        with pytest.raises(ValueError, match=f"lies in the {where}"):
            model.with_conductivity({name: 1e-4})


def test_a_tissue_that_the_elements_miss_is_warned_of():
    speck = ball([0, 0, 0.0345], 0.0008)
    with pytest.warns(RuntimeWarning, match="of 'x' in the head, but the model has"):
        build(with_own(speck), dict(x=1.0), False, 2)


def test_a_mask_on_another_grid():
    affine = np.array([[0, -0.7, 0, 12], [0.6, 0, 0, -9], [0, 0, 0.8, 0], [0, 0, 0, 1]])
    points = np.moveaxis(np.indices((30, 30, 30)), 0, -1) @ affine[:3, :3].T
    drawn = np.linalg.norm(points + affine[:3, 3] - [2, 0, 10], axis=-1) < 6
    plain = with_own(False)
    found = plain.with_mask(nib.Nifti1Image(255 * drawn.astype("u1"), affine), "oedema")
    where = found.data == found.tissues.index("oedema")
    assert found.volumes["oedema"] == pytest.approx(0.905, rel=0.05)
    assert_allclose(CENTRES[where].mean(0), [0.002, 0, 0.01], atol=2e-4)
    assert (found.data == plain.data)[~where].all() and "oedema" not in plain.tissues
    affine[0, 3] += 200
    with pytest.raises(ValueError, match="same scanner coordinates"):
        plain.with_mask(nib.Nifti1Image(drawn.astype("u1"), affine), "csf")


@pytest.mark.parametrize(("bone", "wanted"), [(4, 0.010), (7, 0.008)])
def test_simnibs_values_and_the_tissues_it_tells_apart(
    bone, wanted, caplog, monkeypatch
):
    monkeypatch.setattr(logging.getLogger("mne"), "propagate", True)
    labels = np.where(LABELS == 4, bone, LABELS)
    labels[(LABELS == 5) & (CENTRES[..., 2] > 0)] = 10
    image = ab.Segmentation(labels, AFFINE, "simnibs", coord_frame="mri")
    assert set(image.volumes) == set(NAMES)  # muscle is a part of the scalp
    plain = ab.AnisoBEMModel.from_segmentation(
        image, dict(csf=1.5), ico=2, verbose=True
    )
    assert "gray 0.33 (default), csf 1.5, " in caplog.text
    assert (
        "skull 0.006 (default)" in caplog.text and "0.01 S/m is advised" in caplog.text
    )
    points = np.outer([10, 26.5, 40, -40], [0, 0, 1e-3])
    theirs = plain.with_conductivity("simnibs")
    for model, values in (
        (plain, [0.14, 0.33, 0.3, 0.3]),
        (theirs, [0.126, 0.275, 0.16, 0.465]),
    ):
        assert_allclose(model.conductivity_at(points)[:, 0, 0], values, rtol=1e-3)
    assert theirs.settings["conductivity"][1] == wanted


def test_values_in_another_unit(cyst):
    with pytest.raises(ValueError, match="1790 for csf.*mS/m"):
        cyst[1].with_conductivity(dict(csf=1790))
    with pytest.warns(RuntimeWarning, match="10 for skull.*mS/m"):
        cyst[1].with_conductivity(dict(skull=10))
    with pytest.warns(RuntimeWarning, match="0.0014 for white.*S/cm"):
        cyst[1].with_conductivity(dict(white=0.0014))
