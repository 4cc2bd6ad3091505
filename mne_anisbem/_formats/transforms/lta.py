"""FreeSurfer's ``.lta`` registrations, and the text matrix within them."""

import re
from pathlib import Path

import numpy as np

from ..._core.grid.image import Grid, check_affine
from ..text import parse_numbers

_VOX2VOX, _RAS2RAS = 0, 1


def parse_matrix(lines: list[str], path: Path) -> np.ndarray:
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
    matrix = parse_matrix(rows[1:], path)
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
