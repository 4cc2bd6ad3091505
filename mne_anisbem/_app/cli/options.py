"""The commands and their options. It imports nothing heavy, so --help is quick."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from ... import __version__
from .tensor_commands import add_scan_options, add_tensor_options


class _Store(argparse.Action):
    """Store a value, and note in ``given`` each one that the user typed."""

    def __call__(self, parser: Any, args: Any, value: Any, flag: Any = None) -> None:
        setattr(args, self.dest, value)
        args.given = args.given | {self.dest: [*args.given.get(self.dest, []), value]}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Store)
        self.set_defaults(given={})

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _ico(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


_ico.__name__ = "ico"  # argparse names the type in its message


def _add_subject_options(add: Callable[..., Any], required: bool) -> None:
    add("-s", "--subject", required=required, help="the FreeSurfer subject")
    add("-d", "--subjects-dir", metavar="DIR", help="default: SUBJECTS_DIR")


def _add_head_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("head").add_argument
    _add_subject_options(add, required=False)
    add(
        "--ico",
        type=_ico,
        default=4,
        help="grade of the surfaces, or 'none' to take them as they are (default: 4)",
    )
    for flag, tissue, value in (
        ("brainc", "brain", 0.3),
        ("skullc", "skull", 0.006),
        ("scalpc", "scalp", 0.3),
    ):
        add(
            f"--{flag}",
            type=float,
            default=value,
            metavar="S/m",
            help=f"conductivity of the {tissue} (default: {value})",
        )
    add(
        "--surfaces",
        nargs="+",
        default=["bem"],
        metavar="FROM",
        help="where the skull and scalp come from: bem (the default), T1, or a file of "
        "labels",
    )
    add("--homog", action="store_true", help="the inner skull alone, for MEG")
    add(
        "--skull-anisotropy",
        type=float,
        default=1.0,
        metavar="RATIO",
        help="tangential over radial conductivity (default: 1)",
    )
    add(
        "--skull-constraint",
        choices=("volume", "wang", "radial"),
        default="volume",
        help="what the anisotropy leaves unchanged (default: volume)",
    )
    add(
        "--spacing",
        type=float,
        default=8.0,
        metavar="MM",
        help="side of the lattice in a brain with tensors (default: 8)",
    )
    add(
        "--layer-thickness",
        type=float,
        metavar="MM",
        help="greatest thickness of the skull's finite elements (default: about 5)",
    )
    add(
        "--on-defects",
        choices=("repair", "raise"),
        default="repair",
        help="what to do with faulty surfaces (default: repair)",
    )
    _add_tissue_options(parser)
    add_tensor_options(parser)


def _add_tissue_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("tissues")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--tissues",
        nargs="+",
        metavar="FILE",
        help="'aseg', or a segmentation, for the CSF, grey and white matter "
        "within the subject's surfaces",
    )
    add(
        "--segmentation",
        nargs="+",
        metavar="FILE",
        help="labels or SPM's maps, to make the whole head of; --subject is optional",
    )
    add = group.add_argument
    add(
        "--labels",
        action="append",
        metavar="NAME",
        help="what the labels mean: freesurfer, simnibs, roast, spm, or a list such as "
        "1=white,2=gray,3=csf,4=skull,5=scalp,7=cyst, with any names of your own",
    )
    add(
        "--surfaces-labels",
        action="append",
        metavar="NAME",
        help="likewise for the file of --surfaces, if --tissues is a file too",
    )
    add(
        "--add-mask",
        nargs=2,
        action="append",
        default=[],
        metavar=("FILE", "TISSUE"),
        help="lay a mask, such as a lesion, over the tissues",
    )
    add(
        "--holds-sources",
        nargs="+",
        action="extend",
        default=[],
        metavar="TISSUE",
        help="those of your own tissues that hold sources (default: none)",
    )
    add(
        "--sigma",
        nargs="+",
        action="extend",
        default=[],
        metavar="TISSUE=S/m",
        help="conductivities (default: white=0.14 gray=0.33 csf=1.79), or 'simnibs' "
        "for SimNIBS's",
    )
    add(
        "--openings",
        choices=("base", "keep", "close"),
        default="base",
        help="which of the segmented skull's openings to keep (default: base)",
    )
    add("--save-surfaces", metavar="FILE", help="also write a -bem.fif file for MNE")
    add(
        "--write-subject",
        metavar="NAME",
        help="also write the surfaces to this subject's bem folder, for MNE",
    )


def _add_forward_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("forward solution")
    add = group.add_argument
    add("--meas", required=True, metavar="FILE", help="a FIF file with the channels")
    add("--trans", required=True, metavar="FILE", help="the head to MRI transform")
    add(
        "--src",
        metavar="FILE",
        help="the source space (default with tissues: every 5 mm in grey matter)",
    )
    add(
        "--fwd",
        required=True,
        metavar="FILE",
        help="the -fwd.fif or -fwd.h5 file to write",
    )
    add(
        "--mindist",
        type=float,
        default=0.0,
        metavar="MM",
        help="least distance of a source from the inner skull (default: 0)",
    )
    add(
        "--source-radius",
        type=float,
        default=3.0,
        metavar="MM",
        help="radius of a source in a brain with tensors (default: 3)",
    )
    add("--ieeg", action="store_true", help="add sEEG, ECoG and DBS; needs -fwd.h5")
    add(
        "--no-move-sources",
        action="store_true",
        help="with tissues, do not move sources into grey matter",
    )
    add("--ignore-ref", action="store_true", help="leave out reference MEG sensors")
    add(
        "--on-inside",
        choices=("raise", "warn", "ignore"),
        default="raise",
        help="what to do about MEG sensors inside the head (default: raise)",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--eegonly", action="store_true", help="leave out MEG")
    add("--megonly", action="store_true", help="leave out EEG")


def _add_common_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", metavar="FILE", help="also write an HTML report, with figures")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("-j", "--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    add("--verbose", action="store_true", help="log each step, and show tracebacks")


def _add_tensor_commands(
    command: Callable[[str, str, str], argparse.ArgumentParser],
) -> list[argparse.ArgumentParser]:
    fit = command(
        "fit",
        "fit tensors to a diffusion scan that is corrected for eddy currents and "
        "distortion",
        "--dwi sub-01_dwi.nii.gz --out tensors.nii.gz",
    )
    fit.add_argument("--dwi", required=True, metavar="FILE", help="the scan")
    add_scan_options(fit.add_argument)
    register = command(
        "register",
        "register tensors, a scan or an atlas to a subject",
        "-s sub-01 --tensors tensors.nii.gz --out placed.nii.gz --report placed.html",
    )
    _add_subject_options(register.add_argument, required=True)
    add_tensor_options(register, for_model=False)
    register.set_defaults(register=True, kind="diffusion")
    for each in (fit, register):
        each.add_argument(
            "--out", required=True, metavar="FILE", help="the .nii.gz file to write"
        )
    return [fit, register]


def make_parser() -> argparse.ArgumentParser:
    """Describe the whole command line."""
    parser = _Parser(
        prog="mne_anisbem",
        description="EEG and MEG leadfields for heads with anisotropic skull and "
        "white matter.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}.",
            epilog=f"Example: mne_anisbem {name} {example}",
        )

    head = "-s sample --tensors dti_tensor.nii.gz --convention fsl"
    forward = command(
        "forward",
        "compute a forward solution and write it",
        f"{head} --surfaces T1 --tissues aseg --skullc 0.01 --meas raw.fif --trans "
        "sample-trans.fif --src sample-src.fif --fwd sample-fwd.fif",
    )
    _add_forward_options(forward)
    _add_head_options(forward)
    check = command(
        "check",
        "inspect surfaces, tissues and tensors without solving",
        f"{head} --report check.html",
    )
    _add_head_options(check)
    demo = command(
        "demo",
        "go from files to an inverse solution on a built-in head",
        "--report demo.html",
    )
    demo.add_argument(
        "--ico",
        type=int,
        choices=(2, 3, 4),
        default=4,
        help="grade of the surfaces (default: 4)",
    )
    for each in (forward, check, demo, *_add_tensor_commands(command)):
        _add_common_options(each)
    return parser
