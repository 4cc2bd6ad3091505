"""The symmetric formulation beside the default, on heads with tissues.

It needs MNE_ANISBEM_TEST_DATA. Each job runs in a process of its own, from the files to
the Forward, for the 32 electrodes and 1,000 random sources of a reference.
"""

import argparse
import json
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import data_folder, heads, labelled, percent, read_labels
from speed import measure

import mne_anisbem as ab
from mne_anisbem._core.fem.quadratic_elements import EDGES
from mne_anisbem._core.mesh.measures import signed_volumes
from mne_anisbem._fields import division
from mne_anisbem._head import methods
from mne_anisbem._head.lattice_resolution import lattice_error
from mne_anisbem._head.tensors import tensors

DATA = data_folder()
BOTH = "condensed", "symmetric"
SPACINGS = {3: 16.0, 4: 8.0, 5: 8.0}  # for each ico


def split_in_eight(head):
    """Halve every edge of a head that is all tetrahedra. Its surfaces stay in place."""
    ends = np.sort(head.tets[:, EDGES]).reshape(-1, 2)
    edges, middle = np.unique(ends, axis=0, return_inverse=True)
    rr = np.r_[head.rr, head.rr[edges].mean(1)]
    nodes = np.c_[head.tets, len(head.rr) + middle.reshape(-1, 6)]
    at = {frozenset(edge): 4 + k for k, edge in enumerate(EDGES.tolist())}

    def between(i, j):
        return i if i == j else at[frozenset((i, j))]

    corners = [[between(i, j) for j in range(4)] for i in range(4)]
    # The octahedron that is left is split along its shortest diagonal.
    choices = []
    for a, b, c, d in ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2)):
        ring = [between(a, c), between(a, d), between(b, d), between(b, c)]
        inner = [[between(a, b), between(c, d), ring[k - 1], ring[k]] for k in range(4)]
        choices.append(corners + inner)
    choices = np.array(choices)
    diagonals = np.diff(rr[nodes[:, choices[:, 4, :2]]], axis=2)[:, :, 0]
    chosen = choices[np.linalg.norm(diagonals, axis=2).argmin(1)]
    tets = np.take_along_axis(nodes, chosen.reshape(-1, 32), 1).reshape(-1, 4)
    inverted = signed_volumes(rr, tets) < 0
    tets[inverted] = tets[inverted][:, [1, 0, 2, 3]]
    old, layer = head.materials, head.tet_compartment.repeat(8)
    columns = old.columns._replace(
        thickness=old.columns.thickness.repeat(8),
        lengths=old.columns.lengths.repeat(8, 0),
        openness=old.columns.openness.repeat(8),
    )
    materials = old._replace(normals=old.normals.repeat(8, 0), columns=columns)
    shape = dict(rr=rr, tets=tets, tet_compartment=layer, materials=materials)
    fine = replace(head, **shape, values=None)
    return replace(fine, **tensors(fine, head.values)._asdict(), values=head.values)


def with_uniform_regions(compartment, formulation, cut):
    """Choose methods as the default does, but BEM for any large uniform region."""
    method = methods.method_of(compartment, formulation, cut)
    large = np.bincount(compartment.labels) > 2000
    method[large & compartment.isotropic & ~compartment.on_voxels] = (
        methods.BEM_SUBDOMAINS
    )
    return method


def job(out, head, formulation="condensed", ico=4, split=False, uniform=False):
    """Solve a head, save its gain, and return what was measured."""
    warnings.simplefilter("ignore")
    if uniform:
        division.method_of = with_uniform_regions
    start, cpu = time.perf_counter(), time.process_time()
    known, mesh = labelled.load_ecog(DATA), dict(ico=ico, spacing=SPACINGS[ico])
    electrodes, sources = known.electrodes, known.sources[:1000]
    if head == "ernie":
        model = ab.AnisoBEMModel.from_segmentation(read_labels(head), **mesh)
        voxels = np.load(DATA / "references/ernie_voxels.npz")
        electrodes, sources = voxels["electrodes"], voxels["sources"]
    else:
        options = dict(T1=dict(surfaces="T1"), DTI=dict(tensors=known.tensors))
        model = ab.make_aniso_bem_model(**known.head, **mesh, **options.get(head, {}))
    if split:
        model = ab.AnisoBEMModel(split_in_eight(model._head))
    bem = ab.make_aniso_bem_solution(model, formulation=formulation)
    if head == "DTI":
        gain = labelled.contact_gain(bem, known.contacts, known.sources, electrodes)
    else:
        info, src = heads.eeg_info(electrodes), heads.source_space(sources)
        gain = heads.triplets(ab.make_aniso_forward_solution(info, None, src, bem))
    seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
    np.save(out, gain - gain[:32].mean(0))
    return dict(seconds=seconds, cpu=cpu, unknowns=bem.n_unknowns)


