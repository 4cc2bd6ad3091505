"""Dividing a head into the finite elements and surface domains of a formulation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.bem.surface_domains import Domains
from .._core.maths.algebra import is_isotropic
from .._core.mesh.measures import areas, edge_of, label_rows, signed_volumes
from .._head.head import Head
from .._head.memory_estimates import MOST_TRIANGLES
from .block_plan import Plan, make_plan
from .cutting import count_triangles, cut
from .elements import Elements, linear_elements, number_unknowns

FORMULATIONS = ("condensed", "symmetric")
FINITE_ELEMENTS = ("quadratic", "linear")
NO_FEM, CUT_SCALP = "none", "quadratic, scalp in pieces"  # what "quadratic" may become
# The condensed formulation gives up a compartment's finite elements for one surface
# domain if that has at most MOST_TRIANGLES, and is at least this many triangle edges
# thick.
_LEAST_THICKNESS = 3.0
# These were chosen by the operations that real heads then take.
_SMALL = 20  # triangles of a merged domain that is not worth cutting
_PIECE = dict(symmetric=100, condensed=400)  # the most tetrahedra in one
_MOST_WATCHED = 16


@dataclass(frozen=True)
class Discretisation:
    """A head's elements, and where each part of the head went among them.

    The head's regions are the first domains. Each piece of a cut domain counts as one.
    """

    head: Head
    formulation: str
    finite_elements: str  # one of FINITE_ELEMENTS, NO_FEM or CUT_SCALP
    elements: Elements
    tet_domain: np.ndarray  # -1 for a finite element
    domain_compartment: np.ndarray
    # Whether sources in a domain are evaluated from its boundary. The other domains
    # are fragments of a compartment, in which a source is a ball as in finite elements.
    by_boundary: np.ndarray
    n_uncut: int  # the domains before any was cut into pieces

    @property
    def in_fragments(self) -> bool:
        """Whether compartments are split into many domains, with no finite element."""
        return self.finite_elements == NO_FEM

    def plan(self, kept: np.ndarray | bool = False) -> Plan:
        """Lay out the blocks of the system, and the order of their elimination.

        Currents are kept in the domains that hold sources, and those marked ``kept``.
        """
        head, kept = self.head, self.holds_sources | kept
        return make_plan(self.elements, head.axes, head.air_shells[1:], kept)

    def largest_change(self) -> float:
        """Return the most that merging changed a tensor, relative to its domain's."""
        merged = self.tet_domain >= 0
        sigma = self.elements.domains.sigma[self.tet_domain[merged]]
        change = np.linalg.norm(
            self.head.tet_sigma[merged].mean(1) - sigma, axis=(1, 2)
        )
        return float((change / np.linalg.norm(sigma, axis=(1, 2))).max(initial=0))

    @cached_property
    def holds_sources(self) -> np.ndarray:
        """Whether each domain may hold sources."""
        return np.isin(self.domain_compartment, self.head.source_compartments)

    @cached_property
    def watched(self) -> list[np.ndarray]:
        """The potentials at the vertices of each compartment that may hold sources.

        Of very many such compartments, the smallest count as one.
        """
        head, domains = self.head, self.elements.domains
        face_compartment, found = self.domain_compartment[domains.owner], []
        sizes = np.bincount(np.r_[head.tet_compartment, face_compartment], minlength=1)
        compartments = head.source_compartments[
            np.argsort(-sizes[head.source_compartments])
        ]
        for group in np.split(
            compartments, range(1, min(len(compartments), _MOST_WATCHED))
        ):
            own = np.zeros(len(head.rr), bool)
            own[head.tets[np.isin(head.tet_compartment, group)]] = True
            own[domains.tris[np.isin(face_compartment, group)]] = True
            unknowns = self.elements.vertex_unknowns[own]
            found.append(unknowns[unknowns >= 0])
        return found

    @cached_property
    def tet_unknowns(self) -> np.ndarray:
        """The ten unknowns of each tetrahedron; in a domain, those of its corners."""
        if (self.tet_domain < 0).all():
            return self.elements.fem_unknowns
        unknowns = np.full((len(self.tet_domain), 10), -1)
        unknowns[:, :4] = self.elements.vertex_unknowns[self.head.tets]
        unknowns[self.tet_domain < 0] = self.elements.fem_unknowns
        return unknowns


def _whole_groups(head: Head) -> np.ndarray:
    """Mark the merged groups that border on no more of their own compartment."""
    labels, sigma = head.groups
    other = np.r_[labels, -1][head.across] != labels[:, None]
    same_compartment = (
        np.r_[head.tet_compartment, -1][head.across] == head.tet_compartment[:, None]
    )
    return np.bincount(labels, (other & same_compartment).any(1), len(sigma)) == 0


def _better_as_surfaces(head: Head, candidates: np.ndarray) -> np.ndarray:
    """Mark the candidate groups that are thick, and not too large for a dense block."""
    labels, n = head.groups[0], len(candidates)
    tris, tet = head.tet_borders(np.where(candidates[labels], labels, -1))
    count = np.bincount(labels[tet], minlength=n)
    area = np.bincount(labels[tet], areas(head.rr, tris), n)
    volume = np.bincount(labels, signed_volumes(head.rr, head.tets), n)
    edge = edge_of(area / np.maximum(count, 1))
    thick = 2 * volume >= _LEAST_THICKNESS * edge * area
    return candidates & thick & (count <= MOST_TRIANGLES)


