"""The conductivities that the user's own tissues may have, by where they lie.

A thin layer of metal or of an insulator is blended into finite elements, or stepped
through voxels, and either is right only for a moderate contrast. In the skull it is
measured across the layer, which allows more.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._core.mesh.measures import signed_volumes
from .._images.labels.label_image import LabelImage, user_codes
from .head import Head
from .materials import LayerMaterials

# In S/m. doc/own_tissues.rst has the error of a closed shell within these.
_LEAST = {"within the inner skull": 0.02, "in the skull": 1e-3, "in the scalp": 0.02}
_MOST = 3.0
_LIKE_BONE = 0.05  # spongy bone has up to about 0.04
_SOME = 0.2  # of a tissue's volume, for a place to count


def marked_as_bone(labels: LabelImage, values: Mapping[str, float]) -> LabelImage:
    """Mark the user's tissues that resist like bone, and so belong to the skull."""
    marked = (
        t._replace(like_bone=None if t.part_of else values[t.name] < _LIKE_BONE)
        for t in labels.extra
    )
    return replace(labels, extra=tuple(marked))


def _volumes(head: Head, materials: LayerMaterials, code: int) -> np.ndarray:
    """Return how much of a tissue lies in each of the three places."""
    voxels, columns, scalp = head.voxels, materials.columns, materials.scalp
    volumes = np.zeros(3)
    assert voxels is not None
    count = float(np.count_nonzero(voxels.tissue == code))
    if (fine := materials.fine) is not None:  # a thin sheet may win no voxel
        at = np.argwhere(fine.codes == code) // fine.group * fine.split
        count -= np.sum(voxels.tissue[fine.mixed] == code)
        count += fine.mixed[*at.T].sum() * np.prod(fine.split / fine.group)
    volumes[0] = abs(np.linalg.det(voxels.affine)) * count
    if columns is not None:
        lengths = columns.lengths[..., columns.codes == code].sum(2).mean(1)
        tets = head.tets[head.tet_compartment == 1]
        volumes[1] = signed_volumes(head.rr, tets) @ (lengths / columns.thickness)
    if scalp is not None:
        volumes[2] = abs(np.linalg.det(scalp.affine)) * np.sum(scalp.codes == code)
    return volumes


def check_user_tissues(
    head: Head, materials: LayerMaterials, scalars: np.ndarray
) -> None:
    """Refuse a metal or an insulator that the elements could not follow."""
    assert head.voxels is not None
    extra = head.voxels.extra
    for code, tissue in zip(user_codes(extra), extra, strict=False):
        volumes = _volumes(head, materials, code)
        value = scalars[code]
        if not volumes.any():
            continue
        if tissue.like_bone not in (None, value < _LIKE_BONE):
            raise ValueError(
                f"Below {_LIKE_BONE:g} S/m the tissue {tissue.name!r} is a part of the "
                "skull where it borders on bone, and above that it is not. To cross "
                "that limit, build the model anew."
            )
        for (where, least), volume in zip(_LEAST.items(), volumes, strict=True):
            if volume > _SOME * volumes.sum() and not least <= value <= _MOST:
                raise ValueError(
                    f"The tissue {tissue.name!r} lies {where}, where the limit on its "
                    f"conductivity is {least:g} to {_MOST:g} S/m, but it has "
                    f"{value:g}. A greater contrast would give a wrong gain. Check "
                    "that the value is in S/m. For a metal or an insulator, use the "
                    "nearest limit, or a mesh that follows its shape, with "
                    "AnisoBEMModel.from_gmsh."
                )
