"""A point current in uniform tissue, whose singularity the voxels cannot hold.

Its load is chosen so that the nodes take the exact potential G. What a box then
makes of those values is replaced by the exact gradient, eq. (21).
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate

from ..bem.representation_formula import source_gradients
from ..maths.algebra import unpack
from .source_boxes import NODES, SIDE, Boxes
from .trilinear_element import STENCILS

# In voxels: how far the tissue must be uniform, the load reach, and the box be mended.
_UNIFORM, _LOAD, _MENDED = 2, 6, 12.0
_ALIKE = 0.05


class Pole(NamedTuple):
    """A unit current at a point of the grid, and the six components around it."""

    point: np.ndarray
    sigma: np.ndarray

    @classmethod
    def at(cls, sigma: np.ndarray, point: np.ndarray) -> "Pole | None":
        """Return the pole at a point, if the tissue there is uniform."""
        voxel = np.floor(point).astype(np.int64)
        around = sigma[*map(slice, voxel - _UNIFORM, voxel + _UNIFORM + 1)]
        uniform = abs(around - sigma[*voxel]).max() < _ALIKE * sigma[*voxel].max()
        return cls(point, sigma[*voxel].astype(float)) if uniform else None

    def _potential(self, nodes: np.ndarray) -> np.ndarray:
        """Return G, but within about a voxel that of a small ball of current."""
        tensor = unpack(self.sigma, "upper")
        offsets = nodes - self.point
        inverse = np.linalg.inv(tensor)
        squares = ((offsets @ inverse) * offsets).sum(-1)
        core = np.trace(inverse) / 3
        inner = (3 - squares / core) / (2 * np.sqrt(core))
        shape = np.where(squares < core, inner, 1 / np.sqrt(np.maximum(squares, core)))
        return shape / (4 * np.pi * np.sqrt(np.linalg.det(tensor)))

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """Return some nodes, which may be off the grid, and K G there."""
        offsets = np.moveaxis(np.indices((2 * _LOAD + 4,) * 3), 0, -1) - _LOAD - 1
        nodes = np.floor(self.point).astype(np.int64) + offsets
        stencil = (self.sigma @ STENCILS.sum(0))[:27].reshape(3, 3, 3)
        near = np.linalg.norm(nodes - self.point, axis=-1) < _LOAD
        return nodes[near], correlate(self._potential(nodes), stencil)[near]

    def lack(
        self, boxes: Boxes, points: np.ndarray, uniform: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points whose gradients need mending, and what to add to those.

        ``uniform`` is each box's response to a uniform field.
        """
        distance = np.linalg.norm(points - self.point, axis=1)
        near = np.flatnonzero((distance < _MENDED) & (distance > SIDE / 4))
        near = near[abs(uniform[near] - np.eye(3)).max((1, 2), initial=0) < _ALIKE / 5]
        nodes = boxes.corners[near, None] + np.indices((NODES,) * 3).reshape(3, -1).T
        weights = boxes.weights[near].reshape(-1, NODES**3, 3)
        read = self._potential(nodes)[:, None] @ weights
        exact = source_gradients(unpack(self.sigma, "upper"), points[near] - self.point)
        return near, exact - read[:, 0]
