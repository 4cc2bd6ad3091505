"""Giving a head of layers its tensors, from its materials and their conductivities."""

from typing import Any

import numpy as np

from .._base.messages import logger
from .._core.maths.algebra import is_isotropic
from .._images.labels.label_image import BLOOD, SCALP, SKULL, SPONGY, whole_codes
from .conductivity_checks import listed
from .head import Head
from .lattice_resolution import report_lattice_error
from .layer_values import ROLES, LayerValues
from .materials import CAVITY, Columns, LayerMaterials, ScalpLabels
from .skull_rules import skull_conductivities, skull_tensors
from .tissue_voxels import (
    blend_at_gauss_points,
    brain_tensors,
    describe_voxels,
    voxel_tensors,
)
from .user_tissue_limits import check_own_tissues

_AIR = 0.1  # of the skull's conductivity: small, but it has an inverse
_BLEND = 1.0  # voxels: the width over which the bones of the face are blended


def check_scalar_layers(
    layers: np.ndarray, skull: Any, *, has_tensors: bool, ratio: float
) -> None:
    """Refuse a tensor for a layer that gets its anisotropy in another way."""
    scalar = is_isotropic(layers)
    if has_tensors and not scalar[0]:
        raise ValueError("With tensors, the brain's conductivity must be a number.")
    if ratio != 1 and not scalar[skull].all():
        raise ValueError(
            "With skull_anisotropy, the skull's conductivity must be a number."
        )


def _across_and_along(head: Head, scalar: float) -> tuple[float, float]:
    ratio, constraint = (
        head.settings[f"skull_{k}"] for k in ("anisotropy", "constraint")
    )
    return skull_conductivities(scalar, ratio, constraint)


def _uniform_skull(
    head: Head, materials: LayerMaterials, layers: np.ndarray, sigma: np.ndarray
) -> None:
    """Write the tensors of anisotropic layers of bone.

    An element takes the direction at its centre throughout. Directions that turn within
    a flat element let tangential conduction leak across the skull.
    """
    bone = head.tet_compartment[np.isin(head.tet_compartment, materials.skull)]
    for i in materials.skull:
        radial, tangential = _across_and_along(head, layers[i, 0, 0])
        logger.info(
            f"The skull conducts {radial:.3g} S/m radially and {tangential:.3g} S/m "
            "tangentially"
        )
        tensors = skull_tensors(materials.normals[bone == i], radial, tangential)
        sigma[head.tet_compartment == i] = tensors[:, None]


def _labelled_skull(
    head: Head, columns: Columns, normals: np.ndarray, scalars: np.ndarray
) -> np.ndarray:
    """Return tensors that conduct as columns do: in series across, parallel along."""
    assert head.voxels is not None
    thickness, codes, lengths, openness = columns
    is_bone = np.isin(whole_codes(head.voxels.extra)[codes], [0, SKULL, SPONGY])
    kinds = np.where(codes == 0, _AIR * scalars[SKULL], scalars[codes])
    across, along = np.transpose(
        [
            _across_and_along(head, value) if bone else (value, value)
            for value, bone in zip(kinds, is_bone, strict=True)
        ]
    )
    soft = np.maximum(thickness[:, None] - lengths.sum(2), 0)
    resistance = lengths @ (1 / across) + soft / scalars[SCALP]
    radial = (thickness[:, None] / resistance).mean(1)
    tangential = (lengths @ along).mean(1) / thickness + scalars[SCALP] * openness
    return skull_tensors(normals, radial[:, None, None], tangential[:, None, None])


def _labelled_scalp(
    scalp: ScalpLabels, corners: np.ndarray, scalars: np.ndarray
) -> np.ndarray:
    """Return the laminate of soft tissue, bone and air at Gauss points."""
    table = np.zeros(CAVITY + 1, np.float32)
    table[: len(scalars)], table[CAVITY] = scalars, _AIR * scalars[SKULL]
    blended = blend_at_gauss_points(table[scalp.codes], scalp.affine, corners, _BLEND)
    blended[blended[..., 0, 0] == 0] = scalars[SCALP] * np.eye(3)
    return blended


