"""What each MEG channel reads: its coil, less any weighted reference coils."""

from importlib.resources import files
from typing import NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel
from mne.io.constants import FIFF
from mne.surface import complete_surface_info

from ..._base.messages import join_names, warn
from ..._core.mesh.icosphere import icosphere

_ACCURATE = 2  # the grade of definition that MNE's forward solutions use


class Coil(NamedTuple):
    """A MEG sensor: MNE's type, and the 4 x 4 matrix from its frame to the head's."""

    kind: int
    to_head: np.ndarray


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
    known = np.take(info["ch_names"], mne.pick_types(info, ref_meg=True, exclude=[]))
    present = table is not None and set(table["col_names"]) <= set(known)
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


def coil_definitions() -> dict[int, np.ndarray]:
    """Read each coil type's points, a row of weight, position and normal for each."""
    text = (files("mne") / "data" / "coil_def.dat").read_text("latin-1")
    lines = (line.split() for line in text.splitlines())
    rows = (words for words in lines if words and not words[0].startswith("#"))
    definitions = {}
    for _, kind, accuracy, n_points, *_ in rows:
        points = np.array([next(rows) for _ in range(int(n_points))], float)
        points[:, 4:] /= np.linalg.norm(points[:, 4:], axis=1, keepdims=True)
        if int(accuracy) == _ACCURATE:
            definitions[int(kind)] = points
    return definitions


def integration_points(
    coils: list[Coil], to_mri: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each coil's points in the MRI frame, and its weighted normals there."""
    definitions = coil_definitions()
    positions, moments = [], []
    for kind, to_head in coils:
        points, matrix = definitions[kind], to_mri @ to_head
        positions.append(mne.transforms.apply_trans(matrix, points[:, 1:4]))
        moments.append(points[:, :1] * points[:, 4:] @ matrix[:3, :3].T)
    return positions, moments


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
