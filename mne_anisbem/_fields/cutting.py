"""Cutting large domains into pieces of the same tensor.

A domain's block is dense, so its cost grows with the cube of its triangles. Domains
need not be nested, so pieces of it are domains too: the physics stays as it was.
"""

import numpy as np

from .._core.maths.points import centres
from .._core.solver.dissection import bisect
from .._head.head import Head


def count_triangles(head: Head, labels: np.ndarray) -> np.ndarray:
    """Count the triangles around each domain, given that of each tetrahedron."""
    return np.bincount(labels[head.tet_borders(labels)[1]])


def cut(
    head: Head, labels: np.ndarray, chosen: np.ndarray, most_tets: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the chosen domains where the solver would bisect the tetrahedra.

    Returns the piece of each tetrahedron, and the domain of each piece.
    """
    if not chosen.any():
        return labels, np.arange(len(chosen))
    own = np.isin(head.tet_compartment, head.tet_compartment[chosen[labels]])
    tets, leaf = head.tets[own], np.zeros(len(labels), np.int64)
    starts, middles = 4 * np.arange(len(tets) + 1), centres(head.rr, tets) @ head.axes
    leaf[own] = bisect(starts, tets.ravel(), middles, 4 * most_tets)[1]
    n = leaf.max() + 1
    keys, pieces = np.unique(labels * n + leaf * chosen[labels], return_inverse=True)
    return pieces, keys // n
