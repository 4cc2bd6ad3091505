"""Images of labels and of probabilities."""

import re

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_anisbem as ab
from mne_anisbem._head.user_tissue_limits import marked_as_bone
from mne_anisbem._images.labels.borders import with_built_in_roles
from mne_anisbem._images.labels.label_image import SKULL
from mne_anisbem.segmentation import labels_of

AFFINE = np.array([[0, -1.0, 0, 5], [0, 0, 2, 3], [0.5, 0, 0, -4], [0, 0, 0, 1]])
PICK = np.random.default_rng(0).integers(0, 6, (5, 6, 7))


def names(segmentation):
    return np.array(segmentation.tissues)[segmentation.data]


@pytest.mark.parametrize("dtype", ["u1", ">i2", "i4", "u4", "f4", ">f8"])
@pytest.mark.parametrize(
    ("convention", "labels"),
    [
        ("freesurfer", [0, 41, 17, 24, 165, 258]),
        ("FreeSurfer", [0, 3012, 2035, 4, 165, 259]),
        ("simnibs", [0, 1, 2, 3, 7, 10]),
        (
            dict(zip([9, 8, 7, 6, 5], ab.Segmentation.tissues[1:6], strict=True)),
            [0, 9, 8, 7, 6, 5],
        ),
    ],
)
def test_labels_of_any_type(tmp_path, dtype, convention, labels):
    dtype = "u2" if max(labels) > 255 and dtype == "u1" else dtype
    values = np.array(labels, dtype)[PICK, None]
    nib.save(nib.Nifti1Image(values, AFFINE), tmp_path / "a.nii.gz")
    found = ab.read_segmentation(tmp_path / "a.nii.gz", convention)
    assert_array_equal(names(found), np.array(found.tissues)[PICK])
    assert_allclose(found.affine, AFFINE)
    assert found.volumes["gray"] == pytest.approx(np.sum(PICK == 2) / 1e3)


def test_arrays_in_any_order_with_rounding_and_gaps():
    values = (PICK * np.float32(1.0001)).transpose(1, 2, 0)[::-1]
    values[PICK.transpose(1, 2, 0)[::-1] == 0] = np.nan
    table = dict(enumerate(ab.Segmentation.tissues[:6]))
    for ordered in (values, np.asfortranarray(values)):
        found = ab.Segmentation(ordered, AFFINE, table).data
        assert_array_equal(found, PICK.transpose(1, 2, 0)[::-1])


def test_unknown_labels_are_named():
    values = np.array([0, 2, 3, 333, 700, -4])[PICK]
    with pytest.raises(ValueError, match="does not know: -4, 333, 700"):
        ab.Segmentation(values, AFFINE, "freesurfer")
    table = {
        **ab.Segmentation.conventions["freesurfer"],
        333: "csf",
        700: "gray",
        -4: "air",
    }
    assert_array_equal(
        ab.Segmentation(values, AFFINE, table).data, np.array([0, 1, 2, 3, 2, 0])[PICK]
    )
    with pytest.raises(ValueError, match="nearest neighbour"):
        ab.Segmentation(PICK / 2, AFFINE, "simnibs")
    with pytest.raises(ValueError, match="has 1: 'grey'"):
        ab.Segmentation(PICK, AFFINE, {1: "grey"})
    with pytest.raises(ValueError, match="convention must be"):
        ab.Segmentation(PICK, AFFINE, "fsl")


@pytest.mark.parametrize("count", [3, 5, 6])
def test_spms_maps(tmp_path, count):
    paths = [tmp_path / f"c{k + 1}head.nii" for k in range(count)]
    for k, path in enumerate(paths):
        nib.save(nib.Nifti1Image(np.where(PICK == k, 0.75, 0.05), AFFINE), path)
    tissues = np.array(["gray", "white", "csf", "skull", "scalp", "air"])
    tissues[count:] = "air"
    for maps in (paths, paths[::-1], [nib.load(path) for path in paths]):
        assert_array_equal(names(ab.read_segmentation(maps, "spm")), tissues[PICK])
    with pytest.raises(ValueError, match="each once"):
        ab.read_segmentation([paths[0], *paths[:2]], "spm")
    with pytest.raises(ValueError, match="needs a list"):
        ab.read_segmentation(paths[0], "spm")
    nib.save(nib.Nifti1Image(PICK * 40.0, AFFINE), paths[1])
    with pytest.raises(ValueError, match="c2head.nii is not a map"):
        ab.read_segmentation(paths, "spm")


def test_a_parcellation_gives_the_tissues_of_its_aseg(data):
    aseg, aparc = (
        ab.read_segmentation(data / f"subjects/tractor/mri/{name}.mgz", "freesurfer")
        for name in ("aseg", "aparc+aseg")
    )
    for tissue in ("white", "gray"):
        assert aparc.volumes[tissue] == pytest.approx(aseg.volumes[tissue], rel=0.1)


