"""The options and commands for tensor images."""

import argparse
from argparse import Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..tensors.volume import TensorVolume


def add_tensor_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that name a tensor image and place it."""
    add = parser.add_argument_group("tensors").add_argument
    add("--tensors", metavar="FILE", help="a tensor image for the brain")
    add(
        "--convention",
        metavar="NAME",
        help="the program that wrote it: fsl, simnibs, mrtrix, ants, itk, "
        "freesurfer, dipy, dipy-lower or dipy-upper",
    )
    add(
        "--bvec-frame",
        choices=("fsl", "voxel", "ras"),
        help="frame of the b-vectors, for DIPY and FreeSurfer",
    )
    add(
        "--kind",
        choices=("diffusion", "conductivity"),
        default="diffusion",
        help="what the image holds (default: diffusion)",
    )
    add(
        "--registration",
        metavar="FILE",
        help="an .lta file or a 4 x 4 text matrix (mm), from the image's scanner RAS "
        "to the T1's",
    )
    add("--invert", action="store_true", help="the registration leads the other way")
    add(
        "--white-matter",
        action="store_true",
        help="make only the white matter of the subject's aseg anisotropic",
    )


def tensors_of(args: Namespace) -> "TensorVolume | None":
    """Read the tensors that the options name, if any."""
    from ..tensors.reading import (
        read_tensors,
    )  # only now, so that --help is quick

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
