"""Arrays and records in HDF5 groups."""

from typing import Any

import h5py
import numpy as np

from .names import items_of

_IMAGES = ("/voxels", "/fine", "/scalp")  # the groups that compress well


def put(group: h5py.Group, /, **values: Any) -> None:
    """Store arrays as checksummed datasets, and numbers and text as attributes."""
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            packed = "gzip" if group.name.endswith(_IMAGES) and value.size else None
            group.create_dataset(
                name,
                data=value,
                fletcher32=value.size > 0,
                compression=packed,
                compression_opts=packed and 1,
            )
        else:
            group.attrs[name] = value


def get(group: h5py.Group) -> dict[str, Any]:
    """Undo :func:`put`."""
    arrays = {k: v[()] for k, v in group.items() if isinstance(v, h5py.Dataset)}
    plain = {k: v if isinstance(v, str) else v.item() for k, v in group.attrs.items()}
    return arrays | plain


def numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(i)] for i in range(len(group))]


def put_record(parent: h5py.Group, name: str, record: Any) -> None:
    put(parent.create_group(name), **items_of(record))
