"""Electrodes on the scalp: a column for each row that reads any."""

import numpy as np

from .._core.fem.quadratic_elements import shape_values
from .._core.mesh.measures import label_rows
from .._core.mesh.search import TriangleSearch
from .._fields.division import Discretisation
from .._formats.mne_dicts.channels import Channels
from .sensor_kind import Sensors, Setup


class ScalpElectrodes(Sensors):
    """Currents into the points of the skin that are nearest to the electrodes."""

    name = "EEG channels"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        electrodes = self.channels.electrodes.of_kind(implanted=False)
        rows = np.flatnonzero(electrodes.weights.any(0))
        self.points = self.channels.to_mri(electrodes.points)
        self.weights = electrodes.weights[:, rows]
        self.rows, self.n_columns = self.channels.n_meg + rows, len(rows)

    @staticmethod
    def are_in(channels: Channels) -> bool:
        """Say whether any row reads the scalp."""
        return len(channels.electrodes.of_kind(implanted=False).points) > 0

    def add_loads(self, loads: np.ndarray, tets: np.ndarray, inner: bool) -> None:
        """Send each row's currents into the skin."""
        if inner:
            return
        unknowns, values = _on_skin(self.system, self.points)
        for own, shares, currents in zip(unknowns, values, self.weights, strict=True):
            loads[own[own >= 0]] += np.outer(shares[own >= 0], currents)

    def add_to_rows(self, columns: np.ndarray, rows: np.ndarray) -> None:
        """Add each column to its row."""
        rows[:, :, self.rows] += columns


def _on_skin(
    system: Discretisation, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the unknowns, and their functions' values, at the closest skin points."""
    head, elements = system.head, system.elements
    foot = TriangleSearch(head.rr, head.skin).closest(points)
    tris = head.skin[foot.triangle]
    unknowns, values = np.full((len(points), 10), -1), np.zeros((len(points), 10))
    unknowns[:, :3], values[:, :3] = elements.vertex_unknowns[tris], foot.weights

    faces, tet = head.tet_borders(np.where(system.tet_domain < 0, 0, -1))
    keys = label_rows(np.r_[tris, faces])
    behind = np.full(len(keys), -1)
    behind[keys[len(tris) :]] = tet
    behind = behind[keys[: len(tris)]]
    on_fem = behind >= 0  # there the edge functions take their share too
    same = tris[on_fem, :, None] == head.tets[behind[on_fem], None, :]
    values[on_fem] = shape_values(np.einsum("pk,pkj->pj", foot.weights[on_fem], same))
    own = system.tet_unknowns[behind[on_fem]]
    unknowns[on_fem, : own.shape[1]] = own
    return unknowns, values
