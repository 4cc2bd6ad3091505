"""Sets of points."""

import numpy as np
from scipy.spatial import cKDTree


def centres(rr: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the centre of each triangle or tetrahedron."""
    total = rr.take(simplices[:, 0], 0)
    for corner in simplices.T[1:]:
        total += rr.take(corner, 0)
    return total / simplices.shape[1]


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Order points by repeated halving, so that neighbours stay close in memory."""
    return cKDTree(points, leafsize=4, compact_nodes=False).indices
