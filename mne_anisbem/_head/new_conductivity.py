"""The same head with other conductivities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.messages import join_names
from .conductivity_checks import as_tensors, listed
from .head import Head
from .layer_tensors import with_layer_values
from .layer_values import LayerValues
from .materials import LayerMaterials, MeshMaterials
from .mesh_tensors import infer_compartments, mesh_tensors
from .meshes.tags import is_simnibs, tag_conductivities

_ANEW = (
    "Which tetrahedra have zero conductivity, and so are air, is part of the geometry. "
    "To change that, build the model anew."
)


def with_conductivity(head: Head, conductivity: Any) -> Head:
    """Apply what the head's constructor takes as ``conductivity``."""
    if conductivity is None:
        raise TypeError("conductivity must give some values, got None.")
    if isinstance(head.materials, LayerMaterials):
        return _of_layers(head, head.materials, conductivity)
    if isinstance(head.materials, MeshMaterials):
        by_tag = isinstance(conductivity, str | Mapping)
        return (_by_tag if by_tag else _by_tet)(head, head.materials, conductivity)
    if "source_domains" in head.settings:
        return _of_domains(head, conductivity)
    raise ValueError(
        "This model was stored by an earlier release, which kept its tensors but not "
        "the materials that they were made from. Build it again; with_conductivity "
        "then works, after storing too."
    )


def _of_layers(head: Head, materials: LayerMaterials, conductivity: Any) -> Head:
    layers = head.settings["conductivity"]
    values = LayerValues(as_tensors(layers, len(layers), "layer"), head.given)
    values = values.changed(conductivity, materials.skull.tolist(), materials.tissues)
    if materials.tissues is not None or "ico" in head.settings:  # a person's head
        values.check_units(materials.tissues)
    return with_layer_values(head, values)


def _of_domains(head: Head, conductivity: Any) -> Head:
    n = len(head.region_sigma)
    if isinstance(conductivity, Mapping):
        _require_known(conductivity, list(range(n)), "domains")
        conductivity = [conductivity.get(d, s) for d, s in enumerate(head.region_sigma)]
    return head.with_tensors(region_sigma=as_tensors(conductivity, n, "domain"))


def _require_known(given: Mapping[Any, Any], known: list[int], what: str) -> None:
    if unknown := [key for key in given if key not in known]:
        raise ValueError(
            f"conductivity has the keys {join_names(list(map(repr, unknown)))}, but "
            f"the model's {what} are {join_names(known)}."
        )


def _by_tet(head: Head, materials: MeshMaterials, conductivity: Any) -> Head:
    sigma = as_tensors(conductivity, len(materials.kept), "tetrahedron", zero=True)
    if ((sigma[:, 0, 0] > 0) != materials.conducts).any():
        raise ValueError(_ANEW)
    sigma, changes = sigma[materials.kept], dict[str, Any]()
    if not np.array_equal(materials.rotation, np.eye(3)):
        sigma = materials.rotation @ sigma @ materials.rotation.T
    if not len(materials.tags):
        own = infer_compartments(head.across, sigma)
        changes.update(tet_compartment=own, source_compartments=np.unique(own))
    return head.with_tensors(
        tet_sigma=mesh_tensors(head, sigma, np.ones(len(sigma), bool)),
        settings={k: v for k, v in head.settings.items() if k != "conductivity"},
        **changes,
    )


def _by_tag(head: Head, materials: MeshMaterials, conductivity: Any) -> Head:
    tags, dropped = materials.tags.tolist(), materials.dropped_tags.tolist()
    if not tags:
        raise ValueError(
            "This mesh was given without tags, so conductivity must have a value for "
            "each tetrahedron."
        )
    changed = np.ones(len(tags), bool)
    if not is_simnibs(conductivity):
        changed = np.array([tag in conductivity for tag in tags])
        if not changed.all():  # a whole table may serve other meshes too
            _require_known(conductivity, tags + dropped, "tags")
        if any(np.any(conductivity.get(tag, 0)) for tag in dropped):
            raise ValueError(_ANEW)
    by_tag = np.tile(np.eye(3), (len(tags), 1, 1))
    if changed.any():
        given = tag_conductivities(conductivity, None, materials.tags[changed])
        by_tag[changed] = materials.rotation @ given @ materials.rotation.T
    if not (by_tag[:, 0, 0] > 0).all():
        raise ValueError(_ANEW)
    settings = dict(head.settings)
    if "conductivity" in settings:
        pairs = zip(changed, listed(by_tag), settings["conductivity"], strict=True)
        settings["conductivity"] = [new if own else old for own, new, old in pairs]
    own = head.tet_compartment
    return head.with_tensors(
        tet_sigma=mesh_tensors(head, by_tag[own], changed[own]), settings=settings
    )
