"""Heads with CSF, grey and white matter."""

import logging

import mne
import nibabel as nib
import numpy as np
import pytest
from heads import (
    ELECTRODES,
    ball_points,
    eeg_info,
    error,
    gain,
    source_space,
    sphere_model,
    triplets,
)
from helmets import against_sarvas, helmet
from labelled import (
    BY_NAME,
    FIVE_RADII,
    FIVE_SIGMA,
    contact_gain,
    distances,
    fit_misses,
    five_gain,
    load_ecog,
    pair_errors,
    segmentation,
    sphere_labels,
    tissue_sphere,
)
from mne.io.constants import FIFF
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem.analytic import sphere_points, sphere_surfaces

RADII = np.array([0.029, 0.034, 0.037, 0.041, 0.045])
FEW = slice(None, None, 3)  # of the electrodes, so that the voxels are solved once
SCALP, POINTS = RADII[-1] * ELECTRODES[FEW], ball_points(40, 0.025)
SAME = mne.Transform("head", "mri")


@pytest.fixture(scope="module")
def solution():
    return ab.make_aniso_bem_solution(tissue_sphere(RADII, 3))


def test_labelled_shells_against_the_series():
    points = ball_points(40, 0.07)
    found = gain(
        tissue_sphere(FIVE_RADII, 4, spacing=14),
        FIVE_RADII[-1] * ELECTRODES[FEW],
        points,
    )
    assert error(found, five_gain(points, FIVE_RADII)[FEW]).max() < 0.03


def test_a_model_shows_its_tissues(solution):
    assert "white 0.14, gray 0.33, csf 1.79, 0.01, 0.43 S/m" in repr(solution)
    found = solution.model.conductivity_at(np.outer([20, 32, 35.7, 39], [0, 0, 1e-3]))
    assert_allclose(found[:, 0, 0], FIVE_SIGMA[:4], rtol=1e-6)


@pytest.mark.parametrize("voxel", [0.5, (1.7, 0.8, 1.0)])
def test_voxels_of_other_sizes(voxel, monkeypatch):
    """The flat triangles of so small and coarse a sphere cut off 5 % of its CSF."""
    monkeypatch.setattr(
        "mne_anisbem._head.voxel_grid.USUAL_COUNT", 2e5
    )  # 1 mm is usual
    model = tissue_sphere(RADII, 3, voxel)
    assert_allclose(model._head.voxels.sizes, 1e-3, rtol=0.21)
    errors = error(gain(model, SCALP, POINTS), five_gain(POINTS, RADII)[FEW])
    assert errors.max() < 0.05


def test_equal_conductivities_give_three_layers():
    options = dict(skull_anisotropy=10, skull_holes=[(0, 0, 0.041, 0.008)])
    same = dict.fromkeys(["white", "gray", "csf"], 0.3)
    found = gain(tissue_sphere(RADII, 3, conductivity=same, **options), SCALP, POINTS)
    plain = sphere_model(3, [0.3, 0.01, 0.43], RADII[2:], **options)
    assert np.median(error(found, gain(plain, SCALP, POINTS))) < 0.005


def test_tensors_act_in_white_matter_alone():
    affine = np.diag([100.0, 100, 100, 1])
    affine[:3, 3] = -50
    data = np.broadcast_to(np.diag([2e-3, 0.5e-3, 0.5e-3]), (2, 2, 2, 3, 3))
    tensors = ab.TensorVolume(data, affine, kind="diffusion", coord_frame="mri")
    model = tissue_sphere(RADII, 2, tensors=tensors)
    white, gray = model.conductivity_at([[0, 0, 0.02], [0, 0, 0.032]])
    assert_allclose(white, 0.14 * np.diag([4, 1, 1]) / np.cbrt(4), atol=1e-6)
    assert_allclose(gray, 0.33 * np.eye(3), atol=1e-6)
    assert model.coverage["anisotropic"] == pytest.approx((29 / 37) ** 3, abs=0.04)