def test_every_label_of_the_head_that_freesurfer_knows_opens():
    known = mne.read_freesurfer_lut()[0]
    labels = [k for k in known.values() if not 331 <= k <= 359]  # those of the pelvis
    image = ab.Segmentation(np.reshape(labels, (-1, 1, 1)), AFFINE, "freesurfer")
    found = dict(zip(labels, names(image).ravel(), strict=True))
    for name, label in known.items():
        if name.startswith(("ctx", "wm-", "wm_")):
            assert found[label] == ("gray" if name[0] == "c" else "white"), name
    others = ab.Segmentation([[[29, 99, 911, 915, 916, 914]]], AFFINE, "freesurfer")
    wanted = ["gray", "white", "scalp", "skull", "spongy_bone", "blood"]
    assert names(others).ravel().tolist() == wanted
    newer = dict(
        white=[75, 76, 912, 7203],
        gray=[271, 1301, 2307],
        csf=[261, 920],
        scalp=[906],
        air=[901, 917],
    )
    for tissue, labels in newer.items():
        assert (
            names(ab.Segmentation([[labels]], AFFINE, "freesurfer")) == tissue
        ).all()


@pytest.mark.parametrize(
    "files",
    [
        [f"sub-01_label-{t}_probseg.nii" for t in ("GM", "WM", "CSF")],
        [f"sub-White_{t}.nii" for t in ("grey", "white", "csf")],
        [f"T1_pve_{k}.nii" for k in (1, 2, 0)],
        [f"p01_pve_{k}.nii" for k in (1, 2, 0)],
        [f"c{k}p01_seg_1.nii" for k in (1, 2, 3)],
        [f"mwp{k}T1.nii" for k in (1, 2, 3)],
        [f"c01_{t}.nii" for t in ("gm", "wm", "csf")],
    ],
)
def test_maps_are_put_in_order_by_their_names(tmp_path, files):
    paths = [tmp_path / name for name in files]
    for k, path in enumerate(paths):
        nib.save(nib.Nifti1Image(np.where(PICK == k, 0.9, 0.0), AFFINE), path)
    wanted = np.array(["gray", "white", "csf", *["air"] * 3])[PICK]
    for maps in (sorted(paths), [nib.load(path) for path in paths[::-1]]):
        assert_array_equal(names(ab.read_segmentation(maps, "spm")), wanted)


@pytest.mark.parametrize("name", ["a.mgz", "a.nii.gz"])
@pytest.mark.parametrize(
    ("convention", "labels"),
    [("simnibs", [0, 1, 4, 7, 9, 10]), ("freesurfer", [0, 2, 25, 165, 916, 258])],
)
def test_saved_labels_come_back_whole_after_editing(tmp_path, name, convention, labels):
    table = {**ab.Segmentation.conventions[convention], 777: "Rathke's cyst #2"}
    values = np.array(labels)[PICK]
    values[0, 0] = 777
    image = ab.Segmentation(values, AFFINE, table, sources=table[777])
    image.save(path := tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        image.save(path)
    saved = nib.load(path)
    edited = np.asarray(saved.dataobj).astype("i2")
    edited[1, 1, 1] = 3
    nib.save(type(saved)(edited, saved.affine), path)  # with a new header
    image.data[1, 1, 1] = image.tissues.index("csf")
    wanted = labels_of(image)
    for how in ("mne_anisbem", None):
        found = labels_of(ab.read_segmentation(path, how))
        assert_array_equal(*(np.array(k.names)[k.codes] for k in (found, wanted)))
        assert_allclose(found.affine, AFFINE, atol=1e-6)
        assert set(found.extra) >= set(wanted.extra)
        assert found.compact == wanted.compact


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", " \t\r\n").encode("utf-16"),
        lambda text: text.replace("'", "’").replace(" ", "\xa0").encode("cp1252"),
        lambda text: ("No;Name\n" + re.sub(r"(\S+) *", r'"\1";', text)).encode(),
        lambda text: "\n".join(f'"{s}",,' for s in sorted(text.split("\n"))).encode(),
    ],
)
def test_the_colour_table_survives_editors_and_spreadsheets(tmp_path, edit):
    table = {**ab.Segmentation.conventions["freesurfer"], 777: "a cyst, old"}
    labels = np.array([0, 2, 25, 165, 258, 777])[PICK]
    saved = ab.Segmentation(
        labels, AFFINE, table, sources=table[777], coord_frame="mri"
    )
    saved.save(tmp_path / "a.nii")
    path = tmp_path / "a_LUT.txt"
    path.write_bytes(edit(text := path.read_text()))
    found = ab.read_segmentation(tmp_path / "a.nii")
    assert found.coord_frame == "mri"
    assert_array_equal(names(found), names(saved))
    assert set(labels_of(found).extra) >= set(labels_of(saved).extra)
    path.write_text(text + "21 tumour 0 0 0 0")
    with pytest.raises(ValueError, match="a label of its own"):
        ab.read_segmentation(tmp_path / "a.nii")


@pytest.mark.slow
def test_brainwebs_minc_files(data):
    table = dict.fromkeys([4, 5, 6, 9], "scalp") | {8: "blood", 11: "marrow"}
    table |= {1: "csf", 2: "gray", 3: "white", 7: "skull", 10: "dura"}
    path = data / "segmentations/brainweb/subject04_crisp_v.mnc.gz"
    image = ab.read_segmentation(path, table)
    assert 1400 < image.volumes["white"] + image.volumes["gray"] < 1800
    assert 10 < image.volumes["dura"] < 100
    # Its marrow often touches the scalp, and still belongs to the skull.
    labels = marked_as_bone(labels_of(image), dict(marrow=0.025, dura=0.4))
    marrow = labels.codes == labels.names.index("marrow")
    assert np.mean(with_built_in_roles(labels).codes[marrow] == SKULL) > 0.9