def _surface_domains(
    head: Head, tet_domain: np.ndarray, sigma: np.ndarray
) -> tuple[Domains, np.ndarray]:
    """Bound the regions, and the domains of tetrahedra with the given tensors.

    Returns them with the compartment of each.
    """
    region_tris, sides = head.region_borders()
    group_tris, tet = head.tet_borders(tet_domain)
    tris, owner = np.r_[region_tris, group_tris], np.r_[sides[:, 0], tet_domain[tet]]
    order = np.argsort(owner, kind="stable")
    tris, owner = tris[order], owner[order]
    keys = label_rows(np.concatenate([tris, *head.air_shells]))
    domains = Domains(
        rr=head.rr,
        starts=np.searchsorted(
            owner, np.arange(len(head.region_sigma) + len(sigma) + 1)
        ),
        tris=tris,
        air=np.isin(keys[: len(tris)], keys[len(tris) :]),
        sigma=np.r_[head.region_sigma, sigma],
    )
    compartment = np.r_[head.region_compartment, np.zeros(len(sigma), np.int64)]
    compartment[tet_domain[tet]] = head.tet_compartment[tet]
    return domains, compartment


def _large_scalp(head: Head) -> np.ndarray:
    """Mark the group of an outer layer that is tetrahedra for its size alone."""
    labels, sigma = head.groups
    marked = np.zeros(len(sigma), bool)
    if head.sizes is not None and head.sizes.cuts_scalp:
        marked[labels[head.tet_compartment == len(head.sizes.meshed) - 1]] = True
    return marked & is_isotropic(sigma)


def with_pieces(head: Head, formulation: str) -> str:
    """Name the way in which a head that is to be factored is divided."""
    if formulation == "symmetric":
        return NO_FEM
    return CUT_SCALP if head.sizes and _large_scalp(head).any() else "quadratic"


def _choose_groups(
    head: Head, formulation: str, finite_elements: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mark the merged groups that become domains, are whole, and are to be cut."""
    (labels, sigma), whole = head.groups, _whole_groups(head)
    chosen, large = np.ones(len(sigma), bool), np.zeros(len(sigma), bool)
    if finite_elements == NO_FEM and len(sigma):
        # A whole compartment is more exact uncut, and stays so while a block can hold
        # it.
        large = count_triangles(head, labels) > np.where(whole, MOST_TRIANGLES, _SMALL)
        whole = whole & ~large
    if finite_elements == CUT_SCALP:
        large = _large_scalp(head)
    if formulation == "condensed":
        # What is anisotropic stays finite elements, where MEG can integrate it.
        chosen = large | _better_as_surfaces(head, whole & is_isotropic(sigma))
    if head.voxels is not None:  # their wall is read from the finite elements
        chosen[labels[np.isin(head.tet_compartment, head.source_compartments)]] = False
    return chosen, whole, large


def discretise(
    head: Head, formulation: str, finite_elements: str = "quadratic"
) -> Discretisation:
    """Divide a head into finite elements and surface domains, and number unknowns.

    ``finite_elements`` is stored with a solution, and says how it was divided. Domains
    are cut only for what :func:`with_pieces` names. Files up to format 2 have plain
    "quadratic" even for the symmetric formulation, and so keep their domains and gains.
    """
    if finite_elements == "linear":
        elements = linear_elements(head.rr, head.tets, head.tet_sigma)
        none, in_fem = np.zeros(0, np.int64), np.full(len(head.tets), -1)
        return Discretisation(
            head, formulation, finite_elements, elements, in_fem, none, none > 0, 0
        )
    symmetric = formulation == "symmetric"
    if head.voxels is not None and symmetric:
        raise NotImplementedError(
            "The symmetric formulation cannot take a head with tissues, in which no "
            "two tetrahedra are alike. Use formulation='condensed'."
        )
    chosen, whole, large = _choose_groups(head, formulation, finite_elements)
    (labels, sigma), n_regions = head.groups, len(head.region_sigma)
    pieces, group = cut(head, labels, large, _PIECE[formulation])
    kept = chosen[group]
    tet_domain = np.where(kept, n_regions + np.cumsum(kept) - 1, -1)[pieces]
    domains, compartment = _surface_domains(head, tet_domain, sigma[group[kept]])
    by_boundary = np.r_[np.ones(n_regions, bool), whole[group[kept]]]
    if finite_elements != NO_FEM:
        by_boundary[domains.owner[domains.air]] = True

    own = slice(None) if (tet_domain < 0).all() else tet_domain < 0
    elements = number_unknowns(
        head.rr, head.tets[own], head.tet_sigma[own], domains, shared=symmetric
    )
    return Discretisation(
        head,
        formulation,
        finite_elements,
        elements,
        tet_domain,
        compartment,
        by_boundary,
        n_regions + int(chosen.sum()),
    )