def test_meg_against_boundary_elements():
    """A brain that is off centre in its CSF, as labels and as a surface."""
    centre, radius = np.array([0.008, 0, 0.004]), 0.025
    labels, affine = sphere_labels([radius], centre=centre)
    surfs = sphere_surfaces([radius, 0.036], [0.33, 1.79], 3)
    surfs[1]["rr"] = surfs[1]["rr"] + centre
    info = helmet([FIFF.FIFFV_COIL_POINT_MAGNETOMETER] * 16, 0.05)
    points = centre + ball_points(20, 0.02)
    wanted, sarvas = against_sarvas(info, ab.AnisoBEMModel.from_surfaces(surfs), points)
    with pytest.warns(RuntimeWarning, match="fills only 3.%.*resection"):
        model = ab.AnisoBEMModel.from_surfaces(
            surfs[:1], tissues=segmentation(2 * labels, affine)
        )
    assert np.median(error(sarvas, wanted, False)) > 0.15
    assert (
        np.median(error(against_sarvas(info, model, points)[0], wanted, False)) < 0.02
    )


def test_meg_of_concentric_tissues_is_sarvas_field(solution):
    info = helmet([FIFF.FIFFV_COIL_VV_MAG_T3] * 16, 0.07)
    points = np.r_[0.02 * sphere_points(10), 0.0315 * sphere_points(10)]
    found, wanted = against_sarvas(info, solution, points)
    assert np.median(error(found, wanted, False)) < 0.02


def test_sources_on_the_white_surface_are_evaluated_in_the_cortex(
    solution, caplog, monkeypatch
):
    monkeypatch.setattr(logging.getLogger("mne"), "propagate", True)
    scalp, outwards = RADII[-1] * ELECTRODES, sphere_points(30)
    info = eeg_info(scalp)
    src = source_space(RADII[0] * outwards)
    inside = gain(solution, scalp, (RADII[0] + 0.0015) * outwards, move_sources=False)
    fwd = ab.make_aniso_forward_solution(info, None, src, solution, verbose=True)
    assert "30 gray" in caplog.text and "were moved" in caplog.text
    assert_allclose(fwd["source_rr"], RADII[0] * outwards, atol=1e-12)
    assert error(triplets(fwd), inside).max() < 0.06
    left = ab.make_aniso_forward_solution(info, None, src, solution, move_sources=False)
    assert error(triplets(left), inside).max() > 0.25  # some are in white matter
    within = solution.model.make_source_space(12)
    moved, held = (
        ab.make_aniso_forward_solution(info, None, within, solution, move_sources=move)
        for move in (True, False)
    )
    assert moved["nsource"] > 50
    assert_array_equal(triplets(moved), triplets(held))


def test_dipoles_are_fitted_at_voxels(solution):
    points = solution.model.make_source_space(20)[0]["rr"][::9]
    points = points[np.linalg.norm(points, axis=1) < 0.033]
    moments = 1e-8 * np.roll(points, 1, 1) / 0.03
    field = np.einsum("esd,sd->es", gain(solution, SCALP, points), moments)
    evoked = mne.EvokedArray(field, eeg_info(SCALP)).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info)
    dipole = ab.fit_aniso_dipole(evoked, cov, solution, SAME, min_dist=2)[0]
    assert_allclose(dipole.pos, points, atol=1e-6)
    assert_allclose(dipole.ori * dipole.amplitude[:, None], moments, atol=1e-11)
    assert (dipole.conf["depth"] > 0).all()
    held = ab.fit_aniso_dipole(evoked, cov, solution, SAME, min_dist=2, pos=points[0])[
        0
    ]
    assert held.gof[0] > 99.99


def test_it_is_stored_whole(solution, tmp_path):
    ab.write_aniso_bem(tmp_path / "a-abem.h5", solution)
    copy = ab.read_aniso_bem(tmp_path / "a-abem.h5")
    assert repr(copy) == repr(solution)
    assert_array_equal(gain(copy, SCALP[:8], POINTS), gain(solution, SCALP[:8], POINTS))


