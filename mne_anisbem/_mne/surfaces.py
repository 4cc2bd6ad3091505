"""BEM surfaces."""

from collections.abc import Mapping, Sequence
from typing import Any

from mne.io.constants import FIFF

from .._geometry.mesh import Surface


def read_layers(surfs: Any) -> list[tuple[Surface, Any, bool]]:
    """Give each of MNE's surface dicts as (surface, conductivity, is outer skull)."""
    if isinstance(surfs, Mapping) and "surfs" in surfs:
        surfs = surfs["surfs"]
    if (
        not isinstance(surfs, Sequence)
        or not len(surfs)
        or not all(isinstance(s, Mapping) and {"rr", "tris"} <= set(s) for s in surfs)
    ):
        raise TypeError(
            "surfs must be a list of dicts with 'rr', 'tris' and 'sigma', such as "
            "mne.make_bem_model returns."
        )
    for i, surf in enumerate(surfs):
        if surf.get("coord_frame", FIFF.FIFFV_COORD_MRI) != FIFF.FIFFV_COORD_MRI:
            raise ValueError(
                f"surfs[{i}] is not in the MRI frame. Move it there with "
                "mne.transform_surface_to."
            )
    return [
        (
            Surface(f"surface {i}", surf["rr"], surf["tris"]),
            surf.get("sigma"),
            surf.get("id") == FIFF.FIFFV_BEM_SURF_ID_SKULL,
        )
        for i, surf in enumerate(surfs)
    ]
