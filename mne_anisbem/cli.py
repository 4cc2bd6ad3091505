"""The ``mne_anisbem`` command: its options, and how it reports."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NoReturn

from . import __version__
from ._cli.tensors import add_scan_options, add_tensor_options

# The package advises in Python's words. An argument that has a flag of the same name is
# translated by rule; these patterns are for the rest.
_PHRASES = {
    r"\bmeg=False": "--eegonly",
    r"\beeg=False": "--megonly",
    r"pass ieeg=True": "use Python, since a FIF file cannot hold their rows",
    r"transform's convention": "registration_convention",
    r"Leave (?:the )?(convention|kind) out": r"Drop --\1",
    r"Pass the convention": "Pass the --convention",
    r"Pass subject\b": "Pass --subject",
    r"\bconvention and bvec_frame": "--convention and bvec_frame",
    r"Check subject and": "Check --subject and",
    r"Check trans\b": "Check --trans",
    r"another ico or spacing": "another --ico or --spacing",
    r"Halving the spacing": "Halving --spacing",
    r"with mindist\b(?!=)": "with --mindist",
    r"\bregister_tensors\b": "--register",
    r"\bfit_tensors\b": "--dwi",
    r"TensorVolume\.transform|(?<= )\.transform\(\)": "--registration",
    r"TensorVolume\.plot": "the picture of --report",
    r"look at (?:its|the) picture": r"\g<0> (--report)",
    r"Give three conductivities or, in from_surfaces, [^.]*": "Drop --homog",
    r" and skull_holes need": " needs",
    r"Make one with brain, skull and scalp": "Drop --homog",
    r" If its outer surface is meant as the scalp[^.]*\.": "",
    r",? or give a TensorVolume [^.]*": "",
    r", or pass mne\.read_bem_surfaces\(file\) to \S+": ".",
    r"If it was drawn on the diffusion scan, .* array": "Check that it is this scan's",
    r" \(numpy\.unique [^)]*\)": "",
    r"Or call set_bipolar_reference with": "Or, in Python, call it with",
}
_ARGUMENT = re.compile(
    r"""(?P<verb>[Pp]ass )?(?<![^\s(])(?P<name>[a-z][a-z_]*)"""
    r"""(?:=(?P<value>'[^']*'|"[^"]*"|[-+]?\w+(?:[.+-]\w+)*|)|(?=[.,;:)]*(?:\s|$)))"""
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _ico(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


_ico.__name__ = "ico"  # argparse names the type in its message


def _add_subject_options(add: Callable[..., Any], required: bool) -> None:
    add("-s", "--subject", required=required, help="the FreeSurfer subject")
    add("-d", "--subjects-dir", metavar="DIR", help="default: SUBJECTS_DIR")


def _add_head_options(parser: argparse.ArgumentParser, required: bool) -> None:
    add = parser.add_argument_group("head").add_argument
    _add_subject_options(add, required)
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
        "--layer-thickness",
        type=float,
        metavar="MM",
        help="greatest thickness of the cells in the skull (default: about 5)",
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
    for each in (forward, check, demo, *_add_tensor_commands(command)):
        _add_common_options(each)
    return parser


def in_flags(message: object, options: Collection[str]) -> str:
    """Put a message on one line, with the flags of these options for Python's names."""

    def flag(found: re.Match[str]) -> str:
        verb, name, value = found["verb"] or "", found["name"], found["value"]
        # Without a value, a name may be a plain word, such as "mask" or "report".
        if name not in options or (value is None and "_" not in name):
            return found[0]
        word = f"--{name.replace('_', '-')}"
        if value == "False":
            return (
                f"{verb.replace('Pass', 'Drop').replace('pass', 'drop') or 'no '}{word}"
            )
        if value in (None, "", "True"):
            return verb + word
        return f"{verb}{word} " + ("none" if value == "None" else value.strip("'\""))

    line = " ".join(str(message).split())
    for pattern, words in _PHRASES.items():
        line = re.sub(pattern, words, line)
    if "pipeline" in options and "ico" not in options:  # the command that registers
        line = line.replace("--register", "this command")
    return _ARGUMENT.sub(flag, line)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    from ._cli import commands  # only now, so that --help is quick

    shown = set()

    def translate(message: object) -> str:
        return in_flags(message, vars(args))

    def show(message: object, *where: Any) -> None:
        if (line := translate(message)) not in shown:  # reading and the model may agree
            shown.add(line)
            print(f"mne_anisbem: warning: {line}", file=sys.stderr)

    def reword(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            record.msg, record.args = translate(record.getMessage()), None
        return True

    logging.getLogger("mne").addFilter(reword)
    with warnings.catch_warnings():
        warnings.simplefilter("default", RuntimeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            commands.run(args, translate)
        except KeyboardInterrupt:
            print("mne_anisbem: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            line = translate(error) or repr(error)
            print(f"mne_anisbem: error: {line}", file=sys.stderr)
            if args.verbose:
                raise
            return 1
        finally:
            logging.getLogger("mne").removeFilter(reword)
    return 0
