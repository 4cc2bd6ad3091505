"""Quadratic finite elements: tetrahedra whose tensor varies, eq. (9).

A finite element has four hat functions l_i and six edge functions 4 l_i l_j. An edge
function that is dropped has the unknown -1.
"""

import numpy as np

from ..._base.threads import chunks, parallel_map
from ..maths.quadrature import TETRAHEDRON_4

EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]])


def shape_values(weights: np.ndarray) -> np.ndarray:
    """Evaluate the ten functions at barycentric points (..., 4)."""
    edge = 4 * weights[..., EDGES[:, 0]] * weights[..., EDGES[:, 1]]
    return np.concatenate([weights, edge], axis=-1)


def hat_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradients (n, 4, 3) of the hat functions, and the volumes."""
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    determinant = np.einsum("nd,nd->n", edges[:, 0], normals[:, 0])
    gradients = normals / determinant[:, None, None]
    first = -gradients.sum(1, keepdims=True)
    return np.concatenate([first, gradients], axis=1), np.abs(determinant) / 6


def shape_derivatives(weights: np.ndarray) -> np.ndarray:
    """Differentiate the ten functions by the four hats at n points: (n, 10, 4)."""
    derivatives = np.zeros((len(weights), 10, 4))
    derivatives[:, :4] = np.eye(4)
    for i, j in (EDGES.T, EDGES.T[::-1]):
        derivatives[:, 4 + np.arange(6), i] = 4 * weights[:, j]
    return derivatives


_AT_GAUSS = shape_derivatives(TETRAHEDRON_4)
# Takes the products grad l_a . sigma grad l_b at the Gauss points to the block.
_STIFFNESS = np.einsum("qia,qjb->qabij", _AT_GAUSS, _AT_GAUSS).reshape(64, 100) / 4


def assemble_quadratic(corners: np.ndarray, sigma: np.ndarray, out: np.ndarray) -> None:
    """Write the (n, 100) blocks, given tensors (n, 4, 3, 3) at Gauss points."""
    sigma = np.broadcast_to(sigma, (len(corners), 4, 3, 3))

    def assemble(chunk: slice) -> None:
        gradients, volumes = hat_gradients(corners[chunk])
        right = (gradients * volumes[:, None, None]).swapaxes(1, 2).copy()
        products = gradients[:, None] @ sigma[chunk] @ right[:, None]
        np.matmul(products.reshape(-1, 64), _STIFFNESS, out=out[chunk])

    parallel_map(assemble, chunks(len(corners), 2048))


def weighted_currents(
    corners: np.ndarray, sigma: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """Return sigma grad phi times the volume of each point: (n, 10, q, 3).

    ``at`` holds q barycentric points in each finite element, and ``sigma`` the tensors
    there.
    """
    gradients, volumes = hat_gradients(corners)
    slopes = shape_derivatives(at.reshape(-1, 4)).reshape(*at.shape[:2], 10, 4)
    currents = slopes @ (gradients[:, None] @ sigma)
    return currents.swapaxes(1, 2) * (volumes / at.shape[1])[:, None, None, None]
