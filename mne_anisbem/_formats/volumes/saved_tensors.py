"""The NIfTI file that ``TensorVolume.save`` writes.

It is a standard symmetric-matrix image in double precision, with components along
the world axes. A comment extension holds, as JSON, what the header cannot.
"""

import base64
import gzip
import json
import math
import zlib
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from ..._base.checks import PathLike, check_option
from ..._base.memory import require_memory
from ..._base.messages import logger
from ..._base.writing import atomic_write
from ..._core.grid.image import Grid, check_affine, same_grid
from ..._core.maths import algebra
from .image_files import image_values, reading
from .tensor_files import refuse_bvec_frame
from .tensor_image import UNITS, TensorImage

_MARK = b"mne_anisbem tensors\n"
_VERSION = 1


def write_saved(
    fname: PathLike, volume: TensorImage, record: dict[str, Any] | None, overwrite: bool
) -> None:
    """Write a TensorVolume and its registration's fields, whole or not at all."""
    name = Path(fname).name.lower()
    if not name.endswith((".nii", ".nii.gz")):
        raise ValueError(f"The name must end in .nii or .nii.gz, got {str(fname)!r}.")
    note = {
        "version": _VERSION,
        "kind": volume.kind,
        "coord_frame": volume.coord_frame,
        "shape": volume.data.shape[:3],
        "affine": volume.affine.tolist(),
    }
    if volume.measured is not None:
        note["measured"] = _encode(np.packbits(volume.measured))
    if volume.scan_fa is not None:
        note["scan_fa"] = _encode(volume.scan_fa)
    if volume.reversals:
        note["reversals"] = np.array(volume.reversals).tolist()
    if record is not None:
        note["registration"] = {key: _pack(value) for key, value in record.items()}
    rows, columns = np.tril_indices(3)
    image = nibabel.Nifti1Image(volume.data[..., None, rows, columns], volume.affine)
    image.header.set_intent("symmetric matrix", (3,))
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"{volume.kind} tensors along the world axes"
    comment = _MARK + json.dumps(note).encode()
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", comment))
    with atomic_write(fname, overwrite) as scratch:
        zipped = name.endswith(".gz")
        with gzip.open(scratch, "wb", 1) if zipped else open(scratch, "wb") as file:
            image.to_stream(file)


def read_saved(
    image: Any, grid: Grid, name: str, convention: Any, bvec_frame: Any, kind: str
) -> tuple[TensorImage, dict[str, Any]] | None:
    """Undo :func:`write_saved`, or return None if the image is from elsewhere.

    Other programs copy extensions along. An image that has lost its grid or layout
    counts as theirs if it comes with a convention.
    """
    extensions = getattr(image.header, "extensions", ())
    comments = [item.get_content() for item in extensions if item.get_code() == 6]
    ours = [text for text in comments if text.startswith(_MARK)]
    if not ours:
        return None
    with reading(name):
        note = json.loads(ours[0].removeprefix(_MARK).rstrip(b"\0"))
        newer = note["version"] > _VERSION
    if newer:
        raise ValueError(
            f"{name} has tensor format version {note['version']}, but this mne_anisbem "
            f"reads up to {_VERSION}. Upgrade mne_anisbem."
        )
    with reading(name):
        affine = check_affine(note["affine"], "The saved affine")
        check_option("kind", note["kind"], UNITS)
        check_option("coord_frame", note["coord_frame"], ("ras", "mri"))
        intact = image.shape[3:] == (1, 6)
        intact &= same_grid(grid, Grid(tuple(note["shape"]), affine))
    if not intact and convention is not None:
        return None
    refuse_bvec_frame(bvec_frame, "A saved TensorVolume")
    if not intact:
        raise ValueError(
            f"{name} was written by TensorVolume.save, but another program has changed "
            "its grid, so the frame of its tensors is unknown. Read the original, and "
            "move it with `TensorVolume.transform`."
        )
    if convention is not None:
        raise ValueError(f"{name} is a saved TensorVolume. Leave the `convention` out.")
    if kind == "conductivity" != note["kind"]:
        raise ValueError(f"{name} was saved as {note['kind']}. Leave `kind` out.")

    data = algebra.unpack(image_values(image, name)[:, :, :, 0], "lower")
    saved = TensorImage(data, affine, note["kind"], note["coord_frame"])
    logger.info(f"    {saved.kind} tensors in the {saved.coord_frame!r} frame")
    size = math.prod(grid.shape)
    with reading(name):
        if "scan_fa" in note:
            saved.scan_fa = _decode(note["scan_fa"], size).reshape(grid.shape)
        if "measured" in note:
            bits = np.unpackbits(_decode(note["measured"], size))
            saved.measured = bits[:size].reshape(grid.shape).astype(bool)
        for move in note.get("reversals", ()):
            saved.reversals += (check_affine(move, name),)
        record = note.get("registration", {})
        return saved, {key: _unpack(value) for key, value in record.items()}


def _pack(value: Any) -> Any:
    """Make an array fit for JSON."""
    if not isinstance(value, np.ndarray):
        return value
    values = value.astype("<f4" if value.dtype == np.float32 else "<f8")
    return {"shape": values.shape, "type": values.dtype.str, "data": _encode(values)}


def _unpack(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    check_option("type", value["type"], ("<f4", "<f8"))
    size = 8 * math.prod(value["shape"])
    require_memory(size, "Reading a registration", "The file may be damaged.")
    values = _decode(value["data"], max(size, 1)).view(value["type"])
    return values.reshape(value["shape"]).copy()


def _encode(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()


def _decode(text: str, most: int) -> np.ndarray:
    raw = zlib.decompressobj().decompress(base64.b64decode(text), most)
    return np.frombuffer(raw, "u1")
