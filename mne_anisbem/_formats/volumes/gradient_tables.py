"""The b-values and b-vectors of a diffusion scan."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.messages import join_names, logger
from ..text import parse_numbers, read_lines

_NAN = re.compile(r"(?i)[+-]?\bnan\b|\bn/a\b")
_NUMBER = re.compile(r"(?i)[\s\[\",;]*([+\N{MINUS SIGN}-]?(\.?\d|nan\b)|n/a)")
_LABEL = re.compile(r'(?i)^"?(?!nan\b)([a-z_]+)"?[\s,;:=]+(?=[+-]?(\.?\d|nan\b))')
_OTHER_SEPARATOR = re.compile(r'\d([;\t ]+|",|,")"?-?\d')  # than a plain comma
_UNIT = re.compile(r"\(.*?\)")


class _Numbers(NamedTuple):
    """A table, a name for it, and the words of its heading."""

    values: np.ndarray
    name: str
    heading: list[str]


def read_table(
    scan: Path | None, bvals: Any, bvecs: Any, count: int
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Return ``count`` b-values and (count, 3) b-vectors, from arrays or files.

    The last result is their frame, if the layout implies one.
    """
    given = None if bvals is None else _numbers(scan, bvals, "bval")
    if given and bvecs is None and given.values.size == 4 * count:
        table, given = given, None
    else:
        table = _numbers(scan, bvecs, "bvec")
    vectors, values, frame = _columns(table, count)
    if given or values is None:
        given = given or _numbers(scan, None, "bval")
        stated = given.values.ravel()
        if len(stated) != count:
            raise ValueError(_miscount(given.name, f"{len(stated)} b-values", count))
        if values is not None and not np.allclose(stated, values, rtol=0.05, atol=50):
            raise ValueError(
                f"{table.name} holds other b-values than those given as bvals. Leave "
                "bvals out, or give the tables of this scan."
            )
        values = stated
    # Some converters give an unweighted volume the direction 0 / 0.
    return values, np.where(np.isnan(vectors), 0, vectors), frame


def _columns(
    table: _Numbers, count: int
) -> tuple[np.ndarray, np.ndarray | None, str | None]:
    """Return the b-vectors, and the b-values and the frame if the table has them."""
    values, name, heading = table
    if values.shape in ((3, count), (4, count)):
        values = values.T
    keys = [_key(word) for word in heading]
    if values.ndim == 2 and len(values) == count and len(set(keys) & set("xyz")) > 1:
        if len(keys) > values.shape[1]:  # a sentence, or names of several words
            keys = [key for key in keys if key]
        # An unnamed first column numbers the rows.
        keys = [None] * (values.shape[1] - len(keys) == 1) + keys
        if len(keys) != values.shape[1] or any(keys.count(k) != 1 for k in "xyz"):
            raise ValueError(
                f"The heading of {name} must name each of its {values.shape[1]} "
                f"columns, with x, y and z once each, but is {join_names(heading)}. "
                "If it does, see that the numbers have no commas within them."
            )
        bvals = values[:, keys.index("b")] if "b" in keys else None
        return values[:, [keys.index(axis) for axis in "xyz"]], bvals, None
    if values.shape == (count, 3):
        return values, None, None
    if values.shape == (count, 4):
        large = np.flatnonzero((abs(values) > 2).any(axis=0)).tolist()
        if large == [3]:  # MRtrix
            return values[:, :3], values[:, 3], "ras"
        if large == [0]:  # DSI Studio, unless that column numbers the rows
            numbered = (np.diff(values[:, 0]) == 1).all()
            return values[:, 1:], None if numbered else values[:, 0], None
    size = " x ".join(map(str, values.shape))
    found = f"{size} numbers, not a b-vector for each volume (with its b-value or not)"
    raise ValueError(_miscount(name, found, count))


def _key(word: str) -> str | None:
    """Tell which of x, y, z and b a column's name means."""
    word = re.sub(r"[\W_]", "", word.lower())
    if re.fullmatch(r"b(val(ue)?s?)?(smm[2²])?", word):
        return "b"
    found = re.fullmatch(
        r"(?:b?vec(?:tor)?s?|grad(?:ient)?|dir|[bgv])?([xyzijk])", word
    )
    return found and "xyz"["xyzijk".index(found[1]) % 3]


def _miscount(name: str, found: str, count: int) -> str:
    return (
        f"{name} has {found}, but the scan has {count} volumes. Check that it belongs "
        "to this scan, and that its numbers have no commas within them."
    )


def _numbers(scan: Path | None, source: Any, kind: str) -> _Numbers:
    """Read a table, which is flat if its rows differ in length."""
    if source is None:
        source = _beside(scan, kind)
        logger.info(f"    Found {source}")
    if not isinstance(source, str | os.PathLike):
        try:
            return _Numbers(np.array(source, float), f"The array of {kind}s", [])
        except (TypeError, ValueError):
            raise TypeError(f"{kind}s must be a path or an array of numbers.") from None
    lines, heading = read_lines(source), []
    while lines and not _NUMBER.match(_LABEL.sub("", lines[0])):
        heading = re.findall(r"[^\s,;]+", _UNIT.sub("", lines.pop(0)))
    if (labels := [_LABEL.match(line) for line in lines]) and all(labels):
        heading = [label[1] for label in labels if label]
        lines = [_LABEL.sub("", line) for line in lines]
    text = "\n".join(lines)
    if "." not in text and re.search(r"\d,\d", text) and _OTHER_SEPARATOR.search(text):
        raise ValueError(
            f"The numbers in {source} have commas within them. Write decimals with a "
            "point, and thousands with no separator."
        )
    if kind == "bvec":
        lines = [_NAN.sub("0", line) for line in lines]
    rows = [
        parse_numbers(re.sub(r"[][]", " ", line), f"Row {i + 1} of {source}")
        for i, line in enumerate(lines)
    ]
    if len({len(row) for row in rows}) == 1:
        return _Numbers(np.array(rows), str(source), heading)
    return _Numbers(np.concatenate([[], *rows]), str(source), heading)


def _beside(scan: Path | None, kind: str) -> Path:
    """Find the table that has the scan's name or, as FSL and the HCP keep it, none."""
    if scan is None:
        raise ValueError(f"The scan is not a file, so pass {kind}s=.")
    stem = re.sub(r"(?i)\.(nii|mgh|mgz|img|hdr)(\.gz)?$", "", scan.name)
    if (exact := scan.with_name(f"{stem}.{kind}")).is_file():
        return exact
    files = [path for path in scan.parent.iterdir() if path.is_file()]
    patterns = [rf"{re.escape(stem)}[._]{kind}s?(\.txt)?", rf"{kind}s?(\.txt)?"]
    if kind == "bvec":  # MRtrix's table
        patterns.append(rf"{re.escape(stem)}\.b")
    for pattern in patterns:
        found = [p for p in files if re.fullmatch(pattern, p.name, re.IGNORECASE)]
        if len(found) == 1:
            return found[0]
        if found:
            break
    raise FileNotFoundError(
        f"There is no single file {exact} beside the scan. Give its path as {kind}s=."
    )