def test_segmentations_that_do_not_fit():
    surfs = sphere_surfaces(RADII[2:], FIVE_SIGMA[2:], 2)

    def build(radii=RADII[:2], conductivity=None, **options):
        tissues = segmentation(*sphere_labels(radii, **options))
        return ab.AnisoBEMModel.from_surfaces(surfs, conductivity, tissues=tissues)

    with pytest.warns(
        RuntimeWarning, match=r"cuts off 2\.\d% of the brain.*conducts as"
    ):
        assert build(centre=[0.005, 0, 0]).repairs[0].kind == "brain outside"
    with pytest.raises(ValueError, match="does not fit.*lies outside"):
        build(centre=[0.015, 0, 0])
    with pytest.raises(ValueError, match="does not fit.*fills 2\\d%"):
        build(radii=[0.02, 0.023])
    with pytest.raises(ValueError, match="does not fit.*all round"):
        build(radii=[0.024, 0.027])
    with pytest.warns(RuntimeWarning, match="3 mm, are too coarse"):
        build(voxel=3.0)
    with pytest.raises(ValueError, match="keys 'grey'"):
        build(conductivity=dict(grey=0.3))
    with pytest.raises(ValueError, match="dict of conductivities needs tissues"):
        ab.AnisoBEMModel.from_surfaces(surfs, BY_NAME)
    with pytest.raises(ValueError, match="Pass `subject`"):
        ab.AnisoBEMModel.from_surfaces(surfs, tissues="aseg")
    scanned = ab.Segmentation(*sphere_labels(RADII[:2]), {1: "white", 2: "gray"})
    with pytest.warns(RuntimeWarning, match="no subject the surfaces are taken"):
        ab.AnisoBEMModel.from_surfaces(surfs, tissues=scanned)


@pytest.mark.filterwarnings("ignore:.*(crosses itself|of up to 3 mm)")
@pytest.mark.parametrize(
    ("surfaces", "labels"),
    [
        ("sample", "sample_ecog"),
        ("sample_ecog", "sample"),
        ("sample_seeg", "sample_ecog"),
    ],
)
def test_the_segmentation_of_another_subject(data, surfaces, labels):
    """Each is centred in its own MRI frame, which is the hardest case."""
    path = data / f"subjects/{labels}/mri/aseg.mgz"
    image = ab.read_segmentation(path, "freesurfer")
    image.affine, image.coord_frame = nib.load(path).header.get_vox2ras_tkr(), "mri"
    with pytest.raises(ValueError, match="does not fit"):
        ab.make_aniso_bem_model(
            surfaces, 3, subjects_dir=data / "subjects", tissues=image
        )


@pytest.fixture(scope="module")
def ecog(data):
    known = load_ecog(data)
    with pytest.warns(RuntimeWarning, match="crosses itself"):
        model = ab.make_aniso_bem_model(**known.head, tensors=known.tensors)
    return known, ab.make_aniso_bem_solution(model)


@pytest.mark.filterwarnings("ignore:.*too close to a contact")
def test_the_reference_of_a_real_head(ecog):
    known, solution = ecog
    found = contact_gain(solution, known.contacts, known.sources, known.electrodes)
    found, wanted = found - found[:32].mean(0), known.tissues_and_dti
    errors = error(found[:32, :1000], wanted[:32, :1000])
    assert np.median(errors) < 0.02 and np.percentile(errors, 95) < 0.04
    errors = pair_errors(found[32:], wanted[32:])
    apart = distances(known.contacts, known.sources)
    for low, high, limit in ((3, 6, 0.06), (6, 15, 0.03), (15, np.inf, 0.03)):
        assert np.median(errors[(low <= apart) & (apart < high)]) < limit


@pytest.mark.filterwarnings("ignore:.*too close to a contact")
def test_the_references_fields_are_traced_to_their_sources(ecog):
    known, solution = ecog
    rows, sources = np.r_[:32:2, 32:48], np.r_[:8, 1000:1008]
    assert np.median(fit_misses(known, solution, rows, sources)) < 2
