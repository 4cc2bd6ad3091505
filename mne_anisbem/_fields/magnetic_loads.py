"""The magnetic field of dipoles in free space, and the loads of volume currents."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from .._base.jit import kernel
from .._base.threads import chunks, parallel_map, stream
from .._core.fem.quadratic_elements import weighted_currents
from .._core.maths.lanes import WIDTH, inverse_root, load, spread, store, zeros
from .._core.maths.quadrature import TETRAHEDRON_4, TRIANGLE_7

# Takes points (n, 3) to what each channel reads for a unit dipole: (n, 3, n_channels).
Field = Callable[[np.ndarray], np.ndarray]

_MU_OVER_4_PI = 1e-7
# The largest radius of a piece, over its distance to a coil, for the rule of each
# shape.
_TRIANGLE_RATIO, _TET_RATIO = 0.5, 0.35
_MOST_HALVINGS = 18


@kernel
def _free_field(
    table: np.ndarray, counts: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None:
    """Add up (r - x) x m / |r - x|^3 over the coils' points r, with moments m."""
    for p in range(len(points)):
        for group in range(len(table)):
            ax = ay = az = spread(0)
            for j in range(counts[group]):
                at = (group * table.shape[1] + j) * 6 * WIDTH
                x = load(table, at) - spread(points[p, 0])
                y = load(table, at + WIDTH) - spread(points[p, 1])
                z = load(table, at + 2 * WIDTH) - spread(points[p, 2])
                inverse = inverse_root(x * x + y * y + z * z)
                cube = inverse * inverse * inverse
                mx, my = load(table, at + 3 * WIDTH), load(table, at + 4 * WIDTH)
                mz = load(table, at + 5 * WIDTH)
                ax = ax + cube * (y * mz - z * my)
                ay = ay + cube * (z * mx - x * mz)
                az = az + cube * (x * my - y * mx)
            at = (3 * p * len(table) + group) * WIDTH
            store(out, at, ax)
            store(out, at + len(table) * WIDTH, ay)
            store(out, at + 2 * len(table) * WIDTH, az)


class CoilField:
    """The free-space field A of eq. (15) for coils given by integration points."""

    def __init__(self, positions: list[np.ndarray], moments: list[np.ndarray]) -> None:
        """Take each coil's points, and its normals there times the weights."""
        sizes = np.array([len(points) for points in positions])
        self.counts = np.maximum.reduceat(sizes, np.arange(0, len(sizes), WIDTH))
        self.table, self.n = zeros(len(self.counts), sizes.max(), 6, WIDTH), len(sizes)
        self.table[:, :, :3] = positions[0][0, :, None]  # idle lanes have no moment
        for k, size in enumerate(sizes):
            moment = _MU_OVER_4_PI * moments[k]
            self.table[k // WIDTH, :size, :, k % WIDTH] = np.c_[positions[k], moment]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the field as (n_points, 3, n_coils)."""
        own = np.array(points, np.float32, order="C")
        out = np.empty((len(own), 3, len(self.table) * WIDTH), np.float32)
        parts = chunks(len(own), 4096 // len(self.table) + 1)
        parallel_map(
            lambda s: _free_field(self.table, self.counts, own[s], out[s]), parts
        )
        return out[:, :, : self.n]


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
        for chunk in chunks(len(owner), 512):
            n, k = weights[chunk].shape[:2]
            values = field(points[chunk].reshape(-1, 3)).reshape(n, -1, loads.shape[1])
            local = weights[chunk].reshape(n, k, -1).astype(values.dtype) @ values
            where = rows[chunk].ravel(), np.arange(n * k)
            gather = csr_array((np.ones(n * k, local.dtype), where), (len(own), n * k))
            total = total + gather @ local.reshape(n * k, -1)
        return own[own >= 0], np.asarray(total)[own >= 0]

    for own, values in stream(piece, chunks(len(unknowns), 256)):
        loads[own] += values


def add_volume_loads(
    loads: np.ndarray,
    field: Field,
    near: cKDTree,
    unknowns: np.ndarray,
    corners: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """Add the integral of sigma grad phi . A over finite elements, eq. (16)."""
    linear = unknowns.shape[1] == 4
    points = np.full((1, 4), 0.25) if linear else TETRAHEDRON_4
    ratio = _TET_RATIO / (2 if linear else 1)

    def rule(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        owner, inner, share = _refined(corners[part], near, ratio)
        own, at = corners[part][owner], points @ inner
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
