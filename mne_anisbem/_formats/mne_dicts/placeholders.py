"""A conductor model that costs MNE nothing to solve."""

import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.surface import complete_surface_info

from ..._core.mesh.icosphere import icosphere


def free_space(size: float) -> ConductorModel:
    """Make a head with no volume currents, which rejects no source and no sensor."""
    rr, tris = icosphere(1)
    surfs = [
        complete_surface_info(
            dict(rr=points, tris=tris, id=kind, coord_frame=FIFF.FIFFV_COORD_MRI),
        )
        for kind, points in (
            (FIFF.FIFFV_BEM_SURF_ID_HEAD, size * (rr + 10)),
            (FIFF.FIFFV_BEM_SURF_ID_SKULL, size * (rr - 10)),
            (FIFF.FIFFV_BEM_SURF_ID_BRAIN, size * rr),
        )
    ]
    return ConductorModel(
        is_sphere=False,
        solver="mne",
        bem_method=FIFF.FIFFV_BEM_APPROX_LINEAR,
        surfs=surfs,
        source_mult=np.zeros(3),
        field_mult=np.zeros(3),
        solution=np.zeros((3 * len(rr),) * 2),
    )