def _with_tissues(
    head: Head, materials: LayerMaterials, values: LayerValues, sigma: np.ndarray
) -> dict[str, Any]:
    """Write the tensors that follow labels, and return the head's other changes."""
    voxels, tissues, layer = head.voxels, materials.tissues, head.tet_compartment
    assert voxels is not None and tissues is not None
    by_name = tissues.completed(values.given)
    scalars = np.array([0.0, *by_name.values()])
    check_own_tissues(head, materials, scalars)
    others = ["blood", *(tissue.name for tissue in tissues.extra)]
    names = ["white", "gray", "csf", *(t for t in others if t in tissues.present)]
    settings: dict[str, Any] = dict(tissues={name: by_name[name] for name in names})
    inside = [
        name for name in names if (voxels.tissue == voxels.names.index(name)).any()
    ]
    before = head.settings.get("tissues", {})
    if all(before.get(name) == by_name[name] for name in inside):
        sigma[layer == 0] = head.tet_sigma[layer == 0]
    else:
        tensors = voxel_tensors(voxels, materials.fine, materials.fibres, scalars)
        voxels, corners = voxels._replace(sigma=tensors), head.rr[head.tets[layer == 0]]
        sigma[layer == 0] = brain_tensors(
            voxels, corners, head.settings["spacing"] / 1e3
        )
    if materials.columns is not None:
        tensors = _labelled_skull(head, materials.columns, materials.normals, scalars)
        sigma[layer == 1] = tensors[:, None]
    if materials.scalp is not None:
        if "blood" not in values.given:  # outside the skull, it is one of the scalp's
            scalars[BLOOD] = scalars[SCALP]
        corners = head.rr[head.tets[layer == 2]]
        sigma[layer == 2] = _labelled_scalp(materials.scalp, corners, scalars)
    outer = list(ROLES[1:]) if len(materials.skull) else []
    if "openings" in head.settings:  # a whole head
        settings["spongy_bone"] = by_name["spongy_bone"]
        outer += ["spongy_bone"] * ("spongy_bone" in tissues.present)
    values.log({name: by_name[name] for name in names + outer})
    logger.info(f"Tissues: {describe_voxels(voxels, by_name)}")
    return dict(voxels=voxels, settings=head.settings | settings)


def with_layer_values(head: Head, values: LayerValues) -> Head:
    """Return a head of layers with these conductivities."""
    materials, layers, layer = head.materials, values.layers, head.tet_compartment
    assert isinstance(materials, LayerMaterials)
    ratio, fibres = head.settings["skull_anisotropy"], materials.fibres
    check_scalar_layers(
        layers, materials.skull, has_tensors=fibres is not None, ratio=ratio
    )
    if (materials.columns or materials.scalp) and not is_isotropic(layers).all():
        raise ValueError("With labels, the skull's and scalp's values must be numbers.")
    n_points = 1 if fibres is None and head.voxels is None else 4
    # Holes are the compartment after the layers, and conduct like the last.
    sigma = np.r_[layers, layers[-1:]][layer, None].repeat(n_points, axis=1)
    if ratio != 1 and materials.columns is None:
        _uniform_skull(head, materials, layers, sigma)
    changes: dict[str, Any] = dict(settings=head.settings)
    if head.voxels is not None:
        changes = _with_tissues(head, materials, values, sigma)
    elif fibres is not None:
        sigma[fibres.where] = fibres.sigma(layers[0, 0, 0])
    if head.voxels is None and len(layers) == 3 and is_isotropic(layers).all():
        values.log(dict(zip(ROLES, layers[:, 0, 0].tolist(), strict=True)))
    changes["settings"] = changes["settings"] | dict(conductivity=listed(layers))
    head = head.with_tensors(
        tet_sigma=sigma,
        region_sigma=layers[head.region_compartment],
        given=values.given,
        **changes,
    )
    report_lattice_error(head)
    return head
