"""Arrays and records in HDF5 groups."""

import zlib
from typing import Any

import h5py
import numpy as np

from .names import items_of

_IMAGES = ("/voxels", "/fine", "/scalp")  # the groups that compress well


def put(group: h5py.Group, /, **values: Any) -> None:
    """Store arrays as datasets, and numbers and text as attributes.

    HDF5 checks its own headers, which hold text only if that has a fixed length. Its
    checksum for arrays passes a stretch of zeros, so they get a second one.
    """
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            packed = group.name.endswith(_IMAGES) and value.size
            options = dict(compression="gzip", compression_opts=1) if packed else {}
            group.create_dataset(name, data=value, fletcher32=value.size > 0, **options)
            group[name].attrs["crc32"] = _checksum(value)
        else:
            group.attrs[name] = (
                np.bytes_(value.encode()) if isinstance(value, str) else value
            )


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def attributes(group: h5py.Group) -> dict[str, Any]:
    """Return the numbers and text of a group."""
    found = {k: v if isinstance(v, str) else v.item() for k, v in group.attrs.items()}
    return {k: v.decode() if isinstance(v, bytes) else v for k, v in found.items()}


def get(group: h5py.Group) -> dict[str, Any]:
    """Undo :func:`put`."""
    found = attributes(group)
    for name in group:
        if isinstance(item := group[name], h5py.Dataset):
            found[name] = item[()]
            stored = attributes(item).get("crc32")
            if stored is not None and stored != _checksum(found[name]):
                raise OSError(f"the checksum of {item.name} is wrong")
    return found


def numbered(group: h5py.Group) -> list[h5py.Group]:
    return [group[str(i)] for i in range(len(group))]


def put_record(parent: h5py.Group, name: str, record: Any) -> None:
    put(parent.create_group(name), **items_of(record))
