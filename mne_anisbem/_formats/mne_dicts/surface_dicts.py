"""BEM surfaces."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from mne.io.constants import FIFF

from ..._core.mesh.measures import Surface

_UNDER_THE_SCALP = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_CSF,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
)


class Layer(NamedTuple):
    """A surface, the conductivity within it, and what its id says that it is."""

    surface: Surface
    sigma: Any
    is_outer_skull: bool
    is_under_scalp: bool


def read_layers(surfs: Any) -> list[Layer]:
    """Read MNE's surface dicts."""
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
        Layer(
            Surface(f"surface {i}", surf["rr"], surf["tris"]),
            surf.get("sigma"),
            surf.get("id") == FIFF.FIFFV_BEM_SURF_ID_SKULL,
            surf.get("id") in _UNDER_THE_SCALP and not surf.get("homogeneous"),
        )
        for i, surf in enumerate(surfs)
    ]


def surface_dicts(
    surfaces: Sequence[tuple[np.ndarray, np.ndarray]], conductivity: Sequence[float]
) -> list[dict[str, Any]]:
    """Turn nested surfaces, from the inside out, into MNE's, from the outside in."""
    shells = [
        FIFF.FIFFV_BEM_SURF_ID_HEAD,
        FIFF.FIFFV_BEM_SURF_ID_SKULL,
        FIFF.FIFFV_BEM_SURF_ID_CSF,
    ] + [FIFF.FIFFV_BEM_SURF_ID_UNKNOWN] * len(surfaces)
    ids = [*shells[: len(surfaces) - 1], FIFF.FIFFV_BEM_SURF_ID_BRAIN]
    return [
        dict(
            rr=rr,
            tris=tris.copy(),
            ntri=len(tris),
            use_tris=tris.copy(),
            np=len(rr),
            id=id_,
            coord_frame=FIFF.FIFFV_COORD_MRI,
            sigma=float(sigma),
        )
        for (rr, tris), sigma, id_ in zip(
            surfaces[::-1], conductivity[::-1], ids, strict=True
        )
    ]
