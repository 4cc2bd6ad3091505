"""The demo: from files to an inverse solution on a built-in head."""

from argparse import Namespace
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
from scipy.spatial import cKDTree

from ..._formats.mne_dicts.source_spaces import discrete_sources
from ...compare import compare_forwards
from ...datasets import make_demo_info, make_demo_subject
from ...forward import make_aniso_forward_solution
from ...solution import make_aniso_bem_solution
from ...subject import make_aniso_bem_model
from ...tensors.reading import read_tensors

_GRID = 7.0  # mm between the sources of the inverse
_TRIALS = 30
_NOISE = 0.1  # of each field's own size


def run_demo(args: Namespace, report: Callable[..., None]) -> None:
    """Run the demo."""
    print(
        "Writing a synthetic head (a first run also compiles, for under a minute)",
        flush=True,
    )
    with TemporaryDirectory() as folder:
        demo = make_demo_subject(folder)
        info = make_demo_info()
        tensors = read_tensors(demo.tensors, "fsl")
        where: dict[str, Any] = dict(subject=demo.subject, subjects_dir=folder)
        anatomy: dict[str, Any] = dict(where, tissues="aseg", tensors=tensors)
        model = make_aniso_bem_model(ico=args.ico, spacing=12.0, **anatomy)
        solution = make_aniso_bem_solution(model)
        print(model, flush=True)
        src = model.make_source_space(_GRID)
        fwd, plain = (
            make_aniso_forward_solution(info, demo.trans, src, bem)
            for bem in (solution, make_aniso_bem_model(ico=args.ico, **where))
        )
        print(f"Forward solution: {fwd['nchan']} electrodes, {fwd['nsource']} sources")
        comparison = compare_forwards(fwd, plain, model=model)
        print(
            "Beside three uniform layers, topographies change by a median RDM of "
            f"{np.median(comparison.rdm):.2f}, and amplitudes by a factor of "
            f"{np.median(comparison.magnitude):.2f}",
            flush=True,
        )
        points = _off_the_grid(model.make_source_space(2.0), src)
        truth = make_aniso_forward_solution(
            info, demo.trans, discrete_sources(points), solution
        )
        print("Finding the skull in the T1, as for a head without surfaces", flush=True)
        found = make_aniso_bem_model(
            ico=max(args.ico, 3), surfaces="T1", spacing=12.0, **anatomy
        )
        fwd = make_aniso_forward_solution(info, demo.trans, src, found)
        _locate(info, truth, {"five tissues": fwd, "three layers": plain})
        report(found, tensors=tensors, comparison=comparison)


def _off_the_grid(dense: mne.SourceSpaces, grid: mne.SourceSpaces) -> np.ndarray:
    """Draw points of the upper cortex that are none of the grid's."""
    points = dense[0]["rr"]
    apart = cKDTree(grid[0]["rr"]).query(points)[0] > 0.002
    return np.random.default_rng(0).choice(
        points[apart & (points[:, 2] > 0)], _TRIALS, replace=False
    )


def _locate(info: mne.Info, truth: mne.Forward, heads: dict[str, mne.Forward]) -> None:
    """Simulate noisy fields with one head, and seek their sources with the others."""
    rng = np.random.default_rng(0)
    gain = truth["sol"]["data"].reshape(truth["nchan"], -1, 3)
    fields = np.einsum("csd,sd->cs", gain, rng.normal(size=gain.shape[1:]))
    fields = 2e-6 * (fields / fields.std(0) + _NOISE * rng.normal(size=fields.shape))
    evoked = mne.EvokedArray(fields, info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info, std=2e-6 * _NOISE)
    print(
        f"Simulated {truth['nsource']} sources off the {_GRID:g} mm grid, with "
        f"{_NOISE:.0%} noise, in the true skull. The brain's tissues are known "
        "exactly, which flatters the five tissues."
    )
    for name, fwd in heads.items():
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov)
        stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-2, "eLORETA")
        peaks = fwd["source_rr"][stc.data.argmax(0)]
        misses = 1e3 * np.linalg.norm(peaks - truth["source_rr"], axis=1)
        print(f"eLORETA with {name} is a mean {misses.mean():.1f} mm off")
