"""Which blocks make up the system, and what solving it will cost.

Everything here is known before a single integral is computed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._core.bem.surface_domains import Boundary
from .._core.maths.points import centres
from .._core.solver.tree import Tree, elimination_tree, operations
from .elements import LARGE, Elements

_ASSEMBLY = 600  # operations' worth of time to integrate a far pair of triangles


class LargePlan(NamedTuple):
    """A large domain. Its first unknowns are eliminated before it joins the tree."""

    domain: int
    boundary: Boundary
    currents: np.ndarray
    potentials: np.ndarray
    n_interior: int  # potentials that go with the currents, if those go early
    early: bool

    @property
    def joined(self) -> np.ndarray:
        """The unknowns that reach the tree."""
        if self.early:
            return self.potentials[self.n_interior :]
        return np.r_[self.currents, self.potentials]

    @property
    def operations(self) -> float:
        """The work before the tree."""
        n = len(self.potentials)
        early = operations(len(self.currents), n)
        early += operations(self.n_interior, n - self.n_interior)
        return _ASSEMBLY * len(self.boundary.tris) ** 2 + self.early * early


class SmallDomains(NamedTuple):
    """The domains that are assembled many at a time."""

    numbers: np.ndarray
    faces: np.ndarray  # their triangles
    slots: np.ndarray  # each one's three vertices and current, within its block
    full_sizes: np.ndarray  # of their blocks, before any is condensed


@dataclass(frozen=True)
class Plan:
    """The blocks of the elements, and the tree that joins them.

    The small blocks are the finite elements, the small domains, and last resistors to
    ground. Unless its currents are shared or wanted, a small domain's block is
    condensed to eq. (8), and is smaller than it is when first assembled.
    """

    elements: Elements
    large: list[LargePlan]
    small: SmallDomains
    starts: np.ndarray
    unknowns: np.ndarray
    tree: Tree
    kept: np.ndarray  # the domains whose currents stay in memory

    @property
    def operations(self) -> float:
        """The work to assemble and factor."""
        tree = float(self.tree.operations.sum())
        return tree + sum(large.operations for large in self.large)

    def memory(self) -> tuple[float, float]:
        """Estimate the bytes at the peak and at the end."""
        held = peak = 0.0
        for large in self.large[::-1]:
            m, n = len(large.currents), len(large.potentials)
            block = m * (m + n) + n * n if large.early else (m + n) ** 2
            peak = max(peak, held + 4 * block)
            let_go = large.early and not self.kept[large.domain]
            held += 4 * (n * n if let_go else block)
        held += 8 * float(np.sum(np.diff(self.starts).astype(float) ** 2))
        peak = max(peak, held + 4 * self.tree.peak_entries())
        return peak, held + 4 * int(self.tree.offsets[-1])

    def count_entries(self) -> int:
        """Count the entries of the system matrix that some block fills."""
        n, wanted = self.elements.n_unknowns, self.elements.n_counted
        owner = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        used = (self.unknowns >= 0) & (self.unknowns < wanted)
        where = owner[used], self.unknowns[used]
        incidence = csr_array((np.ones(used.sum(), bool), where), (len(self.starts), n))
        rows, columns = (incidence.T @ incidence).nonzero()
        # Unknowns that are in the same large blocks form a class.
        member = np.zeros((n, len(self.large) + 1), bool)
        for k, large in enumerate(self.large):
            member[large.potentials, k] = member[large.currents, k] = True
        classes, label, counts = np.unique(
            member[:wanted], axis=0, return_inverse=True, return_counts=True
        )
        meet, label = classes @ classes.T, label.ravel()
        return int(counts @ meet @ counts + np.sum(~meet[label[rows], label[columns]]))


def _plan_large(elements: Elements, d: int, interior: np.ndarray) -> LargePlan:
    boundary = elements.domains.boundary(d, last=~interior)
    currents = elements.current_unknowns[boundary.faces[boundary.n_air :]]
    potentials = elements.vertex_unknowns[boundary.vertices]
    early = not elements.shared
    alone = len(elements.domains) == 1 and not len(elements.tets)
    n_interior = int(interior[boundary.vertices].sum()) if early and not alone else 0
    return LargePlan(d, boundary, currents, potentials, n_interior, early)


def ground_nodes(
    elements: Elements, cavities: list[np.ndarray], interior: np.ndarray
) -> list[int]:
    """Pick the vertices that get a resistor to ground. The head's own is the last.

    A constant on a cavity within one domain has no effect there, so it is fixed. The
    head is grounded in or next to the scalp, where a stray current does no harm.
    """
    floating = [wall for wall in cavities if interior[wall].all()]
    usable = elements.vertex_unknowns >= 0
    for wall in floating:
        usable[wall] = False
    if (usable & ~interior).any():
        usable &= ~interior
    candidates = np.flatnonzero(usable)
    domains, large = elements.domains, elements.large_domains
    if large and domains.air[scalp := domains.owner == large[-1]].any():
        candidates = np.intersect1d(candidates, domains.tris[scalp])
    offsets = elements.rr[candidates] - elements.rr[candidates].mean(0)
    outermost = candidates[np.linalg.norm(offsets, axis=1).argmax()]
    return [*(wall[0, 0] for wall in floating), outermost]


def small_domains(
    elements: Elements, chosen: np.ndarray
) -> tuple[SmallDomains, np.ndarray]:
    """Lay out the full blocks of the marked domains, and list their unknowns."""
    domains, n = elements.domains, elements.n_unknowns
    faces = np.flatnonzero(chosen[domains.owner])
    block = (np.cumsum(chosen, dtype=np.int64) - 1)[domains.owner[faces]]
    corners = elements.vertex_unknowns[domains.tris[faces]]
    touched = np.c_[corners, elements.current_unknowns[faces]]
    keys = block[:, None] * n + touched
    pairs = np.unique(keys[touched >= 0])
    owner, unknowns = np.divmod(pairs, n)
    first = np.searchsorted(owner, np.arange(chosen.sum() + 1))
    slots = np.where(touched < 0, -1, np.searchsorted(pairs, keys) - first[block, None])
    return SmallDomains(np.flatnonzero(chosen), faces, slots, np.diff(first)), unknowns


def small_blocks(
    elements: Elements, grounds: list[int], kept: np.ndarray
) -> tuple[SmallDomains, np.ndarray, np.ndarray, np.ndarray]:
    """Return the small domains, and every small block's start, unknowns and centre."""
    rr, domains = elements.rr, elements.domains
    chosen = np.diff(domains.starts) <= LARGE
    small, unknowns = small_domains(elements, chosen)
    owner = np.arange(chosen.sum()).repeat(small.full_sizes)
    block = np.arange(chosen.sum()).repeat(np.diff(domains.starts)[chosen])
    middles = np.zeros((chosen.sum(), 3))
    np.add.at(middles, block, centres(rr, domains.tris[small.faces]))
    middles /= np.bincount(block)[:, None]

    stays = (unknowns < elements.n_potentials) | (kept | elements.shared)[chosen][owner]
    sizes = np.bincount(owner[stays], None, len(middles))
    sizes = np.r_[np.full(len(elements.tets), 10), sizes, [1] * len(grounds)]
    grounded = elements.vertex_unknowns[grounds]
    unknowns = np.r_[elements.fem_unknowns.ravel(), unknowns[stays], grounded]
    middles = np.r_[centres(rr, elements.tets), middles, rr[grounds]]
    return small, np.r_[0, np.cumsum(sizes)], unknowns, middles


def make_plan(
    elements: Elements, axes: np.ndarray, cavities: list[np.ndarray], kept: np.ndarray
) -> Plan:
    """Lay out the blocks.

    The columns of ``axes`` are those of the mesh's lattice, and ``cavities`` holds the
    triangles around each pocket of air. The currents of the domains marked ``kept`` are
    wanted.
    """
    interior = elements.interior_vertices
    grounds = ground_nodes(elements, cavities, interior)
    interior[grounds[:-1]] = False  # a resistor touches them too
    large = [_plan_large(elements, d, interior) for d in elements.large_domains]
    small, starts, unknowns, middles = small_blocks(elements, grounds, kept)
    # N alone is singular on a closed surface in air, until the currents have gone.
    held = elements.vertex_unknowns[interior & elements.shared]
    negative = np.arange(elements.n_unknowns) >= elements.n_potentials
    joined = [each.joined for each in large]
    tree = elimination_tree(starts, unknowns, middles @ axes, joined, negative, held)
    return Plan(elements, large, small, starts, unknowns, tree, kept)
