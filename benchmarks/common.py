"""What the benchmarks share: the real data, and the model problems of the tests."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import gmsh_writers  # noqa: E402
import heads  # noqa: E402
import helmets  # noqa: E402
import labelled  # noqa: E402

import mne_anisbem as ab  # noqa: E402

__all__ = [
    "data_folder",
    "gmsh_writers",
    "heads",
    "helmets",
    "labelled",
    "load_sample",
    "percent",
    "read_labels",
]

mne.set_log_level("error")


def data_folder():
    """Return the folder of real data, or None."""
    folder = os.environ.get("MNE_ANISBEM_TEST_DATA")
    return Path(folder) if folder else None


def load_sample():
    """Read the channels, sources and reference gains of MNE's sample subject."""
    data = data_folder()
    known = np.load(data / "references/sample_leadfields.npz")
    return SimpleNamespace(
        known=known,
        info=mne.io.read_info(data / "eeg/sample-ave.fif.gz"),
        trans=mne.read_trans(data / "eeg/sample-trans.fif"),
        src=heads.source_space(known["source_rr_mri"]),
        subjects_dir=data / "subjects",
        dti=data / "dti/sample_tensor.nii.gz",
    )


def read_labels(name):
    """Read the segmentation "ernie", "colin27" or "spm"."""
    folder = data_folder() / "segmentations"
    if name == "spm":
        return ab.read_segmentation(sorted(folder.glob("spm/c*")), "spm")
    if name == "ernie":
        return ab.read_segmentation(folder / "ernie_tissues.nii.gz", "simnibs")
    tissues = "scalp spongy_bone skull csf gray white scalp".split()
    return ab.read_segmentation(folder / "colin27.nii.gz", dict(enumerate(tissues, 1)))


def percent(errors):
    """Write the median and 95th percentile of some errors."""
    return "{:.2f} / {:.2f} %".format(*100 * np.percentile(errors, [50, 95]))
