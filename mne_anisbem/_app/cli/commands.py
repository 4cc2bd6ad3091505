"""What the commands of ``mne_anisbem`` do."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import mne

from ..._base.checks import import_extra
from ..._base.messages import collect_warnings, warn
from ..._base.threads import use_threads
from ..._base.verbosity import log_level
from ..._base.writing import atomic_write, check_destination
from ..._formats.mne_dicts.results import write_forward
from ..._formats.text import existing_file
from ...forward import make_aniso_forward_solution
from ...model import AnisoBEMModel
from ...report import (
    add_to_report,
    describe_orientation,
    describe_repairs,
    html_list,
    run_checks,
    tensor_figures,
)
from ...second_opinion import compare_formulations
from ...tensors.volume import TensorVolume
from .demo_command import run_demo
from .idle_options import idle_options
from .model_from_options import model_of, tensors_of

_NEED_A_HEAD = """
    tissues save_surfaces write_subject report white_matter register second_opinion
""".split()


def run(args: Namespace, translate: Callable[[str], str]) -> None:
    """Run a parsed command. ``translate`` puts advice into the command line's words."""
    if args.report:
        _check_output("--report", args.report, (".html", ".htm"), args.overwrite)
    if surfaces := getattr(args, "save_surfaces", None):
        _check_output("--save-surfaces", surfaces, ("-bem.fif",), args.overwrite)
    level = "info" if args.verbose else "warning"
    with log_level(level), use_threads(args.n_jobs), collect_warnings() as notes:

        def report(model: AnisoBEMModel | None, **extras: Any) -> None:
            if not args.report:
                return
            page = mne.Report(title="mne_anisbem")
            lines = list(map(translate, notes))
            if model is None:
                _add_tensors(page, extras["tensors"], lines)
            else:
                add_to_report(page, model, notes=lines, **extras)
            with atomic_write(args.report, args.overwrite) as scratch:
                page.save(scratch, open_browser=False)
            print(f"Wrote {args.report}")

        for sentence in idle_options(args):
            warn(sentence)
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
    model = model_of(args, tensors)
    if args.save_surfaces:
        with atomic_write(args.save_surfaces, args.overwrite) as scratch:
            mne.write_bem_surfaces(scratch, model.surfaces)
        print(f"Wrote {args.save_surfaces}")
    if name := args.write_subject:
        model.write_subject(name, args.subjects_dir, overwrite=args.overwrite)
        print(f"Wrote the surfaces of {name}")
    return model


def _forward(args: Namespace, report: Callable[..., None]) -> None:
    endings: tuple[str, ...] = "-fwd.fif", "-fwd.fif.gz", "_fwd.fif", "_fwd.fif.gz"
    endings = ("-fwd.h5", "_fwd.h5") if args.ieeg else (*endings, "-fwd.h5", "_fwd.h5")
    if not (args.subject or args.segmentation):
        raise ValueError("Give --subject or --segmentation.")
    if not (args.src or args.tissues or args.segmentation):
        raise ValueError("Give --src. Only a head with tissues can do without.")
    if args.fwd.endswith(".h5"):
        import_extra("h5io", "hdf5", "Writing a forward solution to HDF5")
    _check_output("--fwd", args.fwd, endings, args.overwrite)
    meas = existing_file(args.meas)
    src = args.src and existing_file(args.src)
    trans = args.trans if args.trans == "fsaverage" else existing_file(args.trans)
    tensors = tensors_of(args)
    model = _model(args, tensors)
    fwd = make_aniso_forward_solution(
        meas,
        trans,
        src or model.make_source_space(),
        model,
        meg=not args.eegonly,
        eeg=not args.megonly,
        mindist=args.mindist,
        ignore_ref=args.ignore_ref,
        on_inside=args.on_inside,
        source_radius=args.source_radius,
        ieeg=args.ieeg,
        move_sources=not args.no_move_sources,
        formulation=args.formulation,
    )
    write_forward(Path(args.fwd), fwd, args.overwrite)
    print(f"Wrote {args.fwd}: {fwd['nchan']} channels, {fwd['nsource']} sources")
    report(model, tensors=tensors, formulation=args.formulation)


def _check(args: Namespace, report: Callable[..., None]) -> None:
    has_head = args.subject or args.segmentation
    of_tensors = not any(getattr(args, name) for name in _NEED_A_HEAD)
    if not has_head and not (of_tensors and (args.tensors or args.dwi)):
        raise ValueError("Give --subject. Without it, only --tensors can be checked.")
    tensors = tensors_of(args)
    if tensors is not None:
        print(tensors)
    if not has_head:
        print(*describe_orientation(tensors), sep="\n")
        return
    model = _model(args, tensors)
    checks = run_checks(model, None, "condensed") + describe_orientation(tensors)
    print(model, *checks, *describe_repairs(model), sep="\n", flush=True)
    opinion = compare_formulations(model) if args.second_opinion else None
    if opinion:
        print(opinion)
    report(model, tensors=tensors, comparison=opinion)
