"""The demo: from tensors to an inverse solution on a built-in head."""

from argparse import Namespace
from collections.abc import Callable
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from .._support.messages import place
from ..compare import compare_forwards
from ..datasets import make_demo_info, make_demo_subject
from ..forward import make_aniso_forward_solution
from ..subject import make_aniso_bem_model
from ..tensors.reading import read_tensors


def run_demo(args: Namespace, report: Callable[..., None]) -> None:
    """Run the demo."""
    print(
        "Writing a demo head with synthetic fibres (a first run compiles for half a "
        "minute)",
        flush=True,
    )
    with TemporaryDirectory() as folder:
        demo, info = make_demo_subject(folder), make_demo_info()
        tensors = read_tensors(demo.tensors, "fsl")
        head: dict[str, Any] = dict(
            subject=demo.subject, ico=args.ico, subjects_dir=folder
        )
        model = make_aniso_bem_model(**head, tensors=tensors, skull_anisotropy=10)
        print(model, flush=True)
        src = mne.setup_volume_source_space(
            demo.subject,
            10.0,
            surface=demo.inner_skull,
            mindist=8.0,
            subjects_dir=folder,
        )
        fwd, plain = (
            make_aniso_forward_solution(info, demo.trans, src, bem)
            for bem in (model, make_aniso_bem_model(**head))
        )
        print(f"Forward solution: {fwd['nchan']} electrodes, {fwd['nsource']} sources")
        comparison = compare_forwards(fwd, plain, model=model)
        print(
            "Anisotropy changes topographies by a median RDM of "
            f"{np.median(comparison.rdm):.2f}, and amplitudes by a factor of "
            f"{np.median(comparison.magnitude):.2f}"
        )
        _locate(info, fwd, plain)
        report(model, tensors=tensors, comparison=comparison)


def _locate(info: mne.Info, fwd: mne.Forward, plain: mne.Forward) -> None:
    """Simulate a source in the anisotropic head, and look for it with both heads."""
    rr = fwd["source_rr"]
    source = np.linalg.norm(rr - [-0.04, 0.0, 0.07], axis=1).argmin()
    field = fwd["sol"]["data"][:, 3 * source : 3 * source + 3] @ [0, 3e-8, 4e-8]
    evoked = mne.EvokedArray(field[:, None], info).set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(evoked.info)
    print(f"Simulated a source at {place(rr[source])}")
    for name, each in (("anisotropic", fwd), ("isotropic", plain)):
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, each, cov)
        stc = mne.minimum_norm.apply_inverse(evoked, inverse, 1e-3, "eLORETA")
        peak = rr[stc.data[:, 0].argmax()]
        miss = 1e3 * np.linalg.norm(peak - rr[source])
        print(
            f"eLORETA with the {name} head finds it at {place(peak)}, {miss:.0f} mm off"
        )
