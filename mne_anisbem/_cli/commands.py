"""What the commands of ``mne_anisbem`` do."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np

from .._compute.threads import use_threads
from .._files.text import existing_file
from .._support.messages import collect_warnings, place
from .._support.writing import atomic_write, check_destination
from ..compare import compare_forwards
from ..datasets import make_demo_info, make_demo_subject
from ..forward import make_aniso_forward_solution
from ..model import AnisoBEMModel
from ..report import add_to_report, describe_repairs, run_checks
from ..subject import make_aniso_bem_model
from ..tensors.anatomy import make_white_matter_mask
from ..tensors.conductivity import dti_to_conductivity
from ..tensors.reading import read_tensors
from ..tensors.volume import TensorVolume


def run(args: Namespace) -> None:
    """Run a parsed command."""
    if args.report:
        _check_output("--report", args.report, (".html", ".htm"), args.overwrite)
    level = "info" if args.verbose else "warning"
    with (
        mne.use_log_level(level),
        use_threads(args.n_jobs),
        collect_warnings() as notes,
    ):

        def report(model: AnisoBEMModel, **extras: Any) -> None:
            if args.report:
                page = add_to_report(
                    mne.Report(title="mne_anisbem"), model, notes=notes, **extras
                )
                with atomic_write(args.report, args.overwrite) as scratch:
                    page.save(scratch, open_browser=False)
                print(f"Wrote {args.report}")

        dict(forward=_forward, check=_check, demo=_demo)[args.command](args, report)


def _check_output(
    flag: str, fname: str, endings: tuple[str, ...], overwrite: bool
) -> None:
    if not Path(fname).name.endswith(endings):
        raise ValueError(f"{flag} must end in {endings[0]}, got {fname}.")
    check_destination(fname, overwrite)


def _tensors(args: Namespace) -> TensorVolume | None:
    if args.invert and not args.registration:
        raise ValueError("--invert was given, but not --registration.")
    if args.tensors is None:
        if args.convention or args.bvec_frame or args.registration or args.white_matter:
            raise ValueError("An option for tensors was given, but not --tensors.")
        return None
    tensors = read_tensors(
        args.tensors, args.convention, kind=args.kind, bvec_frame=args.bvec_frame
    )
    if args.registration:
        return tensors.transform(args.registration, invert=args.invert)
    return tensors


def _model(args: Namespace, tensors: TensorVolume | None) -> AnisoBEMModel:
    if tensors is not None and args.white_matter:
        mask = make_white_matter_mask(args.subject, args.subjects_dir)
        tensors = dti_to_conductivity(tensors, args.brainc, mask=mask)
    return make_aniso_bem_model(
        args.subject,
        args.ico,
        [args.brainc] if args.homog else [args.brainc, args.skullc, args.scalpc],
        args.subjects_dir,
        tensors=tensors,
        skull_anisotropy=args.skull_anisotropy,
        skull_constraint=args.skull_constraint,
        spacing=args.spacing,
        on_defects=args.on_defects,
    )


def _forward(args: Namespace, report: Callable[..., None]) -> None:
    endings = "-fwd.fif", "-fwd.fif.gz", "_fwd.fif", "_fwd.fif.gz"
    _check_output("--fwd", args.fwd, endings, args.overwrite)
    meas, src = existing_file(args.meas), existing_file(args.src)
    trans = args.trans if args.trans == "fsaverage" else existing_file(args.trans)
    tensors = _tensors(args)
    model = _model(args, tensors)
    fwd = make_aniso_forward_solution(
        meas,
        trans,
        src,
        model,
        meg=not args.eegonly,
        eeg=not args.megonly,
        mindist=args.mindist,
        ignore_ref=args.ignore_ref,
        source_radius=args.source_radius,
    )
    with atomic_write(args.fwd, args.overwrite) as scratch:
        mne.write_forward_solution(scratch, fwd)
    print(f"Wrote {args.fwd}: {fwd['nchan']} channels, {fwd['nsource']} sources")
    report(model, tensors=tensors)


def _check(args: Namespace, report: Callable[..., None]) -> None:
    if args.subject is None and (
        args.tensors is None or args.report or args.white_matter
    ):
        raise ValueError("Give --subject. Without it, only --tensors can be checked.")
    tensors = _tensors(args)
    if tensors is not None:
        print(tensors)
    if args.subject is not None:
        model = _model(args, tensors)
        print(
            model,
            *run_checks(model, tensors, "condensed"),
            *describe_repairs(model),
            sep="\n",
        )
        report(model, tensors=tensors)


def _demo(args: Namespace, report: Callable[..., None]) -> None:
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
