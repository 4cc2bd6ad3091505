"""MRtrix's own image format: ``.mif``, ``.mif.gz`` and ``.mih``."""

import codecs
import math
import re
from pathlib import Path

import numpy as np

from ..._base.messages import logger
from ..._core.grid.image import check_affine
from ..text import LONGEST_TEXT, decode, existing_file, parse_numbers, split_lines
from .image_files import check_image_size, read_start

_END = re.compile(rb"[\r\n][ \t]*END[ \t]*(\r*\n|\r|\Z)")
_DATATYPE = re.compile(r"(float(?:32|64)|u?int(?:16|32|64))(le|be)|(u?int8)")
_CURE = "Write the file again with mrconvert."
_SLACK = 1 << 20  # bytes that are read past the stated end of the data


class _Header:
    """The ``key: value`` lines. A key that is repeated continues its value."""

    def __init__(self, path: Path) -> None:
        self.path = path
        raw = read_start(path, LONGEST_TEXT)
        end = _END.search(raw)
        self.raw = raw[: end.end()] if end else raw
        lines = split_lines(decode(self.raw))
        if not end and "END" not in lines and path.suffix.lower() != ".mih":
            raise ValueError(f"The header of {path} has no END line. It is truncated.")
        self.fields: dict[str, list[str]] = {}
        for line in lines[1:]:
            key, _, value = line.partition("#")[0].partition(":")
            self.fields.setdefault(key.strip().lower(), []).append(value.strip())

    def text(self, key: str) -> str:
        """Return the value of a field that must be there once."""
        if len(self.fields.get(key, ())) != 1:
            raise ValueError(
                f"The header of {self.path} must have one line '{key}: ...'. {_CURE}"
            )
        return self.fields[key][0]

    def numbers(self, key: str, count: int | None = None) -> np.ndarray:
        """Return the numbers in a field."""
        return parse_numbers(self.text(key), f"The line '{key}' of {self.path}", count)


def read_mif(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of an MRtrix image and its affine in mm."""
    header = _Header(path)
    sizes = header.numbers("dim")
    if (sizes % 1).any():
        raise ValueError(f"The line 'dim' of {path} must hold whole numbers.")
    shape = [int(n) for n in sizes]
    check_image_size(shape, path)
    affine = _affine(header)
    dtype = _dtype(header)
    # For each axis: its rank from fastest to slowest on disk, and its direction.
    layout = header.numbers("layout", len(shape))
    if sorted(np.abs(layout)) != list(range(len(shape))):
        raise ValueError(f"The line 'layout' of {path} must name each axis once.")
    ranks = np.abs(layout).astype(int)
    values = np.frombuffer(_payload(header, math.prod(shape) * dtype.itemsize), dtype)
    values = values.reshape([shape[axis] for axis in np.argsort(ranks)], order="F")
    values = np.flip(values.transpose(ranks), tuple(np.flatnonzero(np.signbit(layout))))
    scaled = "scaling" in header.fields
    offset, slope = header.numbers("scaling", 2) if scaled else (0.0, 1.0)
    with np.errstate(all="ignore"):
        return offset + slope * values.astype(float), affine


def _affine(header: _Header) -> np.ndarray:
    """Join the transform, whose axes have unit length, and the voxel sizes."""
    where = f"The transform of {header.path}"
    numbers = parse_numbers(" ".join(header.fields.get("transform", ())), where)
    if len(numbers) not in (12, 16):
        raise ValueError(
            f"{where} must have 3 rows of 4 numbers, or the image has no known place. "
            f"{_CURE}"
        )
    # Axes past the third often have a size of "nan".
    words = re.findall(r"[^\s,;]+", header.text("vox"))
    where_vox = f"The line 'vox' of {header.path}"
    sizes = parse_numbers(" ".join(words[:3]), where_vox, 3)
    if len(words) > len(header.numbers("dim")) or sizes.min() <= 0:
        raise ValueError(f"{where_vox} must hold one positive size for each axis.")
    affine = check_affine([*numbers[:12].reshape(3, 4), [0, 0, 0, 1]], where)
    if not np.allclose(np.linalg.norm(affine[:3, :3], axis=0), 1, atol=1e-3):
        raise ValueError(f"{where} must have axes of unit length. {_CURE}")
    with np.errstate(over="ignore"):
        return check_affine(affine * [*sizes, 1], where)


def _dtype(header: _Header) -> np.dtype:
    found = _DATATYPE.fullmatch(header.text("datatype").lower())
    if not found:
        raise ValueError(
            f"{header.path} has datatype {header.text('datatype')[:40]!r}, which is "
            "not a real type with a byte order. Use mrconvert -datatype float32le."
        )
    return np.dtype(found[1] or found[3]).newbyteorder(">" if found[2] == "be" else "<")


def _payload(header: _Header, size: int) -> bytes:
    """Read the ``size`` bytes of values, from this file or the one that it names."""
    path = header.path
    found = re.fullmatch(r"(.+?)(?:[\s,]{1,9}(\d{1,8}))?", header.text("file")[:999])
    if not found:
        raise ValueError(f"The line 'file' of {path} must give a name and an offset.")
    offset = int(found[2] or 0)
    attached = found[1] == "."
    source = path if attached else existing_file(path.parent / found[1])
    raw = read_start(source, offset + size + _SLACK)
    start = len(raw) - size
    header_end = len(header.raw) if attached else 0
    if start == offset >= header_end:
        return raw[start:]
    # An editor that adds a byte-order mark or line ends leaves the offset behind.
    added = header.raw.count(b"\r") + 3 * header.raw.startswith(codecs.BOM_UTF8)
    longer = attached and (offset < header_end or start == offset + added)
    if longer and 0 <= start - header_end < 64 and not any(raw[header_end:start]):
        logger.info(
            f"    The header has grown: data start at byte {start}, not {offset}"
        )
        return raw[start:]
    raise ValueError(
        f"{source} should hold {size} bytes of values from byte {offset} to its end, "
        "but does not. It is truncated or damaged: copy or export it again."
    )