def run(**options):
    """Run a job in a process of its own, print its cost, and return its gain."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "gain.npy")
        task = json.dumps(dict(out=str(out), **options))
        found = measure([sys.executable, __file__, "--job", task])
        cost = "{unknowns:,} unknowns, {seconds:.1f} s, {cpu:.1f} processor s"
        print(
            options, cost.format(**found), f"{found['peak'] / 1e9:.2f} GB", flush=True
        )
        return np.load(out)


def show(name, found, wanted):
    """Print the error at the scalp."""
    errors = heads.error(found[:32, :1000], wanted[:32, :1000])
    print(f"    {name}: {percent(errors)}", flush=True)


def reference():
    """Hold both against the reference of sample_ecog with DTI, contacts included."""
    known = labelled.load_ecog(DATA)
    apart = labelled.distances(known.contacts, known.sources)
    for formulation in BOTH:
        found = run(head="DTI", formulation=formulation)
        show("at the scalp", found, known.tissues_and_dti)
        errors = labelled.pair_errors(found[32:], known.tissues_and_dti[32:])
        for low, high in ((3, 6), (6, 15), (15, np.inf)):
            pairs = (low <= apart) & (apart < high)
            print(f"    contacts, {low} to {high} mm: {percent(errors[pairs])}")


def differences():
    """Compare the two on heads whose skull comes from the T1 and from labels."""
    for head in ("T1", "ernie"):
        default, symmetric = (run(head=head, formulation=each) for each in BOTH)
        show("symmetric from the default", symmetric, default)
        show("with uniform regions as BEM", run(head=head, uniform=True), default)


def growth():
    """Solve sample_ecog from ico 3 to 5."""
    for ico in SPACINGS:
        default, symmetric = (run(head="bem", formulation=f, ico=ico) for f in BOTH)
        show("symmetric from the default", symmetric, default)


def turning():
    """Solve a sphere whose fibres, at 3:1, turn by a radian in 60 mm."""
    points, fibres = heads.ball_points(100, 0.075), heads.turning_tensors(3)
    wanted = None
    for spacing in (7, 10, 20):
        model = heads.sphere_model(3, tensors=fibres, spacing=spacing)
        for formulation in BOTH[: 1 if wanted is None else 2]:
            bem = ab.make_aniso_bem_solution(model, formulation=formulation)
            found = heads.gain(bem, heads.RADII[-1] * heads.ELECTRODES, points)
            wanted = found if wanted is None else wanted
            estimate = lattice_error(model._head, formulation)
            errors = percent(heads.error(found, wanted))
            print(f"spacing={spacing}, {formulation}: {errors} ({estimate:.1%})")


def refined():
    """Hold each method against the default on a mesh with its edges halved."""
    for head, ico in (("T1", 4), ("ernie", 3)):
        wanted = run(head=head, ico=ico, split=True)
        cases = [{}, dict(uniform=True), dict(formulation="symmetric")]
        cases += [dict(formulation="symmetric", split=True)] * (head == "T1")
        for case in cases:
            show("from the finer default", run(head=head, ico=ico, **case), wanted)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (reference, differences, growth, turning, refined)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=parts,
        default=["reference", "differences"],
        help="'refined' takes nine processor minutes and 12 GB",
    )
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        print(json.dumps(job(**json.loads(args.job))))
    else:
        for name in args.parts:
            parts[name]()
