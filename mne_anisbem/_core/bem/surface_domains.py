"""Surface domains: regions of one constant tensor, known by their boundary."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..maths.points import centres, spatial_order
from .triangle_integrals import triangle_table


class Boundary(NamedTuple):
    """One domain, mapped so that Laplace's equation holds in it, eq. (2)."""

    table: np.ndarray  # its triangles, those that face air first
    tris: np.ndarray  # as indices into ``vertices``
    vertices: np.ndarray
    faces: np.ndarray  # the triangles' places in the list of all domains
    n_air: int
    c: float
    mapping: np.ndarray
    origin: np.ndarray


@dataclass(frozen=True)
class Domains:
    """The boundaries of all surface domains, one after the other."""

    rr: np.ndarray
    starts: np.ndarray  # domain d has the triangles starts[d] to starts[d + 1]
    tris: np.ndarray  # with normals out of their domain
    air: np.ndarray  # whether each triangle faces air
    sigma: np.ndarray  # (n_domains, 3, 3)

    def __len__(self) -> int:
        return len(self.sigma)

    @cached_property
    def owner(self) -> np.ndarray:
        """The domain of each triangle."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def mapping(self) -> np.ndarray:
        """The inverse square root of each tensor."""
        values, vectors = np.linalg.eigh(self.sigma)
        return (vectors / np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)

    @cached_property
    def c(self) -> np.ndarray:
        """The square root of each tensor's determinant."""
        return np.sqrt(np.linalg.det(self.sigma))

    @cached_property
    def on_cut(self) -> np.ndarray:
        """Whether each triangle has the very same tensor on its other side."""
        kind = np.unique(self.sigma.reshape(-1, 9), axis=0, return_inverse=True)[1]
        keys = np.c_[np.sort(self.tris, 1), kind.ravel()[self.owner]]
        which = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return np.bincount(which)[which] == 2

    def boundary(self, d: int, last: np.ndarray | None = None) -> Boundary:
        """Map domain d. The vertices for which ``last`` is true are put last."""
        faces = np.arange(self.starts[d], self.starts[d + 1])
        middles = centres(self.rr, self.tris[faces])
        faces = faces[spatial_order(middles)]
        faces = faces[np.argsort(~self.air[faces], kind="stable")]
        vertices, first, tris = np.unique(
            self.tris[faces].ravel(), return_index=True, return_inverse=True
        )
        order = np.lexsort((first,) if last is None else (first, last[vertices]))
        origin = middles.mean(0)
        corners = (self.rr[self.tris[faces]] - origin) @ self.mapping[d]
        return Boundary(
            table=triangle_table(corners),
            tris=np.argsort(order)[tris].reshape(-1, 3),
            vertices=vertices[order],
            faces=faces,
            n_air=int(self.air[faces].sum()),
            c=float(self.c[d]),
            mapping=self.mapping[d],
            origin=origin,
        )
