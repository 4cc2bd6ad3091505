"""Comparisons, pictures and reports."""

import re

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    eeg_info,
    source_space,
    sphere_model,
    triplets,
)
from matplotlib.collections import EllipseCollection, LineCollection
from numpy.testing import assert_allclose

import mne_anisbem as ab
from mne_anisbem.report import run_checks


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fwd(demo_solution, demo_files, demo_grid):
    info = mne.pick_info(ab.datasets.make_demo_info(meg=True), range(2, 370, 8))
    return ab.make_aniso_forward_solution(
        info, demo_files.trans, demo_grid, demo_solution
    )


def collection(ax, kind):
    return next(c for c in ax.collections if isinstance(c, kind))


def test_rdm_and_magnitude_are_independent(fwd, demo_solution):
    other = mne.pick_channels_forward(fwd, fwd.ch_names[::-1], ordered=True)
    data = triplets(other).copy()
    data[:, 0] *= 3
    data[:, 1] *= -1
    data[:, 2] += 7  # a change of reference
    other["sol"]["data"] = data.reshape(len(data), -1)
    result = ab.compare_forwards(other, fwd, model=demo_solution.model)
    assert_allclose(result.rdm[:4], [0, 2, 0, 0], atol=1e-9)
    assert_allclose(result.magnitude[:4], [3, 1, 1, 1])
    assert_allclose(result.error[:4], [2, 2, 0, 0], atol=1e-9)
    assert ab.compare_forwards(other, fwd, ch_type="mag").error[2] > 1
    stc = result.to_stc("magnitude")
    assert isinstance(stc, mne.VolSourceEstimate) and stc.subject == "demo"
    assert stc.vertices[0][stc.data.argmax()] == fwd["src"][0]["vertno"][0]
    assert_allclose(
        result.plot().axes[1].lines[0].get_xydata(),
        np.c_[1e3 * result.depth, result.magnitude],
    )


def test_depth_and_mismatched_sources(fwd):
    model, info = sphere_model(3), eeg_info(0.1 * ELECTRODES)
    ball = ab.make_aniso_forward_solution(
        info, None, source_space([[0, 0, 0.07], [0.02, 0, 0]]), model
    )
    assert_allclose(
        ab.compare_forwards(ball, ball, model=model).depth, [0.03, 0.08], atol=5e-4
    )
    with pytest.raises(ValueError, match="different sources"):
        ab.compare_forwards(ball, fwd)
    with pytest.raises(ValueError, match="orientations"):
        ab.compare_forwards(ball, mne.convert_forward_solution(ball, force_fixed=True))
    with pytest.raises(ValueError, match="grad"):
        ab.compare_forwards(ball, ball, ch_type="grad")


def test_colours_and_ellipses_follow_the_world_axes():
    fibre = np.array([np.cos(0.5), np.sin(0.5), 0])
    data = np.broadcast_to(
        3e-4 * np.eye(3) + 1.4e-3 * np.outer(fibre, fibre), (9, 8, 7, 3, 3)
    )
    affine = np.array([[0, -2, 0, 0], [0, 0, 3, 0], [2, 0, 0, 0], [0, 0, 0, 1]])
    axial = ab.TensorVolume(data, affine, kind="diffusion").plot().axes[2]
    colours = axial.images[1].get_array()
    assert_allclose(colours[len(colours) // 2, 40, :3], 0.85 * fibre, atol=1e-6)
    ellipses = collection(axial, EllipseCollection)
    assert_allclose(ellipses.get_angles() % 180, np.degrees(0.5))
    assert_allclose(ellipses.get_widths() / ellipses.get_heights(), 17 / 3)


def test_the_model_shows_its_surfaces_and_repairs():
    surfs = ab.analytic.sphere_surfaces(RADII, SIGMA, 3)
    surfs[2]["rr"][0] *= 1.07
    with pytest.warns(RuntimeWarning, match="cross"):
        model = ab.AnisoBEMModel.from_surfaces(surfs, skull_anisotropy=10)
    sagittal, _, axial = model.plot([0, 0, 1]).axes
    radii = np.linalg.norm(
        np.array(collection(axial, LineCollection).get_segments()), axis=2
    )
    assert set(np.round(radii.ravel())) == {87, 92, 100}
    assert np.linalg.norm(sagittal.lines[0].get_xydata() - [0, 93], axis=1).min() < 1
    with pytest.raises(ValueError, match="position"):
        model.plot([0, 0, 500])


def test_the_t1_lies_under_the_surfaces(demo_solution):
    axial = demo_solution.model.plot().axes[2]
    t1 = axial.images[0].get_array()
    (left, right, bottom, top) = axial.images[0].get_extent()
    y, x = np.nonzero(t1 > 0.1)
    x = left + x * (right - left) / t1.shape[1]
    y = bottom + y * (top - bottom) / len(t1)
    outline = np.concatenate(collection(axial, LineCollection).get_segments())
    assert_allclose(
        [[x.min(), y.min()], [x.max(), y.max()]],
        [outline.min(0), outline.max(0)],
        atol=6,
    )


def test_the_lattices_error_is_that_of_the_formulation(demo_solution):
    errors = []
    for formulation in ("condensed", "symmetric"):
        text = " ".join(run_checks(demo_solution.model, None, formulation))
        errors.append(float(re.search(r"The lattice leaves\D*([\d.]+)", text)[1]))
    assert 1.5 < errors[1] / errors[0] < 3


def test_the_report_keeps_text_as_text(demo_solution, demo_files, fwd, tmp_path):
    report, attack = mne.Report(), "<script>alert('$x_{')</script>"
    tensors = ab.read_tensors(demo_files.tensors, "fsl")
    ab.add_to_report(
        report, demo_solution, tensors=tensors, comparison=ab.compare_forwards(fwd, fwd)
    )
    ab.add_to_report(
        report, sphere_model(1, subject=attack), notes=[attack], title=attack
    )
    report.save(tmp_path / "report.html", open_browser=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (
        "skull_anisotropy",
        "The tensors cover",
        "The lattice leaves an error",
        "Fibre continuity",
        "No surface needed",
        "&lt;script&gt;alert",
    ):
        assert text in page
    assert "<script>alert" not in page
    assert page.count('class="figure-img') == 4 and not plt.get_fignums()
