"""Registrations between world spaces: arrays, text matrices and ``.lta`` files."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._support.messages import warn
from .grids import Grid, check_affine, same_box
from .text import parse_numbers, read_lines

_VOX2VOX, _RAS2RAS = 0, 1


def get_registration(
    source: Any, grid: Grid, coord_frame: str, invert: bool
) -> np.ndarray:
    """Return the world-to-world matrix, in mm, that is to move the image ``grid``."""
    if isinstance(source, dict):
        raise TypeError(
            "The registration must be a 4 x 4 array in mm or a file. An MNE Transform "
            "is in metres: pass its 'trans' with the translation multiplied by 1000."
        )
    if isinstance(source, str | os.PathLike):
        matrix = _read_file(Path(source), grid, coord_frame, invert)
    else:
        matrix = check_affine(source, "The registration")
    if np.linalg.det(matrix) < 0:
        raise ValueError(
            "The registration is a reflection, which would swap left and right. It "
            "must map world (RAS) millimetres to world millimetres, not voxel indices."
        )
    return np.linalg.inv(matrix) if invert else matrix


def _read_file(path: Path, grid: Grid, coord_frame: str, invert: bool) -> np.ndarray:
    if path.suffix.lower() == ".mat":
        raise ValueError(
            f"{path} is named like a FLIRT or ANTs registration, and those are not in "
            "RAS coordinates. Convert it to an .lta with FreeSurfer's lta_convert. If "
            "it does map RAS to RAS, rename it to .txt."
        )
    lines = read_lines(path)
    if not any(re.match(r"type[\s,;]*=", line.lower()) for line in lines):
        if len(lines) != 4:
            raise ValueError(
                f"{path} must be a FreeSurfer .lta file, or hold 4 rows of 4 numbers "
                f"(RAS to RAS, in mm), but it has {len(lines)} lines."
            )
        return _parse_matrix(lines, path)
    if coord_frame != "ras":
        raise ValueError(
            f"{path} registers scanner RAS coordinates, but the tensors have "
            f"coord_frame={coord_frame!r}. Apply it to tensors in 'ras'."
        )
    matrix, source, target = _parse_lta(lines, path)
    start, end = (target, source) if invert else (source, target)
    if start is not None and not same_box(start, grid):
        if end is not None and same_box(end, grid):
            raise ValueError(
                f"With invert={invert}, {path} leads to the tensors' image instead of "
                f"away from it. Pass invert={not invert}, or leave the registration "
                "out if the tensors are already resampled to the anatomy."
            )
        warn(
            f"{path} was made for an image with another field of view than the "
            "tensors'. Check that it belongs to this scan and is applied only once."
        )
    return matrix


def _parse_matrix(lines: list[str], path: Path) -> np.ndarray:
    rows = [
        parse_numbers(line, f"Row {i + 1} of the matrix in {path}", 4)
        for i, line in enumerate(lines)
    ]
    return check_affine(rows, f"The matrix in {path}")


def _parse_lta(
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
    affine = np.eye(4)
    with np.errstate(all="ignore"):
        affine[:3, :3] = np.transpose(axes) * sizes
        affine[:3, 3] = centre - affine[:3, :3] @ shape / 2
    affine = check_affine(affine, f"The volume info in {path}")
    return Grid(tuple(int(n) for n in shape), affine)


def _field(fields: dict[str, str], key: str, count: int, path: Path) -> np.ndarray:
    if key not in fields:
        raise ValueError(f"{path} lacks a line '{key} = ...'. It may be truncated.")
    return parse_numbers(fields[key], f"The line '{key}' of {path}", count)
