"""Registrations between world spaces, as arrays and as each program stores them."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import from_matvec

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, check_affine, same_box, voxel_sizes
from ..text import decode, existing_file, parse_numbers, read_lines, split_lines
from ..volumes.image_files import image_grid, open_image, read_start
from ..volumes.tensor_files import lower_case
from .itk import binary_reader, read_itk

# These store the matrix that resampling needs, from the T1 to the scan.
_BACKWARDS = ("ants", "mrtrix", "niftyreg", "greedy", "mne")
CONVENTIONS = ("ras", "fsl", *_BACKWARDS)
_LPS = np.diag([-1.0, -1, 1, 1])
# FLIRT names itself nowhere, but it ends each number with two spaces, and FreeSurfer
# writes FLIRT's matrices in a layout of its own.
_FLIRT_LAYOUT = re.compile(
    r"^(\S+  ){4}\s*^0  0  0  1|^(  [ -]0\.0{8} ){3}   [01]\.\d{8}", re.MULTILINE
)
_HEX = re.compile(r"[+-]?0x[\da-f.]+p[+-]?\d{1,3}\b", re.IGNORECASE)
_VOX2VOX, _RAS2RAS = 0, 1


class Reading(NamedTuple):
    """The arguments of ``TensorVolume.transform`` that say what a matrix means."""

    invert: bool = False
    convention: str | None = None
    moving: Any = None
    reference: Any = None


def get_registration(
    source: Any, grid: Grid, coord_frame: str, how: Reading
) -> tuple[np.ndarray, Any]:
    """Return the world-to-world matrix, in mm, that is to move the image ``grid``.

    With it comes the T1, if one was given that can tell whether it points the right
    way.
    """
    if isinstance(source, dict):
        raise TypeError(
            "The registration must be a 4 x 4 array in mm or a file. An MNE Transform "
            "is in metres: pass its 'trans' with the translation multiplied by 1000."
        )
    how = how._replace(convention=lower_case("convention", how.convention, CONVENTIONS))
    path = existing_file(source) if isinstance(source, str | os.PathLike) else None
    name = "The registration" if path is None else str(path)
    writer = None if path is None else _writer(path)
    kind, invert = _settle(path, name, writer, how)
    if kind != "ras" and coord_frame != "ras":
        raise ValueError(
            f"{name} registers scanner RAS coordinates, but the tensors are in the MRI "
            "frame. Apply it to the tensors that it was made for, in scanner RAS."
        )
    if path is None:
        matrix = check_affine(source, name)
    elif kind == "lta":
        matrix = _read_lta(path, grid, invert)
    else:
        matrix = read_itk(path) if writer == "ants" else _read_matrix(path, kind)
    if kind == "fsl":
        matrix = _from_flirt(matrix, grid, how, name)
    elif kind in _BACKWARDS:
        matrix = np.linalg.inv(_LPS @ matrix @ _LPS if kind == "ants" else matrix)
    if np.linalg.det(matrix) < 0:
        raise ValueError(
            "The registration is a reflection, which would swap left and right. It "
            "must map world (RAS) millimetres to world millimetres, not voxel indices."
        )
    logger.info(f"Reading the registration as {kind!r}{', inverted' * bool(invert)}")
    # FLIRT's and FreeSurfer's are tied to their images, which tell their direction.
    anatomy = None if kind in ("fsl", "lta") else how.reference
    return np.linalg.inv(matrix) if invert else matrix, anatomy


def _writer(path: Path) -> str | None:
    """Tell who wrote a file, if it says so."""
    start = read_start(path, 1 << 16)
    if binary_reader(start):
        return "ants"
    if start[344:348] == b"n+1\0":
        raise ValueError(
            f"{path} is an image, such as a warp, and only linear registrations are "
            "read. Give the matrix, or use `register_tensors` with pipeline='sdr'."
        )
    text = decode(start).lower().replace("\r", "\n")
    _refuse_unread_formats(path, text)
    for writer, mark in (
        ("ants", r'#\W*insight\W+transform|transform"?:'),
        ("lta", r"type[\s,;]*="),
        ("mrtrix", r"#\W*(command_history:|centre:?[\s,;]+[-+\d]|.*\bmrtrix_version)"),
    ):
        if re.search(rf'^[\s,;"]*({mark})', text, re.MULTILINE):
            return writer
    return None


def _refuse_unread_formats(path: Path, text: str) -> None:
    """Name the registrations that are not read, and say how to convert them."""
    counts = [len(line.split()) for line in split_lines(text)]
    if counts[:8] == [1, 1, 1, 1, 4, 4, 4, 4]:
        what, option = "FreeSurfer's register.dat", "--inreg"
    elif text.startswith("mni transform file"):
        what, option = "an MNI transform (.xfm)", "--inmni"
    else:
        return
    raise ValueError(
        f"{path} is {what}, which does not describe its two images. Give the .lta file "
        f"that bbregister and dt_recon write too, or make one: lta_convert {option} "
        f"{path.name} --src SCAN --trg mri/orig.mgz --outlta register.lta"
    )


def _settle(
    path: Path | None, name: str, writer: str | None, how: Reading
) -> tuple[str, bool]:
    """Decide on the convention, and whether to invert, without guessing."""
    stated = how.convention
    if writer and stated not in (None, writer) and (writer, stated) != ("lta", "ras"):
        raise ValueError(
            f"{name} says that it is of the kind {writer!r}, not {stated!r}. Leave "
            f"`transform(convention=...)` out."
        )
    if writer == "mrtrix" and stated is None and how.invert:
        warn(
            f"{name} is MRtrix's, which is turned round without being asked, so "
            "invert=True is taken to mean no more than that: leave it out. If MRtrix "
            "did register the T1 to the scan, add `transform(convention='mrtrix')`."
        )
        return writer, False
    if kind := writer or stated:
        return kind, how.invert
    images = how.moving is not None or how.reference is not None
    flirt = path is not None and (
        path.suffix.lower() in (".mat", ".fsl")
        or _FLIRT_LAYOUT.search(decode(read_start(path, 4096)).replace("\r", "\n"))
    )
    if flirt and images:
        return "fsl", how.invert
    if flirt or images:
        why = "is named or laid out like FLIRT's" if flirt else "names no program"
        raise ValueError(
            f"{name} {why}. For FLIRT, pass `transform(convention='fsl')` and its -ref "
            "image as reference=. If it does map the scan's RAS to the T1's, pass "
            "`transform(convention='ras')`; 'greedy', 'niftyreg' and 'mne' map the "
            "T1's to the scan's."
        )
    return "ras", how.invert


def _read_matrix(path: Path, kind: str) -> np.ndarray:
    lines = read_lines(path)
    if kind == "fsl":  # some versions write hexadecimal numbers
        lines = [_HEX.sub(lambda n: repr(float.fromhex(n[0])), line) for line in lines]
    if kind == "mrtrix" and len(lines) == 3:
        lines.append("0 0 0 1")
    if len(lines) != 4:
        raise ValueError(
            f"{path} must be a registration of FreeSurfer (.lta) or ANTs, or hold 4 "
            f"rows of 4 numbers, but it has {len(lines)} lines."
        )
    return _parse_matrix(lines, path)


def _from_flirt(matrix: np.ndarray, grid: Grid, how: Reading, name: str) -> np.ndarray:
    """Turn a matrix between FSL's scaled voxels into one between the images' worlds."""
    scan, anatomy = how.moving, how.reference
    if how.invert:
        scan, anatomy = anatomy, scan
    if anatomy is None:
        wanted = "-in image as moving=" if how.invert else "-ref image as reference="
        raise ValueError(
            f"{name} is FLIRT's, and means nothing without the T1's voxels. Pass the "
            f"very file that FLIRT was given, its {wanted}."
        )
    end, to_end = _scaled_voxels(anatomy)
    start, to_start = _scaled_voxels(grid if scan is None else scan)
    if same_box(end, grid) and not same_box(start, grid):
        raise ValueError(
            f"{name} would lead to the tensors' image instead of away from it. FLIRT's "
            "-in image goes as moving= and its -ref image as reference=; pass "
            "invert=True only if the T1 was -in."
        )
    if start.shape == grid.shape and not same_box(start, grid):
        _warn_of_another_image(name)
    if how.invert:
        return to_start @ matrix @ np.linalg.inv(to_end)
    return to_end @ matrix @ np.linalg.inv(to_start)


def _scaled_voxels(source: Any) -> tuple[Grid, np.ndarray]:
    """Return an image's grid, and the matrix from FSL's coordinates to its world."""
    if isinstance(source, Grid):
        grid, sizes = source, voxel_sizes(source.affine)
    else:
        with open_image(source) as (image, name):
            grid, sizes = image_grid(image, name), image.header.get_zooms()[:3]
    to_fsl = np.diag([*sizes, 1.0])
    if np.linalg.det(grid.affine) > 0:
        to_fsl[0] = -sizes[0], 0, 0, (grid.shape[0] - 1) * float(sizes[0])
    return grid, grid.affine @ np.linalg.inv(check_affine(to_fsl, "The voxel size"))


def _read_lta(path: Path, grid: Grid, invert: bool) -> np.ndarray:
    matrix, source, target = parse_lta(read_lines(path), path)
    start, end = (target, source) if invert else (source, target)
    if start is not None and not same_box(start, grid):
        if end is not None and same_box(end, grid):
            raise ValueError(
                f"{path}{', inverted,' * bool(invert)} leads to the tensors' image "
                f"instead of away from it. Pass invert={not invert}, or leave the "
                "registration out if the tensors are already resampled to the anatomy."
            )
        _warn_of_another_image(str(path))
    return matrix


def _warn_of_another_image(name: str) -> None:
    warn(
        f"{name} was made for an image with another field of view than the tensors'. "
        "Check that it belongs to this scan and is applied only once."
    )


def _parse_matrix(lines: list[str], path: Path) -> np.ndarray:
    """Read four rows of four numbers."""
    rows = [
        parse_numbers(line, f"Row {i + 1} of the matrix in {path}", 4)
        for i, line in enumerate(lines)
    ]
    return check_affine(rows, f"The matrix in {path}")


def parse_lta(
    lines: list[str], path: Path
) -> tuple[np.ndarray, Grid | None, Grid | None]:
    """Return the RAS-to-RAS matrix, and the source and target grids where known."""
    fields: dict[str, dict[str, str]] = {"top": {}, "src": {}, "dst": {}}
    section, rows = "top", []
    for line in lines:
        key, equals, value = line.lower().partition("=")
        words = re.findall(r"[^\s,;]+", key)
        if words in (["src", "volume", "info"], ["dst", "volume", "info"]):
            section = words[0]
        elif equals:
            fields[section][" ".join(words)] = value
        elif section == "top" and words[:1] not in (["subject"], ["fscale"]):
            rows.append(line)
    kind = _field(fields["top"], "type", 1, path)[0]
    if kind not in (_VOX2VOX, _RAS2RAS):
        raise ValueError(
            f"{path} has type {kind:g}; only 0 (LINEAR_VOX_TO_VOX) and 1 "
            "(LINEAR_RAS_TO_RAS) are read. Convert it with lta_convert."
        )
    if _field(fields["top"], "nxforms", 1, path)[0] != 1 or len(rows) != 5:
        raise ValueError(
            f"{path} must hold one whole 4 x 4 matrix after the line '1 4 4'. It is "
            "truncated or holds several: write it again with lta_convert."
        )
    matrix = _parse_matrix(rows[1:], path)
    source, target = (_parse_geometry(fields[key], path) for key in ("src", "dst"))
    if kind == _VOX2VOX:
        if source is None or target is None:
            raise ValueError(
                f"{path} maps voxels to voxels, but lacks valid src and dst volume "
                "info. Write it again with lta_convert, giving --src and --trg."
            )
        matrix = target.affine @ matrix @ np.linalg.inv(source.affine)
    return matrix, source, target


def _parse_geometry(fields: dict[str, str], path: Path) -> Grid | None:
    """Build a grid from FreeSurfer's axes and centre, which is at voxel shape / 2."""
    if not fields or _field(fields, "valid", 1, path)[0] != 1:
        return None
    shape, sizes, *axes, centre = (
        _field(fields, key, 3, path)
        for key in ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    )
    with np.errstate(all="ignore"):
        linear = np.transpose(axes) * sizes
        affine = from_matvec(linear, centre - linear @ shape / 2)
    affine = check_affine(affine, f"The volume info in {path}")
    return Grid(tuple(int(n) for n in shape), affine)


def _field(fields: dict[str, str], key: str, count: int, path: Path) -> np.ndarray:
    if key not in fields:
        raise ValueError(f"{path} lacks a line '{key} = ...'. It may be truncated.")
    return parse_numbers(fields[key], f"The line '{key}' of {path}", count)
