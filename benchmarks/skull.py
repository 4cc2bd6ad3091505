"""The skull from a T1: the figures of doc/skull.rst. It needs the real data.

python benchmarks/skull.py dice | gains | constants | speed
"""

import resource
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from common import data_folder, heads
from nibabel.affines import apply_affine
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests/segmenting"))

import t1_cases as cases  # noqa: E402

import mne_anisbem as ab  # noqa: E402
from mne_anisbem._images.labels.label_image import BLOOD
from mne_anisbem._images.t1 import head_labels, rays, skull_edges

DATA = data_folder()
SIGMA = dict(white=0.14, gray=0.33, csf=1.79, skull=0.01, scalp=0.43)


def load(name):
    """Read a real T1, or simulate that of Colin27."""
    return cases.colin(DATA) if name == "colin27" else cases.real(DATA, name)


def variants():
    """Yield each T1 with a truth, as it is and made harder."""
    for name in ("ernie", "colin27", "seg3d", "icbm152"):
        yield name, load(name)
    ernie = load("ernie")
    yield "ernie, 40 % bias", cases.biased(ernie)
    for size in (0.8, 1.2):
        yield f"ernie, {size} mm", cases.resampled(ernie, size)
    aseg = ab.read_segmentation(
        DATA / "segmentations/colin27_aseg.nii.gz", "freesurfer"
    )
    yield "colin27, aseg", load("colin27")._replace(brain=aseg)
    for marrow in (0.15, 1.6):
        yield f"colin27, marrow {marrow}", cases.colin(DATA, marrow=marrow)


def dice():
    """Print Dice over the vault."""
    for name, case in variants():
        head = case.segment()
        guessed = head.report["guessed"]
        print(f"{name:22} {cases.dice(head, case):.3f}, guessed {guessed:.1%}")


def sensors_and_sources(case, model):
    """Spread 64 electrodes over the cap, and take a 4 mm grid well within cortex."""
    centre, skin = cases.middle(case.brain) / 1e3, model.surfaces[0]["rr"]
    ways = (skin - centre) / np.linalg.norm(skin - centre, axis=1, keepdims=True)
    cap = ab.analytic.sphere_points(110)[:64]
    cap = cap @ mne.transforms.rotation(x=0.25)[:3, :3].T  # off the face
    gray = ndimage.binary_erosion(case.truth.data == 2)[::4, ::4, ::4]
    points = apply_affine(case.truth.affine, 4 * np.argwhere(gray)) / 1e3
    _, y, z = 1e3 * (points - centre).T
    cerebrum = (z > -45) & ((z > -22) | (y > -5))
    return skin[(cap @ ways.T).argmax(1)], points[cerebrum]


def model_of(labels):
    """Build a head from labels."""
    return ab.AnisoBEMModel.from_segmentation(labels, SIGMA)


def gain_of(model, electrodes, points):
    """Solve, with NaN for the sources that the model leaves out."""
    info, src = heads.eeg_info(electrodes), heads.source_space(points)
    fwd = ab.make_aniso_forward_solution(info, None, src, model)
    gain = np.full((len(electrodes), len(points), 3), np.nan)
    gain[:, fwd["src"][0]["vertno"]] = heads.triplets(fwd)
    return gain


def compare(found, wanted, points):
    """Return the median RDM, and the mean mm by which a scan misplaces dipoles."""
    both = np.isfinite(found + wanted).all((0, 2))
    found, wanted = ((gain - gain.mean(0))[:, both] for gain in (found, wanted))
    points = points[both]
    a, b = (g / np.linalg.norm(g, axis=(0, 2), keepdims=True) for g in (found, wanted))
    bases = np.linalg.svd(found.transpose(1, 0, 2), full_matrices=False)[0]
    bases = bases.transpose(0, 2, 1).reshape(-1, len(found))
    chosen = np.random.default_rng(0).choice(len(points), 500, replace=False)
    fits = (bases @ wanted[:, chosen].reshape(len(found), -1)) ** 2
    best = fits.reshape(len(points), 3, -1).sum(1).argmax(0)
    off = np.linalg.norm(points[best] - points[chosen.repeat(3)], axis=1)
    return np.median(np.linalg.norm(a - b, axis=(0, 2))), 1e3 * off.mean()


def gains():
    """Print the errors against the head of the true labels."""
    for name in ("ernie", "colin27"):
        case = load(name)
        electrodes, points = sensors_and_sources(case, true := model_of(case.truth))
        wanted = gain_of(true, electrodes, points)
        found = gain_of(model_of(case.segment()), electrodes, points)
        print("{}: RDM {:.3f}, {:.1f} mm".format(name, *compare(found, wanted, points)))


def edges_scorer(case):
    """Return a function that finds the edges anew, and gives Dice between them."""
    spy = mock.patch.object(head_labels, "find_edges", wraps=skull_edges.find_edges)
    reader = mock.patch.object(
        head_labels, "read_profiles", wraps=skull_edges.read_profiles
    )
    with spy as finding, reader as reading:
        case.segment()
    (scan, envelope, *_), arguments = reading.call_args[0], finding.call_args[0]
    directions, depths = rays.sphere().directions, np.arange(-4, 30, 0.25)
    ways = envelope[:, None] + depths * arguments[0].slant[:, None]
    truth = cases.tissue_at(
        case.truth, scan.centre + ways[..., None] * directions[:, None]
    )
    bone = cases.is_bone(truth)
    judged = (directions[:, 2] > 0) & bone.any(1)
    if "gray" not in case.truth.volumes:
        judged &= (truth != BLOOD).all(1)

    def score():
        inner, outer, _ = skull_edges.find_edges(*arguments)
        found = (depths >= inner[:, None]) & (depths < outer[:, None])
        return 2 * (found & bone)[judged].sum() / (1 * found + bone)[judged].sum()

    return score


def constants():
    """Print Dice along the rays, with each constant of the edges halved and doubled."""
    scorers = [edges_scorer(load(name)) for name in ("ernie", "colin27", "seg3d")]
    print(f"{'as they are':18}", *(f"{score():.3f}" for score in scorers))
    names = "FLOOR TABLE DIPLOE SKULL THINNEST SCALP MENINGES STIFFNESS PRIOR FAINT"
    for name in (f"_{word}" for word in names.split()):
        for factor in (0.5, 2.0):
            with mock.patch.object(skull_edges, name, factor * vars(skull_edges)[name]):
                print(f"{name:12} x {factor}", *(f"{score():.3f}" for score in scorers))


def job(surfaces):
    """Print the seconds and GB from the files of sample_ecog to a Forward."""
    known = np.load(DATA / "references/ecog_tissues.npz")
    where = dict(subject="sample_ecog", subjects_dir=DATA / "subjects")
    src = mne.setup_source_space(**where, add_dist=False)
    info = heads.eeg_info(known["electrodes"])
    start = time.perf_counter()
    model = ab.make_aniso_bem_model(**where, tissues="aseg", surfaces=surfaces)
    ab.make_aniso_forward_solution(info, None, src, model)
    seconds = time.perf_counter() - start
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def speed():
    """Time the job with ready surfaces and from the T1, each in its own process."""
    times = []
    for surfaces in ("bem", "T1"):
        output = subprocess.check_output([sys.executable, __file__, "job", surfaces])
        seconds, memory = map(float, output.split()[-2:])
        print(f"surfaces={surfaces!r}: {seconds:.1f} s, {memory:.1f} GB")
        times.append(seconds)
    print(f"ratio {times[1] / times[0]:.2f}")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
