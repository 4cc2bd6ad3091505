"""Dividing a head into the finite elements and surface domains of a formulation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.bem.surface_domains import Domains
from .._core.maths.points import centres
from .._core.mesh.measures import label_rows
from .._core.solver.dissection import bisect
from .._head.head import Head
from .._head.methods import BEM, BEM_SUBDOMAINS, FEM, Compartments, method_of
from .block_plan import Plan, make_plan
from .elements import Elements, linear_elements, number_unknowns

FORMULATIONS = ("condensed", "symmetric")
FINITE_ELEMENTS = ("quadratic", "linear")
_SUBDOMAIN = dict(symmetric=100, condensed=400)  # the most tetrahedra in one
_MOST_WATCHED = 16


@dataclass(frozen=True)
class Discretisation:
    """A head's elements, and where each part of the head went among them.

    The head's regions are the first domains. Each subdomain counts as one.
    """

    head: Head
    formulation: str
    finite_elements: str  # one of FINITE_ELEMENTS
    elements: Elements
    tet_domain: np.ndarray  # -1 for a finite element
    domain_compartment: np.ndarray
    # Whether sources in a domain are evaluated from its boundary. The other domains
    # are fragments of a compartment, in which a source is a ball as in finite elements.
    by_boundary: np.ndarray
    n_uncut: int  # the domains before any was cut into subdomains
    cut: bool  # whether the formulation's rule for subdomains applied

    @property
    def in_fragments(self) -> bool:
        """Whether compartments are split into many domains, with no finite element."""
        return self.formulation == "symmetric" and self.cut

    def plan(self, kept: np.ndarray | bool = False) -> Plan:
        """Lay out the blocks of the system, and the order of their elimination.

        Currents are kept in the domains that hold sources, and those marked ``kept``.
        """
        kept = self.holds_sources | kept
        return make_plan(self.elements, self.head.axes, self.head.air_shells[1:], kept)

    def largest_change(self) -> float:
        """Return the most that merging changed a tensor, relative to its domain's."""
        merged = self.tet_domain >= 0
        sigma = self.elements.domains.sigma[self.tet_domain[merged]]
        change = self.head.tet_sigma[merged].mean(1) - sigma
        norms = [np.linalg.norm(each, axis=(1, 2)) for each in (change, sigma)]
        return float(np.divide(*norms).max(initial=0))

    @cached_property
    def fragments(self) -> np.ndarray:
        """Whether each domain is one of the many that a compartment is split into."""
        return ~self.by_boundary & self.in_fragments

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
        face_compartment = self.domain_compartment[domains.owner]
        sizes = np.bincount(np.r_[head.tet_compartment, face_compartment], minlength=1)
        sources = head.source_compartments[np.argsort(-sizes[head.source_compartments])]
        found = []
        for group in np.split(sources, range(1, min(len(sources), _MOST_WATCHED))):
            mask = np.zeros(len(head.rr), bool)
            mask[head.tets[np.isin(head.tet_compartment, group)]] = True
            mask[domains.tris[np.isin(face_compartment, group)]] = True
            unknowns = self.elements.vertex_unknowns[mask]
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


def _subdomains(
    head: Head, chosen: np.ndarray, most_tets: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the chosen groups where the solver would bisect their tetrahedra.

    Domains need not be nested, so subdomains are domains too, and the physics stays as
    it was. Returns the subdomain of each tetrahedron, and the group of each subdomain.
    """
    labels = head.groups[0]
    if not chosen.any():
        return labels, np.arange(len(chosen))
    mask = np.isin(head.tet_compartment, head.tet_compartment[chosen[labels]])
    tets = head.tets[mask]
    starts = 4 * np.arange(len(tets) + 1)
    middles = centres(head.rr, tets) @ head.axes
    leaf = np.zeros(len(labels), np.int64)
    leaf[mask] = bisect(starts, tets.ravel(), middles, 4 * most_tets)[1]
    n = leaf.max() + 1
    keys, subdomain = np.unique(labels * n + leaf * chosen[labels], return_inverse=True)
    return subdomain, keys // n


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
    air = np.isin(keys[: len(tris)], keys[len(tris) :])
    starts = np.searchsorted(owner, np.arange(len(head.region_sigma) + len(sigma) + 1))
    domains = Domains(head.rr, starts, tris, air, np.r_[head.region_sigma, sigma])
    compartment = np.r_[head.region_compartment, np.zeros(len(sigma), np.int64)]
    compartment[tet_domain[tet]] = head.tet_compartment[tet]
    return domains, compartment


def discretise(
    head: Head, formulation: str, finite_elements: str = "quadratic", cut: bool = True
) -> Discretisation:
    """Divide a head into finite elements and surface domains, and number unknowns.

    Only a solution that was stored with its domains whole is not ``cut``.
    """
    kind = head, formulation, finite_elements
    if finite_elements == "linear":
        elements = linear_elements(head.rr, head.tets, head.tet_sigma)
        none, in_fem = np.zeros(0, np.int64), np.full(len(head.tets), -1)
        return Discretisation(*kind, elements, in_fem, none, none > 0, 0, False)
    symmetric = formulation == "symmetric"
    compartments = Compartments(head)
    method = method_of(compartments, formulation, cut)
    in_subdomains = method == BEM_SUBDOMAINS
    cut = cut and (symmetric or bool(in_subdomains.any()))

    subdomain, group = _subdomains(head, in_subdomains, _SUBDOMAIN[formulation])
    in_bem = method[group] != FEM
    n_regions = len(head.region_sigma)
    tet_domain = np.where(in_bem, n_regions + np.cumsum(in_bem) - 1, -1)[subdomain]
    group = group[in_bem]
    domains, compartment = _surface_domains(head, tet_domain, head.groups[1][group])
    by_boundary = np.r_[np.ones(n_regions, bool), compartments.whole[group]]
    if symmetric and cut:
        by_boundary[n_regions:] &= method[group] == BEM
    else:
        by_boundary[domains.owner[domains.air]] = True

    fem = slice(None) if (tet_domain < 0).all() else tet_domain < 0  # spares a copy
    elements = number_unknowns(
        head.rr, head.tets[fem], head.tet_sigma[fem], domains, shared=symmetric
    )
    n_uncut = n_regions + int(np.sum(method != FEM))
    return Discretisation(
        *kind, elements, tet_domain, compartment, by_boundary, n_uncut, cut
    )
