"""How far caps with 10-05 names lie from where those names belong, in mm.

Each montage is coregistered as doc/no_mri.rst says, without and with scaling. This
needs the real data and a version of MNE that has the montage "fsaverage_1005".
"""

import re
from tempfile import TemporaryDirectory

import mne
import numpy as np
from common import data_folder

import mne_anisbem as ab
from mne_anisbem._core.mesh.search import TriangleSearch
from mne_anisbem._readout.named_cap import check_named_cap

MONTAGES = "fsaverage_1005 colin27_1005 biosemi64 easycap-M1 spherical_1005".split()


def models(folder):
    """Yield six heads, by name."""
    ab.datasets.make_demo_subject(folder)
    yield "fsaverage", ab.make_aniso_bem_model("demo", subjects_dir=folder)
    for name in ("sample", "sample_ecog", "sample_seeg"):
        yield name, ab.make_aniso_bem_model(name, 3, subjects_dir=DATA / "subjects")
    for name, convention, step in (
        ("nyhead", "roast", 4),
        ("ernie_tissues", "simnibs", 2),
    ):
        path = DATA / f"segmentations/{name}.nii.gz"
        labels = ab.read_segmentation(path, convention, coord_frame="mri")
        labels.data = labels.data[::step, ::step, ::step]
        labels.affine = labels.affine * [step, step, step, 1]
        yield name, ab.AnisoBEMModel.from_segmentation(labels, ico=3)


def astray(model, names, points):
    """Return the median distance that the check logs."""
    head = model._head
    skin = TriangleSearch(head.rr, head.skin)
    with mne.utils.catch_logging("info") as log:
        points = skin.closest(points).point
        check_named_cap(names, points, head.source_bounds, skin, digitised=True)
        return re.search(r"median (\d+) mm", log.getvalue())[1]


def positions(name):
    """Return those of one of MNE's montages."""
    return mne.channels.make_standard_montage(name).get_positions()["ch_pos"]


def coregistered(model, subject, folder, name):
    """Yield a montage's distance without scaling, then with it."""
    info = mne.create_info(list(positions(name)), 1.0, "eeg").set_montage(name)
    for mode in (None, "uniform"):
        coreg = mne.coreg.Coregistration(info, subject, folder).set_scale_mode(mode)
        coreg.fit_fiducials().fit_icp()
        points = [ch["loc"][:3] for ch in info["chs"]]
        points = mne.transforms.apply_trans(coreg.trans, points) / coreg.scale
        yield astray(model, info["ch_names"], points)


def samples_cap():
    """Name its numbered electrodes after their places in MNE's layout of that cap."""
    usual = positions("colin27_1005")
    names = [
        min(usual, key=lambda name: np.linalg.norm(usual[name] - point))
        for point in positions("mgh60").values()
    ]
    info = mne.io.read_info(DATA / "eeg/sample-ave.fif.gz")
    points = [ch["loc"][:3] for ch in info["chs"] if ch["ch_name"].startswith("EEG")]
    trans = mne.read_trans(DATA / "eeg/sample-trans.fif")
    return names, mne.transforms.apply_trans(trans, points)


def ernies_cap():
    """Read the positions that SimNIBS placed."""
    rows = np.loadtxt(DATA / "segmentations/ernie_electrodes.csv", str, delimiter=",")
    rows = rows[rows[:, 0] == "Electrode"]
    return list(rows[:, 4]), rows[:, 1:4].astype(float) / 1e3


if __name__ == "__main__":
    DATA = data_folder()
    caps = dict(sample=samples_cap(), ernie_tissues=ernies_cap())
    print("head", *MONTAGES, "its own cap", sep=", ")
    with TemporaryDirectory() as folder:
        for subject, model in models(folder):
            model.write_subject(subject, folder)
            row = ["/".join(coregistered(model, subject, folder, m)) for m in MONTAGES]
            row += [astray(model, *caps[subject])] if subject in caps else []
            print(subject, *row, sep=", ", flush=True)
