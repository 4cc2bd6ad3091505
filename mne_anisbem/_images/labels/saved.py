"""The files that ``Segmentation.save`` writes: an image, and a table of its labels.

The image has SimNIBS's numbers, so it can be read without its table. Editors keep
nothing else of a header, so the names of further tissues go in a colour table beside
it, in FreeSurfer's format.
"""

import re
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import nibabel
import numpy as np

from ..._base.checks import PathLike
from ..._base.writing import check_destination, write_together
from ..._formats.text import decode, split_cells
from .conventions import CONVENTIONS, SUBTISSUES, Convention, read_convention
from .label_image import ExtraTissue, LabelImage, joined, tissue_colours, tissue_names

SAVED = "mne_anisbem"
_ENDINGS = (".nii.gz", ".nii", ".mgz")
_FIRST_EXTRA = 21
_TITLE = "# Tissues, for mne_anisbem and freeview. To add one, add a line."
_MRI_FRAME = "# The image is in MNE's MRI frame."
_SOURCES, _PART = "holds sources", "part of "


def table_path(fname: PathLike) -> Path:
    """Return the name of the colour table that belongs to an image."""
    path = Path(fname).expanduser()
    stem = Path(path.name.removesuffix(".gz")).stem
    return path.with_name(f"{stem}_LUT.txt")


def _numbers(labels: LabelImage) -> list[int]:
    """Return the label that each code is saved as."""
    theirs = {name: label for label, name in CONVENTIONS["simnibs"].items()}
    theirs |= dict(air=0, scalp=5, skull=7 if labels.compact else 4)
    subtissues = {name: label for label, name in SUBTISSUES["simnibs"].items()}
    numbers = [theirs[name] for name in tissue_names(())]
    for k, tissue in enumerate(labels.extra, _FIRST_EXTRA):
        numbers.append(subtissues.get(tissue.name, k) if tissue.part_of else k)
    return numbers


def write_labels(fname: PathLike, labels: LabelImage, overwrite: bool) -> None:
    """Write the image and its table, both or neither."""
    if not str(fname).endswith(_ENDINGS):
        raise ValueError(f"The name must end in .nii.gz, .nii or .mgz, got {fname}.")
    for path in (fname, table_path(fname)):
        check_destination(path, overwrite)
    numbers, colours = _numbers(labels), tissue_colours(labels.extra)
    values = np.array(numbers, np.uint8 if max(numbers) < 256 else np.int16)
    if str(fname).endswith(".mgz"):
        image = nibabel.MGHImage(values[labels.codes], labels.affine)
    else:
        image = nibabel.Nifti1Image(values[labels.codes], labels.affine)
        image.set_sform(labels.affine, "scanner")
        image.set_qform(labels.affine, "scanner")  # which ITK-SNAP goes by
        image.header.set_xyzt_units("mm")
    lines = [_TITLE] + [_MRI_FRAME] * (labels.coord_frame == "mri")
    notes = {t.name: _PART + t.part_of for t in labels.extra if t.part_of}
    notes |= {t.name: _SOURCES for t in labels.extra if t.sources}
    for code, name in enumerate(labels.names):
        if numbers[code] not in numbers[:code]:
            red, green, blue = colours[code]
            line = f"{numbers[code]:<4}{quote(name):<16} {red:3} {green:3} {blue:3} 0"
            lines.append(line + (f"  # {notes[name]}" if name in notes else ""))
    # The table goes first: an image without one would be read as something else.
    with write_together([table_path(fname), fname], overwrite) as (table, scratch):
        table.write_text("\n".join(lines) + "\n", encoding="utf-8")
        nibabel.save(image, scratch)


def read_table(fname: PathLike | None, sources: Any) -> tuple[Convention, str]:
    """Return the convention and the frame of a saved image, with or without a table."""
    names = dict(CONVENTIONS["simnibs"])
    sources = [sources] if isinstance(sources, str) else list(sources)
    path = None if fname is None else table_path(fname)
    text = decode(path.read_bytes()) if path and path.is_file() else ""
    subtissues = {}
    listed: dict[int, str] = {}
    for number, line in enumerate(text.splitlines(), 1):
        entry, _, comment = line.partition("#")
        words, note = split_cells(entry), " ".join(split_cells(comment)).lower()
        is_entry = words and re.fullmatch(r"\d+(\.0*)?", words[0])
        if not words or not (is_entry or listed):  # a spreadsheet may add a heading
            continue
        if not is_entry or len(words) < 2 or words[1].isdecimal() and len(words) < 6:
            raise ValueError(
                f"Line {number} of {path} must begin with a label and a name, as in "
                f"'21 cyst 255 0 0 0', but is {line!r:.80}."
            )
        label, name = int(float(words[0])), unquote(words[1])
        if listed.setdefault(label, name) != name:
            raise ValueError(
                f"Line {number} of {path} names the label {label} {name!r}, but it is "
                f"{listed[label]!r} already. Give each tissue a label of its own."
            )
        if whole := re.match(_PART + r"(\w+)", note):
            names[label] = whole[1]
            subtissues[label] = ExtraTissue(name, False, names[label])
        else:
            names[label] = name
            sources += [name] * note.startswith(_SOURCES)
    if path and path.is_file() and not listed:
        raise ValueError(f"{path} has no line with a label and a name. Check the file.")
    names, extra = read_convention(names, sources)
    names |= {label: tissue.name for label, tissue in subtissues.items()}
    prose = " ".join(split_cells(text.replace("#", " "))).lower()
    frame = "mri" if re.search(r"image is in \S+ mri frame", prose) else "ras"
    return Convention(names, joined(*extra, *subtissues.values())), frame
