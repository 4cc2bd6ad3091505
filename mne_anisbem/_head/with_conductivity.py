"""Giving a head conductivities: checking them, applying them, and saying so."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.messages import join_names, logger
from .._core.maths.algebra import is_isotropic
from .head import Head
from .lattice_resolution import report_lattice_error
from .layers.options import LayerOptions
from .materials import LayerMaterials, MeshMaterials
from .meshes.tags import is_simnibs, tag_conductivities
from .meshes.tensors import infer_compartments, mesh_tensors
from .tensors import tensors
from .tissue_voxels import describe_voxels
from .user_tissue_limits import check_user_tissues
from .values import ROLES, Values, as_tensors, fitted_among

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
    if head.layers is None and not len(head.tets):  # interfaces alone
        return _of_domains(head, conductivity)
    raise ValueError(
        "This model was stored by an earlier release, which kept its tensors but not "
        "the materials that they were made from. Build it again; with_conductivity "
        "then works, after storing too."
    )


def _of_layers(head: Head, materials: LayerMaterials, conductivity: Any) -> Head:
    assert head.layers and head.values
    values = head.values.changed(conductivity, head.layers.skull, materials.tissues)
    if materials.tissues is not None or head.layers.origin != "surfaces":  # a person's
        values.check_units(materials.tissues)
    check_scalar_layers(
        values, head.layers.skull, head.layers.options, materials.fibres
    )
    return with_values(head, values)


def check_scalar_layers(
    values: Values, skull: list[int], options: LayerOptions, fibres: object
) -> None:
    """Refuse a tensor for a layer that gets its anisotropy in another way."""
    is_scalar = is_isotropic(values.compartments)
    if fibres is not None and not is_scalar[0]:
        raise ValueError("With tensors, the brain's conductivity must be a number.")
    if options.skull_anisotropy != 1 and not is_scalar[skull].all():
        raise ValueError(
            "With skull_anisotropy, the skull's conductivity must be a number."
        )


def with_values(head: Head, values: Values) -> Head:
    """Return a head of layers with these conductivities."""
    materials = head.materials
    assert isinstance(materials, LayerMaterials) and head.layers
    is_scalar = is_isotropic(values.compartments).all()
    if (materials.columns or materials.scalp) and not is_scalar:
        raise ValueError("With labels, the skull's and scalp's values must be numbers.")
    record: dict[str, Any] = {}
    if materials.tissues is not None:
        check_user_tissues(head, materials, materials.scalars(values))
        record["tissues"] = values.tissues
        if head.layers.options.openings:
            by_name = materials.tissues.completed(values.given)
            record["spongy_bone"] = by_name["spongy_bone"]
    head = head.with_tensors(
        **tensors(head, values)._asdict(),
        values=values,
        settings=head.settings | record | dict(conductivity=values.listed()),
    )
    _log_values(head, materials, values)
    report_lattice_error(head)
    return head


def _log_values(head: Head, materials: LayerMaterials, values: Values) -> None:
    assert head.layers
    options, sigma = head.layers.options, values.compartments
    if options.skull_anisotropy != 1 and materials.columns is None:
        for i in head.layers.skull:
            radial, tangential = options.across_and_along(sigma[i, 0, 0])
            logger.info(
                f"The skull conducts {radial:.3g} S/m radially and {tangential:.3g} "
                "S/m tangentially"
            )
    if materials.tissues and head.voxels:
        by_name = materials.tissues.completed(values.given)
        outer = list(ROLES[1:]) if head.layers.skull else []
        if options.openings and "spongy_bone" in materials.tissues.present:
            outer.append("spongy_bone")
        values.log(values.tissues | {name: by_name[name] for name in outer})
        logger.info(f"Tissues: {describe_voxels(head.voxels, by_name)}")
    elif len(sigma) == 3 and is_isotropic(sigma).all():
        values.log(dict(zip(ROLES, sigma[:, 0, 0].tolist(), strict=True)))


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
    sigma = sigma[materials.kept]
    changes: dict[str, Any] = {}
    if not np.array_equal(materials.rotation, np.eye(3)):
        sigma = materials.rotation @ sigma @ materials.rotation.T
    if not len(materials.tags):
        found = infer_compartments(head.across, sigma)
        changes.update(tet_compartment=found, source_compartments=np.unique(found))
    return head.with_tensors(
        tet_sigma=mesh_tensors(head, sigma, np.ones(len(sigma), bool)),
        values=None,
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
    compartment = head.tet_compartment
    sigma = mesh_tensors(head, by_tag[compartment], changed[compartment])
    if head.values is None:  # the other tags have a value for each tetrahedron
        return head.with_tensors(tet_sigma=sigma)
    by_tag[~changed] = head.values.compartments[~changed]
    values = Values(by_tag, {}, {})
    if isinstance(conductivity, Mapping):
        fitted = head.values.given.copy()
        for tag in conductivity:
            fitted.pop(str(tag), None)
        values = values._replace(given=fitted | fitted_among(conductivity))
    settings = head.settings | dict(conductivity=values.listed())
    return head.with_tensors(tet_sigma=sigma, values=values, settings=settings)
