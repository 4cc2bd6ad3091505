"""The gradient of a solved potential at sources in finite elements."""

import numpy as np

from ..._base.jit import kernel
from .quadratic_elements import hat_gradients, shape_derivatives, shape_values


@kernel
def _combine(
    unknowns: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Write out[i] = sum over j of weights[i, j] times x[unknowns[i, j]]."""
    slot = np.full(len(x), -1, np.int32)
    listed, merged = np.empty(unknowns.shape[1], np.int64), np.empty(weights.shape[1:])
    for i in range(len(unknowns)):
        n = 0
        for j, u in enumerate(unknowns[i]):  # a ball names most unknowns many times
            if u >= 0 and slot[u] < 0:
                slot[u], listed[n] = n, u
                merged[n, 0] = merged[n, 1] = merged[n, 2] = 0
                n += 1
            for k in range(3 if u >= 0 else 0):
                merged[slot[u], k] += weights[i, j, k]
        for j in range(n):
            slot[listed[j]] = -1
            source = x[listed[j]]
            for k in range(3):
                weight, target = merged[j, k], out[i, k]
                for column in range(len(source)):
                    target[column] += weight * source[column]


def ball_gradients(
    unknowns: np.ndarray, weights: np.ndarray, normals: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return mean gradients over balls, eq. (14), as (n, 3, n_columns).

    For each point on each ball, ``unknowns`` are those of its finite element,
    ``weights`` are barycentric, and ``normals`` is 3 / radius times its normal and
    Gauss weight.
    """
    n = len(unknowns)
    out = np.zeros((len(unknowns), 3, x.shape[1]))
    terms = shape_values(weights)[..., : unknowns.shape[-1], None] * normals[:, :, None]
    _combine(unknowns.reshape(n, -1), terms.reshape(n, -1, 3), x, out)
    return out


def point_gradients(
    unknowns: np.ndarray, weights: np.ndarray, corners: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return gradients at barycentric points, as (n, 3, n_columns)."""
    out = np.zeros((len(unknowns), 3, x.shape[1]))
    slopes = shape_derivatives(weights)[:, : unknowns.shape[1]]
    _combine(unknowns, slopes @ hat_gradients(corners)[0], x, out)
    return out
