"""From nested surfaces to a head: its geometry, its materials, and last its tensors."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.messages import logger
from ..._base.threads import submit
from ..._core.maths.points import centres
from ..._core.maths.quadrature import TETRAHEDRON_4
from ..._core.mesh.measures import Surface, enclosed_volume, signed_volumes
from ..._core.mesh.meshing import fill_layers, lattice_frame
from ..._core.mesh.surface_repair import Repair, repair_layers
from ..._images.labels.borders import with_built_in_roles
from ..._images.labels.conductivities import TissueList
from ..._images.labels.label_image import LabelImage, user_codes
from ..._images.tensors.placement import preload_landmarks
from ..conductivity_checks import check_units
from ..head import AIR, MESHED, Head
from ..lattice_resolution import check_skull_ratio, layer_step
from ..layer_tensors import check_scalar_layers, with_layer_values
from ..layer_values import LayerValues
from ..materials import LayerMaterials
from ..memory_estimates import LayerSizes
from ..subject_images import SubjectImages
from ..voxel_grid import fractions_inside
from .brain_fit import check_fit
from .interior_voxels import make_voxels, white_matter_fibres
from .label_repairs import report
from .labelled_bone import SkullElements, bone_columns, own_tissue_columns, scalp_labels
from .options import LayerOptions
from .skull_layer import in_hole, radial_directions


class Anatomy(NamedTuple):
    """Checked surfaces from the inside out, and the labels that lie among them."""

    surfaces: list[Surface]
    skull: list[int]  # the layers that are bone
    repairs: list[Repair]
    labels: LabelImage | None = None
    tissues: TissueList | None = None
    # If the skull and scalp follow the labels too: the layer that each voxel belongs
    # to, as a built-in tissue, and which openings are kept.
    roles: LabelImage | None = None
    openings: str | None = None


def layered_head(
    anatomy: Anatomy,
    values: LayerValues,
    images: SubjectImages,
    options: LayerOptions,
    **settings: Any,
) -> Head:
    """Build the head, and record what it was built with."""
    if not anatomy.skull and (options.skull_anisotropy != 1 or options.skull_holes):
        raise ValueError(
            "skull_anisotropy and skull_holes need a skull between two other layers. "
            "Give three conductivities or, in from_surfaces, name it in skull_layers."
        )
    has_tensors, ratio = images.tensors is not None, options.skull_anisotropy
    check_scalar_layers(
        values.layers, anatomy.skull, has_tensors=has_tensors, ratio=ratio
    )
    check_skull_ratio(ratio)
    check_units(anatomy.surfaces[-1].rr)
    if has_tensors:
        preload_landmarks(images.subject, images.subjects_dir)
    if anatomy.labels is not None:
        roles = anatomy.roles or with_built_in_roles(anatomy.labels)
        cut = check_fit(roles, anatomy.surfaces[0])
        anatomy = anatomy._replace(repairs=anatomy.repairs + cut)
    labelled = _labelled_layers(anatomy)
    head, anatomy = _meshed(anatomy, options, has_tensors, labelled)
    if anatomy.openings is not None:
        settings["openings"] = anatomy.openings
    head = replace(head, settings=settings | images.settings() | vars(options))
    head = _with_outer_materials(head, anatomy, options, labelled)
    return with_layer_values(_with_brain(head, anatomy, values, images), values)


def _labelled_layers(anatomy: Anatomy) -> list[bool]:
    """Say of each layer whether labels have a part in its conductivity."""
    surfaces, labels = anatomy.surfaces, anatomy.labels
    found = [anatomy.openings is not None] * len(surfaces)
    found[0] = labels is not None
    if labels is None or anatomy.openings or not user_codes(labels.extra):
        return found
    labels = labels.thinned()
    users = np.isin(labels.codes, user_codes(labels.extra))
    within = [
        np.sum(fractions_inside(labels.to_metres, users.shape, rr[tris])[users] > 0.5)
        for _, rr, tris in surfaces
    ]
    found[1:] = (np.diff(within) > 0).tolist()
    if any(found[1:]) and (len(surfaces) != 3 or anatomy.skull != [1]):
        raise ValueError(
            "A tissue of your own lies outside the innermost surface, which needs the "
            "three layers of brain, skull and scalp. Give it surfaces of its own, or "
            "use AnisoBEMModel.from_segmentation."
        )
    return found


def _meshed(
    anatomy: Anatomy, options: LayerOptions, has_tensors: bool, labelled: list[bool]
) -> tuple[Head, Anatomy]:
    """Repair and fill the surfaces. The head has no conductivity yet."""
    given, n = anatomy.surfaces, len(anatomy.surfaces)
    # Thin layers cost less as finite elements, and only those take a varying tensor.
    meshed = [own or 0 < i < n - 1 for i, own in enumerate(labelled)]
    meshed[0] |= has_tensors
    volume = 1e9 * enclosed_volume(*given[0][1:])
    step = options.layer_thickness or layer_step(volume, options.skull_anisotropy)
    sizes = LayerSizes.measure(given, meshed, options.spacing, step)
    sizes.require_memory()
    meshed = sizes.in_fem
    surfaces, repairs = repair_layers(given, options.on_defects)
    rr, tets, layer = fill_layers(surfaces, meshed, options.spacing / 1e3, step / 1e3)
    logger.info(f"Cut {sum(meshed)} of {n} layers into {len(tets):,} tetrahedra")
    bone = np.flatnonzero(np.isin(layer, anatomy.skull))
    for hole in options.skull_holes:  # they are a compartment of their own
        outer = surfaces[anatomy.skull[-1]]
        layer[bone[in_hole(outer, centres(rr, tets[bone]), hole)]] = n
    regions = np.flatnonzero(~np.array(meshed))
    tris, sides = _region_faces(surfaces, regions)
    head = Head(
        given_surface=given[0],
        repairs=anatomy.repairs + repairs,
        sizes=sizes,
        rr=rr,
        tets=tets,
        tet_compartment=layer,
        tris=tris,
        sides=sides,
        region_compartment=regions,
        source_compartments=np.array([0]),
        epsilon=options.epsilon,
        axes=lattice_frame(surfaces[0])[1],
    )
    return head, anatomy._replace(surfaces=surfaces)


def _with_outer_materials(
    head: Head, anatomy: Anatomy, options: LayerOptions, labelled: list[bool]
) -> Head:
    """Find the directions across the skull, and the labels of skull and scalp."""
    surfaces, labels, repairs = anatomy.surfaces, anatomy.labels, head.repairs
    materials = LayerMaterials(np.array(anatomy.skull, np.int64), np.zeros((0, 3)))
    if options.skull_anisotropy == 1 and not any(labelled[1:]):
        return replace(head, materials=materials)
    scalp = submit(
        lambda: (
            scalp_labels(labels, surfaces, anatomy.roles)
            if labels is not None and labelled[-1]
            else None
        )
    )
    bone = np.isin(head.tet_compartment, anatomy.skull)
    points, layer = centres(head.rr, head.tets[bone]), head.tet_compartment[bone]
    normals, columns = np.empty_like(points), None
    for i in anatomy.skull:
        inner, outer = surfaces[i - 1 : i + 1]
        normals[layer == i] = radial_directions(inner, outer, points[layer == i])
    volumes = signed_volumes(head.rr, head.tets[bone])
    skull = SkullElements(surfaces, points, normals, volumes)
    if labels and anatomy.roles and anatomy.openings:
        columns, findings = bone_columns(labels, anatomy.roles, skull, anatomy.openings)
        repairs = repairs + report(findings, options.on_defects)
    elif labels is not None and labelled[1]:
        columns = own_tissue_columns(labels, skull)
    materials = materials._replace(normals=normals, columns=columns, scalp=scalp())
    return replace(head, materials=materials, repairs=repairs)


def _with_brain(
    head: Head, anatomy: Anatomy, values: LayerValues, images: SubjectImages
) -> Head:
    """Lay out any tissues and fibres within the inner skull."""
    assert isinstance(head.materials, LayerMaterials)
    voxels, fine, fibres, coverage = None, None, None, dict[str, float]()
    if anatomy.labels is not None and anatomy.tissues is not None:
        voxels, fine = make_voxels(anatomy.labels, anatomy.surfaces[0])
        if images.tensors is not None:
            white = anatomy.tissues.completed(values.given)["white"]
            fibres, coverage = white_matter_fibres(voxels, fine, images, white)
    elif images.tensors is not None:
        brain = np.flatnonzero(head.tet_compartment == 0)
        rr, tets = head.rr, head.tets[brain]
        fibres = images.fibres(brain, TETRAHEDRON_4 @ rr[tets], values.layers[0, 0, 0])
        coverage = images.check(centres(rr, tets), signed_volumes(rr, tets))
    materials = head.materials._replace(
        fibres=fibres, tissues=anatomy.tissues, fine=fine
    )
    return replace(head, materials=materials, voxels=voxels, coverage=coverage)


def _region_faces(
    surfaces: list[Surface], regions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles that bound the layers that are not meshed, with sides."""
    number = np.full(len(surfaces) + 1, MESHED)
    number[regions], number[-1] = np.arange(len(regions)), AIR
    offsets = np.cumsum([0] + [len(surface.rr) for surface in surfaces])
    tris = np.concatenate([s.tris + offsets[i] for i, s in enumerate(surfaces)])
    counts = [len(surface.tris) for surface in surfaces]
    sides = np.repeat(np.c_[number[:-1], number[1:]], counts, axis=0)
    return tris[sides.max(1) >= 0], sides[sides.max(1) >= 0]
