"""What the MEG channels read from a dipole in free space.

MNE gives that field through its public functions, but too slowly for every Gauss
point of a head. So it is computed here from MNE's table of coil definitions, and
checked against MNE's own answer at a few points.
"""

from importlib.resources import files

import numpy as np

from .._base.messages import warn
from .._fields.division import Discretisation
from .._fields.loads import VectorPotential
from .._fields.magnetic_loads import CoilField, Coils
from .._formats.mne_dicts.channels import Channels

_NOT_IN_TABLE = OSError, KeyError, ValueError  # no table, or a coil that it lacks
_ACCURATE = 2  # the grade of definition that MNE's forward solutions use


def _definitions() -> dict[int, np.ndarray]:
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


def _integration_points(
    channels: Channels,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return each coil's points in the MRI frame, and its weighted normals there."""
    definitions, to_mri = _definitions(), np.linalg.inv(channels.mri_to_head)
    positions, moments = [], []
    for kind, to_head in channels.coils:
        points, matrix = definitions[kind], to_mri @ to_head
        positions.append(points[:, 1:4] @ matrix[:3, :3].T + matrix[:3, 3])
        moments.append(points[:, :1] * points[:, 4:] @ matrix[:3, :3].T)
    return positions, moments


def coil_load(system: Discretisation, channels: Channels) -> Coils:
    """Make the load of the MEG rows. It is checked at the outermost sources."""
    rr, mixing = system.head.source_surface.rr, channels.mixing
    probes = rr[np.r_[rr.argmin(0), rr.argmax(0)]]
    wanted = channels.free_field(probes)

    def from_table(rows: slice) -> VectorPotential:
        if mixing is None:
            return CoilField(positions[rows], moments[rows])
        used = np.flatnonzero(mixing[rows].any(0))
        field = CoilField([positions[k] for k in used], [moments[k] for k in used])
        weights = mixing[rows, used].T.astype(np.float32)
        return lambda points: np.tensordot(field(points), weights, 1)

    def from_mne(rows: slice) -> VectorPotential:
        return lambda points: channels.free_field(points)[:, :, rows]

    try:
        positions, moments = _integration_points(channels)
    except _NOT_IN_TABLE:
        positions = [channels.coil_centres()]
    else:
        error = np.linalg.norm(from_table(slice(None))(probes) - wanted, axis=(0, 1))
        if (error <= 2e-4 * np.linalg.norm(wanted, axis=(0, 1))).all():
            return Coils(system, channels.n_meg, from_table, np.concatenate(positions))
    coils = Coils(system, channels.n_meg, from_mne, np.concatenate(positions))
    warn(
        "The MEG sensors are not those of MNE's coil table, so their field is taken "
        "from MNE point by point. The result is as accurate, but takes minutes or, "
        "in a head with tissues, an hour."
    )
    return coils
