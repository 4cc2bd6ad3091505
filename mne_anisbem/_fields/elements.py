"""Finite elements and surface domains as arrays, with their unknowns numbered."""

from dataclasses import dataclass

import numpy as np

from .._core.bem.surface_domains import Domains
from .._core.fem.quadratic_elements import EDGES

LARGE = 400  # a domain with more triangles gets a block of its own


@dataclass(frozen=True)
class Elements:
    """Finite elements and surface domains on shared vertices, with their unknowns.

    Potentials at vertices come first, then edge functions, then currents. Wherever
    an unknown is absent, its number is -1.
    """

    rr: np.ndarray
    tets: np.ndarray
    sigma: np.ndarray  # of the finite elements, at their Gauss points
    domains: Domains
    shared: bool  # whether two domains that meet have one current between them
    vertex_unknowns: np.ndarray
    fem_unknowns: np.ndarray  # (n_tets, 10), or 4 for linear elements
    current_unknowns: np.ndarray  # for each triangle of the domains
    current_signs: np.ndarray  # 1 where that current counts outwards
    n_potentials: int
    n_unknowns: int

    @property
    def n_counted(self) -> int:
        """The size of the system: a domain's own currents do not count."""
        return self.n_unknowns if self.shared else self.n_potentials

    @property
    def n_blocks(self) -> int:
        """The finite elements and domains together."""
        return len(self.tets) + len(self.domains)

    @property
    def large_domains(self) -> list[int]:
        """The large domains, those with most of their boundary in air last."""
        domains = self.domains
        n_air = np.bincount(domains.owner, domains.air, len(domains))
        large = np.flatnonzero(np.diff(domains.starts) > LARGE)
        return sorted(large.tolist(), key=lambda d: n_air[d])

    @property
    def interior_vertices(self) -> np.ndarray:
        """Whether each vertex belongs to one surface domain and to nothing else."""
        n = len(self.rr)
        owner = self.domains.owner.astype(np.int64)
        pairs = np.unique(owner[:, None] * n + self.domains.tris)
        interior = np.bincount(pairs % n, minlength=n) == 1
        interior[self.tets] = False
        return interior


def _edge_keys(ends: np.ndarray, n: int) -> np.ndarray:
    first, second = ends[..., 0], ends[..., 1]
    return np.minimum(first, second, dtype=np.int64) * n + np.maximum(first, second)


def linear_elements(rr: np.ndarray, tets: np.ndarray, sigma: np.ndarray) -> Elements:
    """Make every tetrahedron a finite element without edge functions."""
    none = np.zeros(0, np.int64)
    start = np.zeros(1, np.int64)
    return Elements(
        rr=rr,
        tets=tets,
        sigma=sigma,
        domains=Domains(rr, start, none.reshape(0, 3), none > 0, np.zeros((0, 3, 3))),
        shared=False,
        vertex_unknowns=np.arange(len(rr)),
        fem_unknowns=tets,
        current_unknowns=none,
        current_signs=np.ones(0),
        n_potentials=len(rr),
        n_unknowns=len(rr),
    )


def number_unknowns(
    rr: np.ndarray, tets: np.ndarray, sigma: np.ndarray, domains: Domains, shared: bool
) -> Elements:
    """Give numbers to the unknowns of either formulation."""
    used = np.zeros(len(rr), bool)
    used[tets] = used[domains.tris] = True
    vertex_unknowns = np.where(used, np.cumsum(used, dtype=np.int64) - 1, -1)

    # The potential is linear on a surface domain, so edges there have no function.
    edges, which = np.unique(_edge_keys(tets[:, EDGES], len(rr)), return_inverse=True)
    on_domains = _edge_keys(domains.tris[:, [[0, 1], [1, 2], [2, 0]]], len(rr))
    free = ~np.isin(edges, on_domains)
    edge_unknowns = np.where(free, used.sum() + np.cumsum(free, dtype=np.int64) - 1, -1)
    n_potentials = int(used.sum() + free.sum())

    inner = domains.tris[~domains.air]
    currents = np.arange(len(inner))
    signs = np.ones(len(domains.tris))
    if shared:  # the first domain to name a triangle counts its current outwards
        _, first, currents = np.unique(
            np.sort(inner, 1), axis=0, return_index=True, return_inverse=True
        )
        currents = currents.ravel()
        signs[~domains.air] = np.where(first[currents] == np.arange(len(inner)), 1, -1)
    current_unknowns = np.full(len(domains.tris), -1, np.int64)
    current_unknowns[~domains.air] = n_potentials + currents
    return Elements(
        rr=rr,
        tets=tets,
        sigma=sigma,
        domains=domains,
        shared=shared,
        vertex_unknowns=vertex_unknowns,
        fem_unknowns=np.c_[vertex_unknowns[tets], edge_unknowns[which.reshape(-1, 6)]],
        current_unknowns=current_unknowns,
        current_signs=signs,
        n_potentials=n_potentials,
        n_unknowns=n_potentials + int(currents.max(initial=-1)) + 1,
    )
