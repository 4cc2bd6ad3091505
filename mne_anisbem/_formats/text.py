"""Text files as editors, Windows and spreadsheets save them."""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from .._base.checks import PathLike

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
LONGEST_TEXT = 16_000_000  # bytes


def existing_file(fname: PathLike) -> Path:
    """Return the path of a regular file, or say why there is none."""
    path = Path(fname).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the name.")
    return path


def decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else a one-byte code page."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32", errors="replace")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if raw[:4].count(0) == 2 and (raw[0:4:2] == b"\0\0" or raw[1:4:2] == b"\0\0"):
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:  # code pages agree on digits, signs and keywords
        return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def split_lines(text: str) -> list[str]:
    """Cut at any kind of line end, trim, and drop the blank lines."""
    lines = (line.strip() for line in re.split(r"[\r\n]+", text.rstrip("\x1a")))
    return [line for line in lines if line.strip(",; \t")]


def split_cells(text: str) -> list[str]:
    """Cut at spaces, commas and semicolons, and drop quotes and invisible marks."""
    text = unicodedata.normalize("NFKC", text)
    return re.findall(r'[^\s,;"“”\u200b\ufeff\x1a]+', text)


def read_lines(fname: PathLike) -> list[str]:
    """Read the lines of a text file that hold something, without ``#`` comments."""
    path = existing_file(fname)
    small = path.stat().st_size <= LONGEST_TEXT
    if not small or "\0" in (text := decode(path.read_bytes())):
        raise ValueError(f"{path} is not a small text file. Check the name.")
    return split_lines(re.sub(r"#[^\r\n]*", "", text))


def parse_numbers(text: str, where: str, count: int | None = None) -> np.ndarray:
    """Read finite numbers between spaces, tabs, commas or semicolons.

    ``where`` names the text in messages, and ``count`` is how many it must hold.
    """
    words = re.findall(r"[^\s,;]+", text.replace("\N{MINUS SIGN}", "-"))
    words = [word.strip('"') for word in words]
    for word in words:
        if not _NUMBER.fullmatch(word) or not np.isfinite(float(word)):
            raise ValueError(
                f"{where} must hold finite numbers only, but has {word[:40]!r}."
            )
    if count is not None and len(words) != count:
        commas = len(words) > count and re.search(r"\d,\d", text)
        raise ValueError(
            f"{where} must hold {count} number{'s' * (count != 1)}, but has "
            f"{len(words)}: {text[:100]!r}."
            + (" Write decimals with a point, not a comma." if commas else "")
        )
    return np.array([float(word) for word in words])
