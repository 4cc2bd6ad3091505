"""The trilinear element on a unit cube, eq. (17)."""

from itertools import product

import numpy as np

CORNERS = np.array(list(product((0, 1), repeat=3)))
UPPER = np.triu_indices(3)  # xx, xy, xz, yy, yz, zz


def _stiffness() -> np.ndarray:
    """Return the 8 x 8 block that each of a tensor's six components multiplies."""
    points = 0.5 + (CORNERS - 0.5) / np.sqrt(3)
    sides = np.where(CORNERS, points[:, None], 1 - points[:, None])
    slopes = (2 * CORNERS - 1) * sides.prod(2, keepdims=True) / sides
    blocks = np.einsum("qai,qbj->ijab", slopes, slopes) / 8
    i, j = UPPER
    return blocks[i, j] + (i != j)[:, None, None] * blocks[j, i]


def _stencils() -> np.ndarray:
    """Return, for a node that is corner a of a voxel, the 27 weights by component."""
    table = np.zeros((8, 6, 32), np.float32)
    for a, b in product(range(8), repeat=2):
        table[a, :, (CORNERS[b] - CORNERS[a] + 1) @ [9, 3, 1]] = STIFFNESS[:, a, b]
    return table


STIFFNESS = _stiffness().astype(np.float32)
STENCILS = _stencils()


def corner_weights(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eight nodes around each point, (n, 8, 3), and their hats there."""
    low = np.floor(points)
    return low.astype(np.int64)[:, None] + CORNERS, hats(points - low)


def hats(within: np.ndarray) -> np.ndarray:
    """Return the hats of the eight corners, (n, 8), at points of the unit cube."""
    x, y, z = np.stack([1 - within.T, within.T], axis=1)
    return (x[:, None, None] * y[:, None] * z).reshape(8, -1).T
