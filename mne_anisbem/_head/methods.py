"""BEM or FEM: the one place that says which method solves each compartment.

Before meshing, the rules for layers say which get tetrahedra. A layer without them is
one BEM domain. After merging, :func:`method_of` decides for the tetrahedra.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._core.maths.algebra import is_isotropic
from .._core.mesh.measures import areas, edge_of, signed_volumes

if TYPE_CHECKING:
    from .head import Head

FEM, BEM, BEM_SUBDOMAINS = range(3)
# The work of a domain's dense block grows with the cube of its triangles. Beyond this
# many, finite elements or subdomains cost less.
MOST_TRIANGLES = 12_000
# Beyond this many, a scalp costs less in subdomains. These add about 0.04 % to the
# error, which shows only beside a uniform brain, so that keeps its scalp whole.
_MOST_SCALP = 6_000
FINE = 1_000_000  # with more tetrahedra, each is smaller than a voxel of DTI
_MOST_FRAGMENT = 20  # triangles of a compartment's fragment that is not worth cutting
_LEAST_THICKNESS = 3.0  # in triangle edges; what is thinner costs less as FEM


def thin_or_varying(varying: list[bool]) -> list[bool]:
    """Mark the layers that need tetrahedra at any size. The middle ones are thin."""
    return [varies or 0 < i < len(varying) - 1 for i, varies in enumerate(varying)]


def meshed_layers(needed: list[bool], n_triangles: list[int]) -> list[bool]:
    """Add to the layers that need tetrahedra those too large for one dense block."""
    walls = np.add(n_triangles, [0, *n_triangles[:-1]])
    large = walls > MOST_TRIANGLES
    large[-1] |= len(walls) > 1 and needed[0] and walls[-1] > _MOST_SCALP
    return (np.array(needed) | large).tolist()


def can_be_linear(head: "Head") -> bool:
    """Say whether linear elements can solve a head: it must be all tetrahedra."""
    return not len(head.tris) and head.voxels is None


def order_of(head: "Head", formulation: str, wanted: str | None) -> str:
    """Choose "quadratic" finite elements, or "linear" ones, which leave no BEM."""
    possible = formulation == "condensed" and can_be_linear(head)
    if wanted == "linear" and not possible:
        raise ValueError(
            "finite_elements='linear' is for the condensed formulation of a head that "
            "is all tetrahedra, from from_tetrahedra or from_gmsh. Leave it out."
        )
    fine_mesh = possible and head.sizes is None and len(head.tets) > FINE
    return wanted or ("linear" if fine_mesh else "quadratic")


class Compartments:
    """What decides the method, with an entry for each merged group of tetrahedra.

    A group is a ``whole`` compartment if that is uniform, and else a fragment of one.
    """

    def __init__(self, head: "Head") -> None:
        self.head = head
        self.labels, sigma = head.groups
        self.isotropic = is_isotropic(sigma)
        border = np.r_[self.labels, -1][head.across] != self.labels[:, None]
        self.n_triangles = self._sum(border.sum(1))
        number = head.tet_compartment
        within = np.r_[number, -1][head.across] == number[:, None]
        self.whole = self._sum((border & within).any(1)) == 0
        # Whether it is the inside of a head with tissues, which voxels solve again.
        has_sources = self._sum(np.isin(number, head.source_compartments)) > 0
        self.on_voxels = has_sources & (head.voxels is not None)
        # Whether it is an outer layer that has tetrahedra for its size alone.
        self.large_scalp = np.zeros(len(sigma), bool)
        if head.sizes is not None and head.sizes.cuts_scalp:
            self.large_scalp = self._sum(number == len(head.sizes.meshed) - 1) > 0

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.labels, values, len(self.isotropic))

    @cached_property
    def thick(self) -> np.ndarray:
        """Whether it is whole, and several of its triangles thick."""
        head, labels = self.head, self.labels
        tris, tet = head.tet_borders(np.where(self.whole[labels], labels, -1))
        area = np.bincount(labels[tet], areas(head.rr, tris), len(self.whole))
        volume = self._sum(signed_volumes(head.rr, head.tets))
        edge = edge_of(area / self.n_triangles)
        return self.whole & (2 * volume >= _LEAST_THICKNESS * edge * area)


def _condensed(compartment: Compartments, cut: bool) -> np.ndarray:
    """FEM, but BEM for what is uniform and thick, and for a large scalp."""
    method = np.full(len(compartment.whole), FEM)
    method[compartment.thick & (compartment.n_triangles <= MOST_TRIANGLES)] = BEM
    method[compartment.large_scalp & cut] = BEM_SUBDOMAINS
    method[~compartment.isotropic] = FEM  # where MEG can integrate the volume currents
    method[compartment.on_voxels] = FEM  # the current through the wall is read there
    return method


def _symmetric(compartment: Compartments, cut: bool) -> np.ndarray:
    """BEM throughout. A whole compartment is more exact uncut, if a block holds it.

    With tissues that gain does not show, so there every compartment is cut.
    """
    stays_whole = compartment.whole & (compartment.head.voxels is None)
    most = np.where(stays_whole, MOST_TRIANGLES, _MOST_FRAGMENT)
    return np.where((compartment.n_triangles > most) & cut, BEM_SUBDOMAINS, BEM)


def method_of(compartment: Compartments, formulation: str, cut: bool) -> np.ndarray:
    """Return FEM, BEM or, if domains may be ``cut``, BEM_SUBDOMAINS for each group."""
    rule = _symmetric if formulation == "symmetric" else _condensed
    return rule(compartment, cut)
