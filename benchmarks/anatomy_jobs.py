"""One timed job on real anatomy, in this process, for speed.py.

The clock runs from the files to the Forward. Inputs that the test data lack, such as a
source space or a finer image, are made before it starts, in a process of their own.
"""

import json
import sys
import time
from pathlib import Path

import mne
import nibabel
import numpy as np
from common import data_folder, gmsh_writers, heads, labelled, read_labels

import mne_anisbem as ab

DATA = data_folder()


def prepare(scratch, mesh=None):
    """Write the cortices, the 0.5 mm image and the binary mesh."""
    for name, spacing in (("oct6", "oct6"), ("tenfold", "all")):
        src = mne.setup_source_space(
            "sample_ecog", spacing, subjects_dir=DATA / "subjects", add_dist=False
        )
        if name == "tenfold":
            for space in src:
                vertices = np.linspace(0, space["np"] - 1, 40_980).astype(int)
                space["inuse"][:] = np.isin(np.arange(space["np"]), vertices)
                space.update(vertno=vertices, nuse=len(vertices))
        src.save(scratch / f"{name}-src.fif")
    image = nibabel.load(DATA / "segmentations/ernie_tissues.nii.gz")
    halves = np.asarray(image.dataobj).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    affine = image.affine @ nibabel.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    nibabel.save(nibabel.Nifti1Image(halves, affine), scratch / "halves.nii.gz")
    if mesh:
        arrays = np.load(mesh)
        gmsh_writers.write_msh(
            scratch / "head.msh", 1e3 * arrays["rr"], arrays["tets"], arrays["tags"]
        )
    return {}


def on_scalp(model, count):
    """Put electrodes on the upper half of a model's skin."""
    skin = model.surfaces[0]["rr"]
    skin = skin[skin[:, 2] > np.median(skin[:, 2])]
    return heads.eeg_info(np.random.default_rng(0).choice(skin, count, replace=False))


def tissues(scratch, cortex="oct6", contacts=False, meg=False):
    """Solve sample_ecog with tissues and DTI, for 64 electrodes, contacts or MEG."""
    known = labelled.load_ecog(DATA)
    model = ab.make_aniso_bem_model(**known.head, tensors=known.tensors)
    info, trans = on_scalp(model, 64), None
    if contacts:
        info = DATA / "ieeg/sample_ecog_ieeg.fif"
        trans = DATA / "ieeg/sample_ecog-trans.fif"
    if meg:  # the helmet of another subject
        info = mne.io.read_info(DATA / "eeg/sample-ave.fif.gz")
        info = mne.pick_info(info, mne.pick_types(info, meg=True, exclude=[]))
        trans = DATA / "ieeg/sample_ecog-trans.fif"
    fwd = ab.make_aniso_forward_solution(
        info, trans, scratch / f"{cortex}-src.fif", model, ieeg=True
    )
    return fwd, {}


def whole(scratch, name):
    """Solve a segmentation alone, for 64 electrodes and a source every 5 mm."""
    image = (
        ab.read_segmentation(scratch / "halves.nii.gz", "simnibs")
        if name == "halves"
        else read_labels(name)
    )
    model = ab.AnisoBEMModel.from_segmentation(image)
    src = model.make_source_space()
    return ab.make_aniso_forward_solution(on_scalp(model, 64), None, src, model), {}


def millions(scratch, mesh, from_file=False):
    """Solve a mesh of sample_ecog, for the electrodes and sources of its reference."""
    known = np.load(DATA / "references/ecog_tissues.npz")
    sigma = dict(enumerate(known["conductivity"], 1))
    if from_file:
        model = ab.AnisoBEMModel.from_gmsh(
            scratch / "head.msh", sigma, unit="mm", coord_frame="mri"
        )
    else:
        arrays = np.load(mesh)
        model = ab.AnisoBEMModel.from_tetrahedra(
            arrays["rr"], arrays["tets"], sigma, tags=arrays["tags"]
        )
    info = heads.eeg_info(known["electrodes"])
    src = heads.source_space(known["sources"])
    fwd = ab.make_aniso_forward_solution(info, None, src, model)
    errors = heads.error(heads.triplets(fwd), known["tissues"])[:1000]
    return fwd, dict(median_error=np.median(errors))


def main(job, scratch, **options):
    """Run a job, and return what was measured."""
    if job == "prepare":
        return prepare(Path(scratch), **options)
    start = time.perf_counter()
    fwd, result = globals()[job](Path(scratch), **options)
    seconds = time.perf_counter() - start
    return result | dict(seconds=seconds, size=f"{fwd['nchan']} x {fwd['nsource']:,}")


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
