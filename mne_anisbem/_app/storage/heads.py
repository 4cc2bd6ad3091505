"""A head in an HDF5 group."""

import json
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from ..._core.mesh.measures import Surface
from ..._core.mesh.surface_repair import Repair
from ..._formats.freesurfer import ModelFrame
from ..._head.head import Head
from ..._head.layers.options import LayerOptions, Layers
from ..._head.materials import (
    Columns,
    Fibres,
    FineLabels,
    LayerMaterials,
    MeshMaterials,
    ScalpLabels,
)
from ..._head.memory_estimates import LayerSizes
from ..._head.values import Fitted, Values, as_tensors, fitted_among
from ..._head.voxel_grid import Voxels
from ..._images.labels.conductivities import TissueList
from ..._images.labels.label_image import ExtraTissue
from .checks import check_head
from .groups import attributes, get, numbered, put, put_record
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
    items = get(group)
    records: dict[str, Any] = {}
    for name in group.keys() & _MATERIALS.keys():
        records[name] = record_of(_MATERIALS[name], get(group[name]))
    if "tags" in items:
        tags, dropped = map(np.array, json.loads(items["tags"]))
        return record_of(
            MeshMaterials, items, tags=tags, dropped_tags=dropped, **records
        )
    if "tissues" in items:
        extra, present, compact = json.loads(items["tissues"])
        extra = tuple(ExtraTissue(*tissue) for tissue in extra)
        records["tissues"] = TissueList(extra, present, compact)
    return record_of(LayerMaterials, items, **records)


def write_head(group: h5py.Group, head: Head) -> None:
    """Store a head."""
    put(group, settings=json.dumps(head.settings), coverage=json.dumps(head.coverage))
    if head.sizes is not None:
        put(group, layers=json.dumps(items_of(head.sizes)))
    put_record(group, "head", head)
    put_record(group, "source_surface", head.source_bounds)
    if head.voxels is not None:
        put_record(group, "voxels", head.voxels)
    if head.materials is not None:
        put(group, given=json.dumps(head.values.given if head.values else {}))
        if fitted := fitted_among(head.values.given if head.values else {}):
            fits = {k: [v, v.interval, v.determined] for k, v in fitted.items()}
            put(group, fitted=json.dumps(fits))
        _write_materials(group.create_group("materials"), head.materials)
    repairs = group.create_group("repairs")
    for i, repair in enumerate(head.repairs):
        put_record(repairs, str(i), repair)


def _described(stored: dict[str, Any], given: dict[str, float], layered: bool) -> Any:
    """Restore the fields of a head that every format stores as its settings."""
    subject = stored.get("subject"), stored.get("subjects_dir")
    found: dict[str, Any] = dict(
        settings=stored,
        frame=ModelFrame(*subject, stored.get("coord_frame", "mri")),
        meg_only=stored.get("meg_only", False),
    )
    if image := stored.get("tensors"):
        found["tensor_kind"] = "diffusion" if "diffusion" in image else "conductivity"
    if listed := stored.get("conductivity"):
        sigma = as_tensors(listed, len(listed), "compartment")
        found["values"] = Values(sigma, given, stored.get("tissues", {}))
    if layered:
        origin = "bem" if "ico" in stored else "surfaces"
        origin = "segmentation" if "openings" in stored else origin
        names = [field.name for field in fields(LayerOptions) if field.name in stored]
        found["layers"] = Layers(
            stored.get("surfaces", origin),
            stored.get("skull_layers", [1] if len(stored["conductivity"]) == 3 else []),
            LayerOptions(**{name: stored[name] for name in names}),
            stored.get("segmentation", {}),
        )
    return found


def read_head(group: h5py.Group) -> Head:
    """Undo :func:`write_head`."""
    items = attributes(group)
    surface = record_of(Surface, get(group["source_surface"]))
    sizes = None
    if "layers" in items:
        sizes = record_of(LayerSizes, json.loads(items["layers"]))
    materials = _read_materials(group["materials"]) if "materials" in group else None
    voxels = record_of(Voxels, get(group["voxels"])) if "voxels" in group else None
    if voxels and isinstance(materials, LayerMaterials) and materials.tissues:
        voxels = voxels._replace(extra=materials.tissues.extra)
    given = json.loads(items.get("given", "{}"))
    for name, fit in json.loads(items.get("fitted", "{}")).items():
        given[name] = Fitted.of(*fit)
    head = record_of(
        Head,
        get(group["head"]),
        given_surface=surface,
        voxels=voxels,
        materials=materials,
        repairs=[record_of(Repair, get(each)) for each in numbered(group["repairs"])],
        coverage=json.loads(items["coverage"]),
        sizes=sizes,
        **_described(json.loads(items["settings"]), given, sizes is not None),
    )
    check_head(head)
    return head
