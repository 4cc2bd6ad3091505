"""A sweep in an HDF5 file: its gains, and the rest of a ``Forward``."""

import json
import os
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
from scipy import sparse

from .groups import get, put
from .hdf5 import read_groups, write_groups

# The only classes that a file can ask for.
_MAPPINGS = dict(dict=dict, Forward=mne.Forward, Info=mne.Info)


def _encoded(item: Any, buffer: bytearray) -> Any:
    """Return what JSON can hold of an item, and append its arrays to the buffer."""
    if isinstance(item, np.ndarray):
        start = len(buffer)
        buffer += item.tobytes()
        return dict(array=[item.dtype.str, item.shape, start])
    if isinstance(item, np.generic):
        return item.item()
    if isinstance(item, list | tuple) and not isinstance(item, mne.SourceSpaces):
        return [_encoded(each, buffer) for each in item]
    if sparse.issparse(item):
        rows = sparse.csr_array(item)
        kind, item = "sparse", [rows.data, rows.indices, rows.indptr, rows.shape]
    elif isinstance(item, mne.SourceSpaces):
        kind, item = "SourceSpaces", [list(item), item.info]
    elif isinstance(item, mne.Transform):
        kind, item = "Transform", [item["from"], item["to"], item["trans"]]
    elif isinstance(item, dict):
        kind = type(item).__name__ if type(item) in _MAPPINGS.values() else "dict"
        item = list(item.items())
    else:
        return os.fspath(item) if isinstance(item, os.PathLike) else item
    return {kind: _encoded(item, buffer)}


def _decoded(item: dict[str, Any], buffer: np.ndarray) -> Any:
    """Undo :func:`_encoded` for one of JSON's objects, whose content is decoded."""
    ((kind, content),) = item.items()
    if kind == "array":
        dtype, shape, start = content
        return (
            np.frombuffer(buffer, dtype, int(np.prod(shape)), start)
            .reshape(shape)
            .copy()
        )
    if kind == "sparse":
        return sparse.csr_array(tuple(content[:3]), tuple(content[3]))
    if kind in _MAPPINGS:
        return _MAPPINGS[kind](dict(content))
    return dict(SourceSpaces=mne.SourceSpaces, Transform=mne.Transform)[kind](*content)


def write_sweep(path: Path, gains: np.ndarray, **record: Any) -> None:
    """Write the gains, and a record that may hold the parts of a ``Forward``."""
    buffer = bytearray()
    text = json.dumps(_encoded(record, buffer)).encode()
    arrays = dict(record=np.frombuffer(text, "u1"), arrays=np.frombuffer(buffer, "u1"))
    write_groups(path, lambda f: put(f.create_group("sweep"), gains=gains, **arrays))


def read_sweep(path: Path) -> dict[str, Any]:
    """Undo :func:`write_sweep`."""

    def read(file: h5py.File) -> dict[str, Any]:
        items = get(file["sweep"])
        text, arrays = items["record"].tobytes(), items["arrays"]
        record = json.loads(text, object_hook=lambda item: _decoded(item, arrays))
        return record | dict(gains=items["gains"])

    return read_groups(path, "sweep", read)
