"""A head in an HDF5 group."""

import json
from typing import Any

import h5py
import numpy as np

from ..._core.mesh.measures import Surface
from ..._core.mesh.surface_repair import Repair
from ..._head.head import Head
from ..._head.materials import (
    Columns,
    Fibres,
    FineLabels,
    LayerMaterials,
    MeshMaterials,
    ScalpLabels,
)
from ..._head.memory_estimates import LayerSizes
from ..._head.voxel_grid import Voxels
from ..._images.labels.conductivities import TissueList
from ..._images.labels.label_image import ExtraTissue
from .checks import check_head
from .groups import get, numbered, put, put_record
from .names import items_of, record_of

_MATERIALS = dict(fibres=Fibres, fine=FineLabels, columns=Columns, scalp=ScalpLabels)


def _write_materials(
    group: h5py.Group, materials: LayerMaterials | MeshMaterials
) -> None:
    put(group, **items_of(materials))
    for name in _MATERIALS:
        if (record := getattr(materials, name, None)) is not None:
            put_record(group, name, record)
    if isinstance(materials, MeshMaterials):
        tags = [materials.tags.tolist(), materials.dropped_tags.tolist()]
        put(group, tags=json.dumps(tags))
    elif materials.tissues is not None:
        put(group, tissues=json.dumps(materials.tissues))


def _read_materials(group: h5py.Group) -> LayerMaterials | MeshMaterials:
    items, records = get(group), dict[str, Any]()
    for name in group.keys() & _MATERIALS.keys():
        records[name] = record_of(_MATERIALS[name], get(group[name]))
    if "tags" in items:
        tags, dropped = map(np.array, json.loads(items["tags"]))
        return record_of(
            MeshMaterials, items, tags=tags, dropped_tags=dropped, **records
        )
    if "tissues" in items:
        own, present, compact = json.loads(items["tissues"])
        own = tuple(ExtraTissue(*tissue) for tissue in own)
        records["tissues"] = TissueList(own, present, compact)
    return record_of(LayerMaterials, items, **records)


def write_head(group: h5py.Group, head: Head) -> None:
    put(group, settings=json.dumps(head.settings), coverage=json.dumps(head.coverage))
    if head.sizes is not None:
        put(group, layers=json.dumps(items_of(head.sizes)))
    put_record(group, "head", head)
    put_record(group, "source_surface", head.source_bounds)
    if head.voxels is not None:
        put_record(group, "voxels", head.voxels)
    if head.materials is not None:
        put(group, given=json.dumps(head.given))
        _write_materials(group.create_group("materials"), head.materials)
    repairs = group.create_group("repairs")
    for i, repair in enumerate(head.repairs):
        put_record(repairs, str(i), repair)


def read_head(group: h5py.Group) -> Head:
    surface, sizes = record_of(Surface, get(group["source_surface"])), None
    if "layers" in group.attrs:
        sizes = record_of(LayerSizes, json.loads(group.attrs["layers"]))
    materials = _read_materials(group["materials"]) if "materials" in group else None
    voxels = record_of(Voxels, get(group["voxels"])) if "voxels" in group else None
    if voxels and isinstance(materials, LayerMaterials) and materials.tissues:
        voxels = voxels._replace(extra=materials.tissues.extra)
    head = record_of(
        Head,
        get(group["head"]),
        given_surface=surface,
        voxels=voxels,
        materials=materials,
        given=json.loads(group.attrs.get("given", "{}")),
        settings=json.loads(group.attrs["settings"]),
        repairs=[record_of(Repair, get(each)) for each in numbered(group["repairs"])],
        coverage=json.loads(group.attrs["coverage"]),
        sizes=sizes,
    )
    check_head(head)
    return head
