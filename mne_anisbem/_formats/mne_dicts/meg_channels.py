"""What each MEG channel reads: its coil, less any weighted reference coils."""

from typing import NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.surface import complete_surface_info

from ..._base.messages import join_names, warn
from ..._core.mesh.icosphere import icosphere


class Coil(NamedTuple):
    """A MEG sensor: MNE's type, and the 4 x 4 matrix from its frame to the head's."""

    kind: int
    to_head: np.ndarray


def _names(info: mne.Info, **kinds: bool) -> list[str]:
    return [info["ch_names"][k] for k in mne.pick_types(info, **kinds, exclude=[])]


def compensation(info: mne.Info, ignore_ref: bool) -> dict[str, dict[str, float]]:
    """Return, for each compensated channel, the weight of each reference in it."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=[])
    grades = {
        info["ch_names"][k]: int(info["chs"][k]["coil_type"]) >> 16 for k in picks
    }
    if not (grade := max(grades.values(), default=0)):
        return {}
    if others := [name for name in grades if grades[name] != grade]:
        raise ValueError(
            f"These channels do not have the compensation grade {grade} of the others: "
            f"{join_names(others)}. Apply one grade to the whole recording."
        )
    table = next((c["data"] for c in info["comps"] if c["kind"] == grade), None)
    present = table is not None and set(table["col_names"]) <= set(
        _names(info, ref_meg=True)
    )
    if ignore_ref or table is None or not present:
        cause, cure = "ignore_ref=True", "Pass ignore_ref=False"
        if not present:
            cause = "their reference channels or weights are missing"
            cure = "Use the Info from before the references were dropped"
        warn(
            f"{join_names(list(grades), 5)} are compensated at grade {grade}, but "
            f"their rows are not, because {cause}. {cure}, or undo the compensation of "
            "the data with apply_gradient_compensation(0)."
        )
        return {}
    return {
        name: dict(zip(table["col_names"], weights, strict=True))
        for name, weights in zip(table["row_names"], table["data"], strict=True)
        if name in grades
    }


def read_coils(
    info: mne.Info, rows: list[str], terms: dict[str, dict[str, float]]
) -> tuple[list[Coil], np.ndarray | None]:
    """Return the sensors, and any matrix from their readings to the rows."""
    references = list(next(iter(terms.values()), {}))
    coils = []
    for name in rows + references:
        channel, to_device = info["chs"][info["ch_names"].index(name)], np.eye(4)
        to_device[:3] = channel["loc"].reshape(4, 3)[[1, 2, 3, 0]].T
        to_head = info["dev_head_t"]["trans"] @ to_device
        coils.append(Coil(int(channel["coil_type"]) & 0xFFFF, to_head))
    if not references:
        return coils, None
    weights = [[terms.get(row, {}).get(r, 0.0) for r in references] for row in rows]
    return coils, np.c_[np.eye(len(rows)), -np.array(weights)]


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
