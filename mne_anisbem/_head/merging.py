"""Merging neighbouring tetrahedra of like conductivity into domains."""

import numpy as np

from .._compute.jit import kernel

_ROUNDING = 1e-12  # tensors this close are equal, even at epsilon = 0


@kernel
def _grow(
    sigma: np.ndarray,
    across: np.ndarray,
    tissue: np.ndarray,
    reach2: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Label each tetrahedron with the seed from which a flood reached it.

    Cells are compared with the seed, never with each other, so nothing chains.
    """
    queue = np.empty(len(labels), np.int64)
    for seed in range(len(labels)):
        if labels[seed] >= 0:
            continue
        labels[seed], queue[0], done, n = seed, seed, 0, 1
        while done < n:
            for t in across[queue[done]]:
                if t < 0 or labels[t] >= 0 or tissue[t] != tissue[seed]:
                    continue
                distance2 = 0.0
                for k in range(9):
                    distance2 += (sigma[t, k] - sigma[seed, k]) ** 2
                if distance2 <= reach2[seed]:
                    labels[t], queue[n], n = seed, t, n + 1
            done += 1


def merge(
    sigma: np.ndarray, across: np.ndarray, tissue: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the domain of each tetrahedron, and each domain's tensor.

    Every tensor is within ``epsilon`` of its domain's, in the Frobenius norm and
    relative to that. A domain takes the mean of its tensors if the mean keeps this
    bound, and else its seed's.
    """
    flat = np.ascontiguousarray(sigma.reshape(-1, 9))
    bound2 = max(epsilon, _ROUNDING) ** 2
    labels = np.full(len(flat), -1)
    _grow(flat, across, tissue, bound2 * (flat**2).sum(1), labels)
    seeds, labels, counts = np.unique(labels, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(labels, part) for part in flat.T]).T / counts[:, None]
    too_far = ((flat - means[labels]) ** 2).sum(1) > bound2 * (means**2).sum(1)[labels]
    means[labels[too_far]] = flat[seeds[labels[too_far]]]
    return labels, means.reshape(-1, 3, 3)
