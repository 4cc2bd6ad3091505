"""Solve a cube, so as to compile the kernels that a first call needs last.

``_base/kernel_cache`` runs this in a second process.
"""

from itertools import permutations

import numpy as np

from .._core.maths.lanes import WIDTH
from .._core.mesh.measures import signed_volumes
from .._core.voxels.matrix import VoxelMatrix
from .._core.voxels.source_boxes import Boxes
from .._core.voxels.trilinear_element import CORNERS, UPPER
from .._head.head import Head
from .assembly import assemble
from .division import discretise


def solve_elements(n: int = 8) -> np.ndarray:
    """Return the potentials at the nodes of a cube that is loaded at two corners."""
    nodes = np.indices((n + 1,) * 3).reshape(3, -1).T
    rr, lowest = nodes / n, np.flatnonzero(nodes.max(1) < n)
    paths = [np.cumsum([0, *way]) for way in permutations((1, n + 1, (n + 1) ** 2))]
    tets = (lowest[:, None, None] + np.array(paths)).reshape(-1, 4)
    inverted = signed_volumes(rr, tets) < 0
    tets[inverted] = tets[inverted][:, [1, 0, 2, 3]]
    head = Head(
        rr=rr,
        tets=tets,
        tet_sigma=np.tile(np.eye(3), (len(tets), 1, 1, 1)),
        tet_compartment=np.zeros(len(tets), np.int64),
        source_compartments=np.array([0]),
    )
    parts = discretise(head, "condensed")
    system = assemble(parts.plan(), lambda work: None)
    system.factor(np.float32, lambda work: None)
    vertices = parts.elements.vertex_unknowns
    loads = np.zeros((parts.elements.n_unknowns, WIDTH))
    loads[vertices[[0, -1]]] = [[1], [-1]]
    return system.solve(loads, parts.watched)[vertices, 0]


def solve_voxels() -> np.ndarray:
    """Return the gradient in a cube of voxels that carries a unit current density."""
    sigma = np.zeros((16, 16, 16, 6), np.float32)
    sigma[3:-3, 3:-3, 3:-3] = np.eye(3)[UPPER]
    boxes, matrix = Boxes.around(sigma, np.full((1, 3), 8.2)), VoxelMatrix(sigma)
    solver, voxels = matrix.solver(), np.argwhere(sigma[..., 0])
    for corner in CORNERS:
        solver.loads[matrix.numbers(voxels + corner)] += corner[0] / 2 - 0.25
    return boxes.gradients(matrix.nodes, solver.solve(1e-3))[0, :, 0]


if __name__ == "__main__":
    solve_elements()
    solve_voxels()
