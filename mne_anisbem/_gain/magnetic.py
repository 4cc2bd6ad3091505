"""The magnetic field of dipoles in free space, and the loads of volume currents."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from .._cells.quadratic import weighted_currents
from .._compute.jit import kernel
from .._compute.quadrature import TETRAHEDRON_4, TRIANGLE_7
from .._compute.threads import pieces, run, stream
from .._compute.vectors import cross, dot, row, scale, sub

# Takes points (n, 3) to what each channel reads for a unit dipole: (n, 3, n_channels).
Field = Callable[[np.ndarray], np.ndarray]

LANES = 64  # coils that go through the vector loop together
_MU_OVER_4_PI = 1e-7
# The largest radius of a piece, over its distance to a coil, for the rule of each
# shape.
_TRIANGLE_RATIO, _CELL_RATIO = 0.5, 0.35
_MOST_HALVINGS = 18
_ONE = np.float32(1)


@kernel
def add_coil_points(lanes: np.ndarray, x: tuple, total: np.ndarray) -> None:
    """Add (r - x) x m / |r - x|^3 for one point r, with moment m, of every lane."""
    for i in range(LANES):
        d = sub((lanes[i], lanes[LANES + i], lanes[2 * LANES + i]), x)
        m = lanes[3 * LANES + i], lanes[4 * LANES + i], lanes[5 * LANES + i]
        inverse = _ONE / math.sqrt(dot(d, d))
        a = scale(inverse * inverse * inverse, cross(d, m))
        total[i] += a[0]
        total[LANES + i] += a[1]
        total[2 * LANES + i] += a[2]


@kernel
def _free_field(
    table: np.ndarray, counts: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    for p in range(len(points)):
        for group in range(len(table)):
            for j in range(counts[group]):
                add_coil_points(table[group, j], row(points, p), out[p, group])


class CoilField:
    """The free-space field A of eq. (15) for coils given by integration points."""

    def __init__(self, positions: list[np.ndarray], moments: list[np.ndarray]) -> None:
        """Take each coil's points, and its normals there times the weights."""
        sizes = np.array([len(points) for points in positions])
        order = np.argsort(sizes, kind="stable")  # like coils share a vector loop
        n_groups = -(-len(sizes) // LANES)
        table = np.zeros((n_groups, sizes.max(), 6, LANES), np.float32)
        table[:, :, :3] = positions[0][0, :, None]  # idle lanes have no moment
        self.counts = np.zeros(n_groups, np.int64)
        for place, k in enumerate(order):
            group, lane = divmod(place, LANES)
            moment = _MU_OVER_4_PI * moments[k]
            table[group, : sizes[k], :, lane] = np.c_[positions[k], moment]
            self.counts[group] = sizes[k]
        self.table = table.reshape(n_groups, -1, 6 * LANES)
        groups, lanes = np.divmod(np.argsort(order), LANES)
        self.columns = (3 * groups + np.arange(3)[:, None]) * LANES + lanes

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the field as (n_points, 3, n_coils)."""
        out = np.empty((len(points), *self.columns.shape), np.float32)

        def piece(part: slice) -> None:
            own = np.array(points[part], np.float32, order="C")
            lanes = np.zeros((len(own), len(self.table), 3 * LANES), np.float32)
            _free_field(self.table, self.counts, own, lanes)
            lanes.reshape(len(own), -1).take(self.columns, 1, out[part], "clip")

        run(piece, pieces(len(points), 128))
        return out


def _refined(
    corners: np.ndarray, near: cKDTree, ratio: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Halve simplices until each is small beside its distance to the nearest coil.

    Returns each piece's simplex, its corners as barycentric rows, and its share.
    """
    n, k = corners.shape[:2]
    owner, inner = np.arange(n), np.broadcast_to(np.eye(k), (n, k, k))
    first, second = np.triu_indices(k, 1)
    done = []
    for level in range(_MOST_HALVINGS + 1):
        rr = inner @ corners[owner]
        middle = rr.mean(1)
        reach = np.linalg.norm(rr - middle[:, None], axis=2).max(1) / ratio
        distance = near.query(middle, distance_upper_bound=reach.max())[0]
        split = (distance < reach) & (level < _MOST_HALVINGS)
        done.append((owner[~split], inner[~split], np.full(np.sum(~split), 0.5**level)))
        if not split.any():
            break
        rr, inner, own = rr[split], inner[split], np.arange(split.sum())
        longest = np.linalg.norm(rr[:, first] - rr[:, second], axis=2).argmax(1)
        halves = inner.copy(), inner.copy()
        for half, end in zip(halves, (first[longest], second[longest]), strict=True):
            half[own, end] = (
                inner[own, first[longest]] + inner[own, second[longest]]
            ) / 2
        owner, inner = np.tile(owner[split], 2), np.concatenate(halves)
    owner, inner, share = (np.concatenate(part) for part in zip(*done, strict=True))
    return owner, inner, share


def _add_loads(
    loads: np.ndarray,
    field: Field,
    unknowns: np.ndarray,
    rule: Callable[[slice], tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> None:
    """Add sums of weights . A over the points of elements.

    For some of the elements, whose functions have the given unknowns, ``rule`` gives
    each piece's element, its points (n, q, 3) and weights (n, n_functions, q, 3).
    """

    def piece(part: slice) -> tuple[np.ndarray, np.ndarray]:
        owner, points, weights = rule(part)
        own, rows = np.unique(unknowns[part][owner], return_inverse=True)
        rows, total = rows.reshape(len(owner), -1), 0
        for chunk in pieces(len(owner), 512):
            n, k = weights[chunk].shape[:2]
            values = field(points[chunk].reshape(-1, 3)).reshape(n, -1, loads.shape[1])
            local = weights[chunk].reshape(n, k, -1).astype(values.dtype) @ values
            where = rows[chunk].ravel(), np.arange(n * k)
            gather = csr_array((np.ones(n * k, local.dtype), where), (len(own), n * k))
            total = total + gather @ local.reshape(n * k, -1)
        return own[own >= 0], np.asarray(total)[own >= 0]

    for own, values in stream(piece, pieces(len(unknowns), 256)):
        loads[own] += values


def add_cell_loads(
    loads: np.ndarray,
    field: Field,
    near: cKDTree,
    unknowns: np.ndarray,
    corners: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """Add the integral of sigma grad phi . A over cells, eq. (16)."""

    def rule(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        owner, inner, share = _refined(corners[part], near, _CELL_RATIO)
        own, at = corners[part][owner], TETRAHEDRON_4 @ inner
        tensors = sigma[part][owner[:, None], at.argmax(2) % sigma.shape[1]]
        currents = weighted_currents(own, tensors, at)[:, : unknowns.shape[1]]
        return owner, at @ own, currents * share[:, None, None, None]

    _add_loads(loads, field, unknowns, rule)


def add_surface_loads(
    loads: np.ndarray,
    field: Field,
    near: cKDTree,
    unknowns: np.ndarray,
    corners: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """Add sigma times the integral of phi A . n over triangles, eq. (16)."""

    def rule(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        owner, inner, share = _refined(corners[part], near, _TRIANGLE_RATIO)
        own, at = corners[part][owner], TRIANGLE_7[:, :3] @ inner
        a, b, c = own.swapaxes(0, 1)
        normals = np.cross(b - a, c - a) * (share * sigma[part][owner] / 2)[:, None]
        hats = (at * TRIANGLE_7[:, 3:]).swapaxes(1, 2)
        return owner, at @ own, hats[..., None] * normals[:, None, None]

    _add_loads(loads, field, unknowns, rule)
