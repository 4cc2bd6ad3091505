"""The options and commands for tensor images."""

import argparse
from argparse import Namespace
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ...tensors.volume import TensorVolume

# Each option, and those of which it needs one.
_SOURCES = ("tensors", "dwi")
_NEEDS = {
    "invert": ("registration",),
    "registration_convention": ("registration",),
    "reference": ("registration",),
    "moving": ("registration", "register"),
    "pipeline": ("register",),
    "convention": ("tensors",),
    "bvals": ("dwi",),
    "bvecs": ("dwi",),
    "mask": ("dwi",),
    "bvec_frame": _SOURCES,
    "registration": _SOURCES,
    "register": _SOURCES,
    "white_matter": _SOURCES,
    "fa_threshold": _SOURCES,
}


def add_scan_options(add: Callable[..., Any]) -> None:
    """Add the options that go with a diffusion scan."""
    add("--bvals", metavar="FILE", help="the b-values (default: beside the scan)")
    add(
        "--bvecs",
        metavar="FILE",
        help="the b-vectors, or MRtrix's table (default: beside the scan)",
    )
    add(
        "--bvec-frame",
        choices=("auto", "fsl", "voxel", "ras"),
        help="frame of the b-vectors: of a scan (default: auto), or that tensors of "
        "DIPY, FreeSurfer or FSL were fitted with",
    )
    add("--mask", metavar="FILE", help="where to fit (default: the brain)")


def add_tensor_options(parser: argparse.ArgumentParser, for_model: bool = True) -> None:
    """Add the options that name a tensor image or a scan, and place it."""
    group = parser.add_argument_group("tensors")
    add = group.add_mutually_exclusive_group(required=not for_model).add_argument
    add("--tensors", metavar="FILE", help="a tensor image for the brain")
    add("--dwi", metavar="FILE", help="or a corrected diffusion scan, to fit them to")
    add = group.add_argument
    add(
        "--convention",
        metavar="NAME",
        help="the program that wrote the tensors: fsl, simnibs, mrtrix, ants, itk, "
        "freesurfer, dipy, dipy-lower or dipy-upper",
    )
    add_scan_options(add)
    if for_model:
        add(
            "--kind",
            choices=("diffusion", "conductivity"),
            default="diffusion",
            help="what the image holds (default: diffusion)",
        )
        add(
            "--white-matter",
            action="store_true",
            help="make only the white matter of the subject's aseg anisotropic",
        )
        add(
            "--fa-threshold",
            type=float,
            metavar="FA",
            help="voxels up to this FA are isotropic (default: 0.2)",
        )
    _add_registration_options(parser, for_model)


def _add_registration_options(parser: argparse.ArgumentParser, for_model: bool) -> None:
    add = parser.add_argument_group("registration").add_argument
    if for_model:
        add("--register", action="store_true", help="register the tensors to the T1")
    add(
        "--pipeline",
        choices=("rigid", "affine", "sdr", "nonlinear"),
        help="rigid for the subject's own scan (the default); affine, or a warp (sdr "
        "or nonlinear), for an atlas",
    )
    add(
        "--registration",
        metavar="FILE",
        help="apply this one first: a file of FreeSurfer, FLIRT, ANTs or MRtrix, or a "
        "4 x 4 text matrix (mm) from the image's scanner RAS to the T1's",
    )
    add(
        "--registration-convention",
        choices=("ras", "fsl", "ants", "mrtrix", "niftyreg", "greedy", "mne"),
        help="whose it is, if the file does not say",
    )
    add("--invert", action="store_true", help="it registers the T1 to the scan")
    add(
        "--reference",
        metavar="FILE",
        help="the T1 that it was made for: FLIRT's -ref image",
    )
    add(
        "--moving",
        metavar="FILE",
        help="FLIRT's -in image or, without --registration, an image to register in "
        "place of the tensors",
    )


def tensors_of(args: Namespace) -> "TensorVolume | None":
    """Read or fit the tensors that the options name, if any, and place them."""
    # Only now, so that --help is quick.
    from ..._base.checks import subject_folder
    from ..._formats.text import existing_file
    from ...tensors.fitting import fit_tensors
    from ...tensors.reading import read_tensors
    from ...tensors.registration import register_tensors

    _check_combination(args)
    for name in ("registration", "moving", "reference"):  # before a long fit
        if getattr(args, name, None):
            existing_file(getattr(args, name))
    if getattr(args, "register", False):
        subject_folder(args.subject, args.subjects_dir)
    if args.dwi is not None:
        frame = args.bvec_frame or "auto"
        tensors = fit_tensors(
            args.dwi, args.bvals, args.bvecs, bvec_frame=frame, mask=args.mask
        )
    elif args.tensors is not None:
        tensors = read_tensors(
            args.tensors, args.convention, kind=args.kind, bvec_frame=args.bvec_frame
        )
    else:
        return None
    if getattr(args, "registration", None):
        tensors = tensors.transform(
            args.registration,
            invert=args.invert,
            convention=args.registration_convention,
            moving=args.moving,
            reference=args.reference,
        )
    if getattr(args, "register", False):
        tensors = register_tensors(
            tensors,
            args.subject,
            args.subjects_dir,
            moving=None if args.registration else args.moving,
            pipeline=args.pipeline or "rigid",
        )
        print(tensors.registration)
    return tensors


def _check_combination(args: Namespace) -> None:
    given = {
        k for k, value in vars(args).items() if value is not None and value is not False
    }
    for name, needed in _NEEDS.items():
        if name in given and not given.intersection(needed):
            first, *others = (f"--{word.replace('_', '-')}" for word in (name, *needed))
            raise ValueError(f"{first} was given, but not {' or '.join(others)}.")
    if "dwi" in given and getattr(args, "kind", None) == "conductivity":
        raise ValueError("Tensors fitted to --dwi are diffusion. Drop --kind.")
