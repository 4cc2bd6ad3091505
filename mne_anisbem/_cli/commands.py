"""What the commands of ``mne_anisbem`` do."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from .._compute.threads import use_threads
from .._files.text import existing_file
from .._support.messages import collect_warnings
from .._support.writing import atomic_write, check_destination
from ..forward import make_aniso_forward_solution
from ..model import AnisoBEMModel
from ..report import add_to_report, describe_repairs, run_checks
from ..subject import make_aniso_bem_model
from ..tensors.anatomy import make_white_matter_mask
from ..tensors.conductivity import dti_to_conductivity
from ..tensors.volume import TensorVolume
from .demo import run_demo
from .tensors import tensors_of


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

        dict(forward=_forward, check=_check, demo=run_demo)[args.command](args, report)


def _check_output(
    flag: str, fname: str, endings: tuple[str, ...], overwrite: bool
) -> None:
    if not Path(fname).name.endswith(endings):
        raise ValueError(f"{flag} must end in {endings[0]}, got {fname}.")
    check_destination(fname, overwrite)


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
    tensors = tensors_of(args)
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
    tensors = tensors_of(args)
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
