"""What the commands of ``mne_anisbem`` do."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne

from .._compute.threads import use_threads
from .._files.text import existing_file
from .._support.messages import collect_warnings
from .._support.writing import atomic_write, check_destination
from ..forward import make_aniso_forward_solution
from ..model import AnisoBEMModel
from ..report import (
    add_to_report,
    describe_orientation,
    describe_repairs,
    html_list,
    run_checks,
    tensor_figures,
)
from ..subject import make_aniso_bem_model
from ..tensors.anatomy import make_white_matter_mask
from ..tensors.conductivity import dti_to_conductivity
from ..tensors.volume import TensorVolume
from .demo import run_demo
from .tensors import tensors_of


def run(args: Namespace, translate: Callable[[str], str]) -> None:
    """Run a parsed command. ``translate`` puts advice into the command line's words."""
    if args.report:
        _check_output("--report", args.report, (".html", ".htm"), args.overwrite)
    level = "info" if args.verbose else "warning"
    with (
        mne.use_log_level(level),
        use_threads(args.n_jobs),
        collect_warnings() as notes,
    ):

        def report(model: AnisoBEMModel | None, **extras: Any) -> None:
            if not args.report:
                return
            page, lines = mne.Report(title="mne_anisbem"), list(map(translate, notes))
            if model is None:
                _add_tensors(page, extras["tensors"], lines)
            else:
                add_to_report(page, model, notes=lines, **extras)
            with atomic_write(args.report, args.overwrite) as scratch:
                page.save(scratch, open_browser=False)
            print(f"Wrote {args.report}")

        commands = dict(
            forward=_forward, check=_check, demo=run_demo, fit=_write, register=_write
        )
        commands[args.command](args, report)


def _add_tensors(page: mne.Report, tensors: TensorVolume, notes: list[str]) -> None:
    page.add_html(html_list([*describe_orientation(tensors), *notes]), "Checks")
    for name, fig in tensor_figures(tensors).items():
        page.add_figure(fig, name)
        plt.close(fig)


def _write(args: Namespace, report: Callable[..., None]) -> None:
    _check_output("--out", args.out, (".nii.gz", ".nii"), args.overwrite)
    tensors = tensors_of(args)
    assert tensors is not None
    tensors.save(args.out, overwrite=args.overwrite)
    print(f"Wrote {args.out}: {tensors}")
    report(None, tensors=tensors)


def _check_output(
    flag: str, fname: str, endings: tuple[str, ...], overwrite: bool
) -> None:
    if not Path(fname).name.endswith(endings):
        raise ValueError(f"{flag} must end in {endings[0]}, got {fname}.")
    check_destination(fname, overwrite)


def _model(args: Namespace, tensors: TensorVolume | None) -> AnisoBEMModel:
    if tensors is not None and (args.white_matter or args.fa_threshold is not None):
        if tensors.kind != "diffusion":
            raise ValueError(
                "These tensors are conductivity already. Drop --white-matter and "
                "--fa-threshold."
            )
        rule = {} if args.fa_threshold is None else {"fa_threshold": args.fa_threshold}
        if args.white_matter:
            rule["mask"] = make_white_matter_mask(args.subject, args.subjects_dir)
        tensors = dti_to_conductivity(tensors, args.brainc, **rule)
    return make_aniso_bem_model(
        args.subject,
        args.ico,
        [args.brainc] if args.homog else [args.brainc, args.skullc, args.scalpc],
        args.subjects_dir,
        tensors=tensors,
        skull_anisotropy=args.skull_anisotropy,
        skull_constraint=args.skull_constraint,
        spacing=args.spacing,
        layer_thickness=args.layer_thickness,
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
        on_inside=args.on_inside,
        source_radius=args.source_radius,
    )
    with atomic_write(args.fwd, args.overwrite) as scratch:
        mne.write_forward_solution(scratch, fwd)
    print(f"Wrote {args.fwd}: {fwd['nchan']} channels, {fwd['nsource']} sources")
    report(model, tensors=tensors)


def _check(args: Namespace, report: Callable[..., None]) -> None:
    if args.subject is None and (
        not (args.tensors or args.dwi)
        or args.report
        or args.white_matter
        or args.register
    ):
        raise ValueError("Give --subject. Without it, only --tensors can be checked.")
    tensors = tensors_of(args)
    if tensors is not None:
        print(tensors)
    if args.subject is None:
        print(*describe_orientation(tensors), sep="\n")
    else:
        model = _model(args, tensors)
        print(
            model,
            *run_checks(model, None, "condensed"),
            *describe_orientation(tensors),
            *describe_repairs(model),
            sep="\n",
        )
        report(model, tensors=tensors)
