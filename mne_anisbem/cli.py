"""The ``mne_anisbem`` command: its options, and how it reports."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from . import __version__
from ._cli.tensors import add_tensor_options

# The package's advice, in the words of the command line.
_FLAGS = {
    "Pass overwrite=True": "Pass --overwrite",
    "Pass invert=True": "Pass --invert",
    "Pass invert=False": "Drop --invert",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _ico(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


_ico.__name__ = "ico"  # argparse names the type in its message


def _add_head_options(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument_group("head").add_argument
    add("-s", "--subject", required=required, help="the FreeSurfer subject")
    add("-d", "--subjects-dir", metavar="DIR", help="default: SUBJECTS_DIR")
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
        "--on-defects",
        choices=("repair", "raise"),
        default="repair",
        help="what to do with faulty surfaces (default: repair)",
    )
    add_tensor_options(parser)


def _add_forward_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("forward solution")
    add = group.add_argument
    add("--meas", required=True, metavar="FILE", help="a FIF file with the channels")
    add("--trans", required=True, metavar="FILE", help="the head to MRI transform")
    add("--src", required=True, metavar="FILE", help="the source space")
    add("--fwd", required=True, metavar="FILE", help="the -fwd.fif file to write")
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
    add("--ignore-ref", action="store_true", help="leave out reference MEG sensors")
    add = group.add_mutually_exclusive_group().add_argument
    add("--eegonly", action="store_true", help="leave out MEG")
    add("--megonly", action="store_true", help="leave out EEG")


def _add_common_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", metavar="FILE", help="also write an HTML report, with figures")
    add("--overwrite", action="store_true", help="replace files that exist")
    add("-j", "--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    add("--verbose", action="store_true", help="log each step, and show tracebacks")


def _parser() -> argparse.ArgumentParser:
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
        f"{head} --skull-anisotropy 10 --meas raw.fif --trans sample-trans.fif --src "
        "sample-src.fif --fwd sample-fwd.fif",
    )
    _add_forward_options(forward)
    _add_head_options(forward, required=True)
    check = command(
        "check",
        "inspect surfaces and tensors without solving",
        f"{head} --report check.html",
    )
    _add_head_options(check, required=False)
    demo = command(
        "demo",
        "go from tensors to an inverse solution on a built-in head",
        "--report demo.html",
    )
    demo.add_argument(
        "--ico",
        type=int,
        choices=(2, 3, 4),
        default=4,
        help="grade of the surfaces (default: 4)",
    )
    for each in (forward, check, demo):
        _add_common_options(each)
    return parser


def _one_line(message: object) -> str:
    line = " ".join(str(message).split())
    for advice, flag in _FLAGS.items():
        line = line.replace(advice, flag)
    return line


def _show_warning(message: object, *where: Any) -> None:
    print(f"mne_anisbem: warning: {_one_line(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    from ._cli import commands  # only now, so that --help is quick

    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        try:
            commands.run(args)
        except KeyboardInterrupt:
            print("mne_anisbem: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            if args.verbose:
                raise
            print(
                f"mne_anisbem: error: {_one_line(error) or repr(error)}",
                file=sys.stderr,
            )
            return 1
    return 0
