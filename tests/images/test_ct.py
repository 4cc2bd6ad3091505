"""The skull from a CT, simulated on the demo head, and a real CT's values."""

import ct_cases
import nibabel as nib
import numpy as np
import pytest
import t1_cases as cases
from nibabel.spatialimages import SpatialImage
from scipy import ndimage

import mne_anisbem as ab
from mne_anisbem._core.grid.image import Image
from mne_anisbem._core.grid.morphology import dilate, erode
from mne_anisbem._images.labels.label_image import AIR, BRAIN, CSF, SCALP, SKULL, SPONGY
from mne_anisbem._images.t1 import ct as step
from mne_anisbem._images.t1 import head_labels
from mne_anisbem._images.t1.skull_edges import find_edges
from mne_anisbem.report import run_checks
from mne_anisbem.segmentation import labels_of

pytestmark = pytest.mark.slow
SIZES = np.full(3, 1.25)


@pytest.fixture(scope="module")
def intact(demo_files):
    """Give the demo head spongy bone at the back, and a sinus in the face."""
    head = ab.read_segmentation(demo_files.segmentation, "simnibs")
    codes = head.data.copy()
    _, y, z = cases.offsets(cases.Case(codes, head.affine, head))
    codes[erode(codes == SKULL, 2, SIZES) & (y < 0)] = SPONGY
    codes[erode(codes == SCALP, 6, SIZES) & (y > 20) & (z < 0)] = AIR
    return cases.with_codes(head, codes)


@pytest.fixture(scope="module")
def scan(intact):
    return ct_cases.implanted(intact)


@pytest.fixture(scope="module")
def read(demo_files, intact):
    image = nib.load(demo_files.subjects_dir / "demo/mri/T1.mgz")
    t1 = Image(image.get_fdata(dtype="f"), image.affine)
    return lambda ct: step.read_ct(ct, t1, labels_of(intact))


@pytest.fixture(scope="module")
def guess(intact):
    """Label it as a poor T1 might: with too much bone, and with no sinus."""
    head = ndimage.binary_fill_holes(intact.data != AIR)
    codes = np.where(head & (intact.data == AIR), np.uint8(SCALP), intact.data)
    thick = dilate(cases.is_bone(codes), 2.5, SIZES) & erode(head, 2.5, SIZES)
    codes[thick & ~np.isin(codes, BRAIN)] = SKULL
    return labels_of(cases.with_codes(intact, codes))


@pytest.fixture(scope="module")
def found(scan, read, guess):
    return step.with_ct(guess, read(scan.image()))


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def test_the_tissues_are_those_of_the_ct(found, scan, guess):
    codes, truth = found[0].codes, scan.truth.data
    assert dice(cases.is_bone(guess.codes), cases.is_bone(truth)) < 0.8
    assert dice(cases.is_bone(codes), cases.is_bone(truth)) > 0.97
    assert dice(codes == SPONGY, truth == SPONGY) > 0.8
    assert dice(codes == AIR, truth == AIR) > 0.999
    assert (codes[(truth == AIR) & (guess.codes != AIR)] == AIR).mean() > 0.9
    for tissue in (CSF, SCALP):
        assert (
            codes[(truth == tissue) & (guess.codes == SKULL)] == tissue
        ).mean() > 0.9
    for tissue in BRAIN:
        assert np.array_equal(codes == tissue, truth == tissue)
    assert found[0].compact


def test_metal_neither_adds_bone_nor_takes_any(found, scan):
    bone, wanted = cases.is_bone(found[0].codes), cases.is_bone(scan.truth.data)
    near = dilate(scan.metal, 5, SIZES)
    assert dice(near & (scan.values > 300), near & wanted) < 0.85
    assert dice(near & bone, near & wanted) > 0.9
    assert not (bone & ~dilate(wanted, 4, SIZES)).any()  # shafts, streaks, head rest


def test_the_openings_are_those_of_the_surgeon(found, scan):
    labels, summary = found
    assert cases.is_bone(labels.codes[scan.holes]).mean() < 0.05
    assert (labels.codes[scan.holes] == SCALP).mean() > 0.7
    touching = ndimage.binary_dilation(labels.codes == CSF) & (labels.codes == SCALP)
    assert not (touching & ~dilate(scan.holes, 6, SIZES)).any()
    # Seen from the middle, through the outer table, and measured on the cortex.
    assert 0.6 < summary["open"] / (np.pi * (0.7**2 + 1.5**2)) < 1
    assert summary["shown"] == 1


