"""Tensors in NRRD files, with attached or detached headers."""

import bz2
import gzip
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.checks import import_extra
from ..._base.messages import logger, warn
from ..._core.grid.image import check_affine, voxel_axes
from ..._core.maths import algebra
from ..text import LONGEST_TEXT, decode, existing_file, split_lines
from .image_files import check_image_size, reading

# Values per voxel. The masked kinds begin with a confidence.
_KINDS = {
    "3d-symmetric-matrix": 6,
    "3d-masked-symmetric-matrix": 7,
    "3d-matrix": 9,
    "3d-masked-matrix": 10,
}
_SIGNS_TO_RAS = {
    "right-anterior-superior": (1, 1, 1),
    "ras": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "las": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "lps": (-1, -1, 1),
}
_MM_PER_UNIT = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "um": 1e-3, "microns": 1e-3}
_CODECS: dict[str, Any] = {"gzip": gzip, "gz": gzip, "bzip2": bz2, "bz2": bz2}
_BLANK_LINE = re.compile(rb"\n[ \t]*\r*\n")
_MORE_HEADER = re.compile(rb"\s{0,99}(#[\t -~]*\r*\n|[A-Za-z][\w -]{2,60}:[ \t=])")
_SLACK = 1 << 20  # bytes that may come before the values


def read_nrrd(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return (X, Y, Z, 3, 3) tensors along the RAS axes, and the affine in mm."""
    nrrd = import_extra("nrrd", "nrrd", "Reading NRRD files")
    lines, header_size = _header_lines(path)
    with reading(path):
        header = nrrd.read_header(lines)
    axis = _tensor_axis(header, path)
    check_image_size(header["sizes"], path)
    affine, frame = _geometry(header, axis, path)
    detached = header.get("data file", header.get("datafile"))
    source = path if detached is None else existing_file(path.parent / detached)
    start = header_size if detached is None else 0
    with reading(source), open(path, "rb") as file:
        _bound_payload(header, source, start)
        file.seek(header_size)
        values = nrrd.read_data(header, file, str(path), index_order="F")
        values = np.moveaxis(values, axis, -1).astype(float)
    if values.shape[-1] in (7, 10):
        values = np.where(values[..., :1] >= 0.5, values[..., 1:], 0.0)
    if values.shape[-1] == 6:
        tensors = algebra.unpack(values, "upper")
    else:
        tensors = values.reshape(*values.shape[:3], 3, 3)
    return algebra.rotate(tensors, frame), affine


def _header_lines(path: Path) -> tuple[list[str], int]:
    """Return the fields in the plain spelling of the format, and the header's size."""
    with open(path, "rb") as file:
        raw = file.read(LONGEST_TEXT)
    # A blank line ends the header, unless more of the header follows it.
    blanks = (found.end() for found in _BLANK_LINE.finditer(raw))
    size = next((end for end in blanks if not _MORE_HEADER.match(raw, end)), len(raw))
    magic, *rest = split_lines(decode(raw[:size]))
    lines = [magic.upper()]
    for line in rest:
        key, _, value = line.partition(":")
        key = " ".join(key.lower().split())
        if line.startswith("#") or value.startswith("="):
            continue
        if key not in ("data file", "datafile"):
            value = " ".join(value.lower().replace(",", " ").split())
            value = re.sub(
                r"\(([^()]*)\)", lambda v: f"({','.join(v[1].split())})", value
            )
        lines.append(f"{key}: {value.strip()}")
    return lines, size


def _tensor_axis(header: dict[str, Any], path: Path) -> int:
    """Find the axis that runs through the components of a tensor."""
    for key in ("sizes", "kinds", "space", "space directions", "space origin"):
        if header.get(key) is None:
            raise ValueError(
                f"The header of {path} lacks the field '{key}', so it does not place "
                "tensors in space. It may be truncated: export it again."
            )
    kinds, sizes = header["kinds"], header["sizes"]
    axes = [axis for axis, kind in enumerate(kinds) if kind in _KINDS]
    if (
        len(axes) != 1
        or not len(kinds) == len(sizes) == len(header["space directions"]) == 4
        or sizes[axes[0]] != _KINDS[kinds[axes[0]]]
    ):
        raise ValueError(
            f"{path} is not a tensor volume: it has kinds {kinds[:9]} and sizes "
            f"{sizes[:9]}. It needs three axes in space, and one whose kind and size "
            f"are among {_KINDS}."
        )
    return axes[0]


def _geometry(
    header: dict[str, Any], axis: int, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """Return the affine to RAS in mm, and the components' axes in RAS as columns."""
    units = header.get("space units", ["mm"] * 3)
    if header["space"] not in _SIGNS_TO_RAS or not set(units) <= set(_MM_PER_UNIT):
        raise ValueError(
            f"{path} has space {header['space']!r} in {units}. Export it in RAS, LAS "
            "or LPS space, in mm."
        )
    signs = np.array(_SIGNS_TO_RAS[header["space"]], float)[:, None]
    affine = np.eye(4)
    with reading(path):
        steps = [step for i, step in enumerate(header["space directions"]) if i != axis]
        affine[:3] = np.column_stack([*steps, header["space origin"]])
        affine[:3] *= np.array([_MM_PER_UNIT[unit] for unit in units])[:, None]
        frame = np.array(header.get("measurement frame", np.eye(3)), float).T
        orthogonal = np.allclose(frame.T @ frame, np.eye(3), rtol=0, atol=2e-3)
    affine = check_affine(affine, f"The geometry of {path}")
    if frame.shape != (3, 3) or not orthogonal:
        raise ValueError(
            f"The measurement frame of {path} must be three orthogonal unit vectors."
        )
    if "measurement frame" not in header:
        # Without the field, programs mean either the space's axes or the voxels'.
        agree = np.allclose(voxel_axes(affine), np.eye(3), atol=1e-3)
        (logger.info if agree else warn)(
            f"{path} has no measurement frame. Its components are taken to be along "
            f"the axes of its space, {header['space']}."
        )
    affine[:3] *= signs
    return affine, signs * frame


def _bound_payload(header: dict[str, Any], source: Path, start: int) -> None:
    """Refuse more data than the header claims, before they are all in memory."""
    n_lines = header.get("line skip", header.get("lineskip", 0))
    if n_lines > 10_000:
        raise ValueError(f"a line skip of {n_lines} is not plausible")
    encoding = header["encoding"]
    per_value = 64 if encoding in ("ascii", "text", "txt") else 8
    allowed = per_value * math.prod(int(n) for n in header["sizes"]) + _SLACK
    with open(source, "rb") as file:
        file.seek(start)
        for _ in range(n_lines):
            file.readline(_SLACK)
        stream = _CODECS[encoding].open(file) if encoding in _CODECS else file
        while chunk := stream.read(_SLACK):
            allowed -= len(chunk)
            if allowed < 0:
                raise ValueError("it holds more data than its header claims")
