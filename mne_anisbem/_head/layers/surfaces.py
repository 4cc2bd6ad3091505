"""The surfaces of a head of layers, taken back out of it."""

from typing import Any

import numpy as np

from ..._core.maths.algebra import mean_conductivity
from ..._core.mesh.icosphere import in_icosahedral_order
from ..._formats.mne_dicts.surface_dicts import surface_dicts
from ..head import Head


def layer_surfaces(head: Head) -> list[dict[str, Any]]:
    """Return them as MNE's dicts."""
    if head.layers is None or head.values is None:
        raise ValueError(
            "This head is not made of nested layers, so it has no surfaces."
        )
    skull, sigma = head.layers.skull, head.values.compartments
    if len(skull) > 1 and head.layers.options.skull_holes:
        raise ValueError(
            "Holes cut the surfaces within the skull. Build it without them."
        )
    surfaces = []
    for i in range(len(sigma)):
        # Holes are the compartment after the layers, within the last layer of bone.
        holes = [len(sigma)] if skull and i >= max(skull) else []
        outline = head.outline(np.array([*range(i + 1), *holes]))
        used, tris = np.unique(outline, return_inverse=True)
        surfaces.append((head.rr[used], in_icosahedral_order(tris.reshape(-1, 3))))
    return surface_dicts(surfaces, mean_conductivity(sigma).tolist())
