"""Merging neighbouring tetrahedra of like conductivity into domains."""

import numpy as np

from .._base.jit import kernel
from .._base.threads import chunks
from .._core.mesh.tet_adjacency import CHUNK

_ROUNDING = 1e-12  # tensors this close are equal, even at epsilon = 0


@kernel
def _grow(
    sigma: np.ndarray,
    across: np.ndarray,
    compartment: np.ndarray,
    reach2: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Label each tetrahedron with the seed from which a flood reached it.

    Tetrahedra are compared with the seed, never with each other, so nothing chains.
    """
    queue = np.empty(len(labels), np.int64)
    for seed in range(len(labels)):
        if labels[seed] >= 0:
            continue
        labels[seed] = queue[0] = seed
        done, n = 0, 1
        while done < n:
            for t in across[queue[done]]:
                if t < 0 or labels[t] >= 0 or compartment[t] != compartment[seed]:
                    continue
                distance2 = 0.0
                for k in range(9):
                    distance2 += (sigma[t, k] - sigma[seed, k]) ** 2
                if distance2 <= reach2[seed]:
                    labels[t], queue[n] = seed, t
                    n += 1
            done += 1


def merge(
    sigma: np.ndarray, across: np.ndarray, compartment: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the domain of each tetrahedron, and each domain's tensor.

    Every tensor is within ``epsilon`` of its domain's, in the Frobenius norm and
    relative to that. A domain takes the mean of its tensors if the mean keeps this
    bound, and else its seed's.
    """
    flat = np.ascontiguousarray(sigma.reshape(-1, 9))
    bound2 = max(epsilon, _ROUNDING) ** 2
    labels = np.full(len(flat), -1, np.int64)
    spans = chunks(len(flat), CHUNK)
    reach2 = np.empty(len(flat))
    for chunk in spans:
        reach2[chunk] = bound2 * (flat[chunk] ** 2).sum(1)
    _grow(flat, across, compartment, reach2, labels)
    is_seed = labels == np.arange(len(labels))
    seeds = np.flatnonzero(is_seed)
    labels = (np.cumsum(is_seed, dtype=np.int64) - 1)[labels]
    means = np.empty((len(seeds), 9))
    counts = np.bincount(labels)
    for k in range(9):
        means[:, k] = np.bincount(labels, flat[:, k]) / counts
    too_far = np.zeros(len(seeds), bool)
    for chunk in spans:
        mean = means[labels[chunk]]
        far = ((flat[chunk] - mean) ** 2).sum(1) > bound2 * (mean**2).sum(1)
        too_far[labels[chunk][far]] = True
    means[too_far] = flat[seeds[too_far]]
    return labels, means.reshape(-1, 3, 3)