def test_the_t1_takes_over_where_a_tilted_ct_ends(scan, read, guess):
    labels, summary = step.with_ct(guess, read(scan.tilted(lowest=0)))
    _, y, z = cases.offsets(cases.Case(guess.codes, guess.affine, scan.truth))
    below, above = z < 0.33 * y - 4, z > 0.33 * y + 8
    bone, wanted = cases.is_bone(labels.codes), cases.is_bone(scan.truth.data)
    assert np.array_equal(labels.codes[below], guess.codes[below])
    assert dice(bone & above, wanted & above) > 0.93
    touching = ndimage.binary_dilation(labels.codes == CSF) & (labels.codes == SCALP)
    assert not (touching & ~dilate(scan.holes, 6, SIZES)).any()
    assert 0.4 < summary["shown"] < 0.6


@pytest.fixture
def unregistered(monkeypatch):
    monkeypatch.setattr(step, "_misfit", lambda *images: "")


@pytest.mark.usefixtures("unregistered")
@pytest.mark.parametrize("padding", [0, -1000, np.nan])
def test_padding_is_out_of_view(scan, read, padding):
    values, end = scan.values.astype(float), scan.values.shape[2] // 2
    values[..., :end] = padding
    ct = read(SpatialImage(values, scan.truth.affine))  # as MNE's registration gives
    assert np.isnan(ct.values[..., :end]).all()
    assert np.isfinite(ct.values[..., end:][scan.truth.data[..., end:] == SKULL]).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda units: units + 1024,
        lambda units: np.where(units < -1020, -1024, units + 1024),
        lambda units: units.clip(0, 2000) / 8,
        lambda units: units.clip(-1000, 300),
    ],
)
def test_other_units_are_refused(scan, read, change):
    with pytest.raises(ValueError, match="Hounsfield|bone or air"):
        read(scan.image(change(scan.values)))


@pytest.mark.parametrize(
    "move, fault",
    [
        (dict(shift=(0, 0, 3)), "moved by about 3 mm"),
        (dict(degrees=(5, 0, 0)), "moved by about"),
        (dict(shift=(25, 0, 0)), "bone or air"),
        (dict(shift=(0, 0, 300)), "only 0% of the brain"),
    ],
)
def test_a_ct_that_is_off_the_t1_is_refused(scan, read, move, fault):
    with pytest.raises(ValueError, match=f"does not lie on the T1: .*{fault}"):
        read(scan.moved(**move))


@pytest.mark.usefixtures("unregistered")
def test_thick_slices_are_a_warning(scan, read):
    with pytest.warns(RuntimeWarning, match="slices of 5 mm"):
        read(scan.tilted(thickness=5))


@pytest.mark.usefixtures("unregistered")
def test_a_real_ct_is_read_with_its_shear(data):
    image = nib.load(data / "ct/ge.nii.gz")
    ct, given = step.read_ct(image, None, None), image.get_fdata()
    assert np.allclose(ct.affine, image.get_sform())
    assert np.isnan(ct.values[given == -1500]).all()
    assert np.array_equal(ct.values[given > 0], given[given > 0])


def test_a_model_keeps_the_craniotomy_and_names_the_ct(demo_files, scan, monkeypatch):
    def unsure(*args):
        edges = find_edges(*args)
        return edges._replace(shown=np.zeros_like(edges.shown))

    monkeypatch.setattr(head_labels, "find_edges", unsure)
    with pytest.warns(RuntimeWarning, match="no bone over .* It is left open"):
        model = ab.make_aniso_bem_model(
            "demo",
            2,
            subjects_dir=demo_files.subjects_dir,
            surfaces="T1",
            tissues="aseg",
            ct=scan.image(),
            spacing=20,
        )
    assert model.settings["openings"] == "keep"
    assert model.settings["segmentation"]["ct"]["shown"] == 1
    assert model.settings["segmentation"]["guessed"] == 0
    assert "100% of the brain came from a CT" in " ".join(
        run_checks(model, None, "condensed")
    )
    assert "from a CT" in model.describe_methods()


def test_a_ct_needs_the_t1(demo_files, scan):
    with pytest.raises(ValueError, match="needs surfaces='T1'"):
        ab.make_aniso_bem_model(
            "demo", subjects_dir=demo_files.subjects_dir, ct=scan.image()
        )
