"""Which blocks make up the system, and what solving it will cost.

Everything here is known before a single integral is computed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._core.bem.surface_domains import Boundary
from .._core.maths.points import centres
from .._core.solver.tree import Tree, build_tree, operations
from .elements import LARGE, Elements

_ASSEMBLY = 600  # operations' worth of time to integrate a far pair of triangles


class LargePlan(NamedTuple):
    """A large domain. Its first unknowns are eliminated before it joins the tree."""

    domain: int
    boundary: Boundary
    currents: np.ndarray
    potentials: np.ndarray
    n_lone: int  # potentials that go with the currents, if those go early
    early: bool

    @property
    def joined(self) -> np.ndarray:
        """The unknowns that reach the tree."""
        if self.early:
            return self.potentials[self.n_lone :]
        return np.r_[self.currents, self.potentials]

    @property
    def operations(self) -> float:
        """The work before the tree."""
        n = len(self.potentials)
        early = operations(len(self.currents), n) + operations(
            self.n_lone, n - self.n_lone
        )
        return _ASSEMBLY * len(self.boundary.tris) ** 2 + self.early * early


@dataclass(frozen=True)
class Plan:
    """The blocks of the elements, and the tree that joins them.

    The small blocks are the finite elements, the small domains, and last resistors to
    ground. Unless its currents are shared or wanted, a small domain's block is
    condensed to eq. (8), and is smaller than it is when first assembled.
    """

    elements: Elements
    large: list[LargePlan]
    small_domains: np.ndarray
    small_faces: np.ndarray  # their triangles
    slots: np.ndarray  # each one's three vertices and current, within its block
    full_sizes: np.ndarray  # of their blocks, before any is condensed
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
        kept, held, peak = self.kept, 0.0, 0.0
        for large in self.large[::-1]:
            m, n = len(large.currents), len(large.potentials)
            block = m * (m + n) + n * n if large.early else (m + n) ** 2
            peak = max(peak, held + 4 * block)
            held += 4 * (n * n if large.early and not kept[large.domain] else block)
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


def _plan_large(elements: Elements, d: int, lone: np.ndarray) -> LargePlan:
    boundary = elements.domains.boundary(d, last=~lone)
    n_lone = int(lone[boundary.vertices].sum())
    alone = len(elements.domains) == 1 and not len(elements.tets)
    return LargePlan(
        domain=d,
        boundary=boundary,
        currents=elements.current_unknowns[boundary.faces[boundary.n_air :]],
        potentials=elements.vertex_unknowns[boundary.vertices],
        n_lone=0 if elements.shared or alone else n_lone,
        early=not elements.shared,
    )


def _ground(
    rr: np.ndarray, usable: np.ndarray, lone: np.ndarray, large: list[LargePlan]
) -> int:
    """Pick a vertex in or next to the scalp, where a stray current does no harm."""
    if (usable & ~lone).any():
        usable = usable & ~lone
    candidates = np.flatnonzero(usable)
    if large and large[-1].boundary.n_air:
        candidates = np.intersect1d(candidates, large[-1].boundary.vertices)
    offsets = rr[candidates] - rr[candidates].mean(0)
    return int(candidates[np.linalg.norm(offsets, axis=1).argmax()])


def _small_domains(
    elements: Elements, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return their triangles and slots, then block sizes, unknowns and centres."""
    domains, n = elements.domains, elements.n_unknowns
    faces = np.flatnonzero(chosen[domains.owner])
    tris = domains.tris[faces]
    block = (np.cumsum(chosen, dtype=np.int64) - 1)[domains.owner[faces]]
    own = np.c_[elements.vertex_unknowns[tris], elements.current_unknowns[faces]]
    keys = block[:, None] * n + own
    pairs = np.unique(keys[own >= 0])
    starts = np.searchsorted(pairs // n, np.arange(chosen.sum() + 1))
    slots = np.where(own >= 0, np.searchsorted(pairs, keys) - starts[block, None], -1)
    middles = np.zeros((chosen.sum(), 3))
    np.add.at(middles, block, centres(elements.rr, tris))
    return (
        faces,
        slots,
        np.diff(starts),
        pairs % n,
        middles / np.bincount(block)[:, None],
    )


def make_plan(
    elements: Elements, axes: np.ndarray, cavities: list[np.ndarray], kept: np.ndarray
) -> Plan:
    """Lay out the blocks.

    The columns of ``axes`` are those of the mesh's lattice, and ``cavities`` holds the
    triangles around each pocket of air. The currents of the domains marked ``kept`` are
    wanted.
    """
    rr, lone = elements.rr, elements.lone_vertices
    # A constant on a cavity within one domain has no effect there, so it is fixed.
    floating = [wall for wall in cavities if lone[wall].all()]
    grounds, usable = [wall[0, 0] for wall in floating], elements.vertex_unknowns >= 0
    for wall in floating:
        usable[wall] = lone[wall[0, 0]] = False
    large = [_plan_large(elements, d, lone) for d in elements.large_domains]
    grounds.append(_ground(rr, usable, lone, large))

    small = np.diff(elements.domains.starts) <= LARGE
    faces, slots, full_sizes, unknowns, middles = _small_domains(elements, small)
    block = np.arange(len(full_sizes)).repeat(full_sizes)
    stays = (unknowns < elements.n_potentials) | (kept | elements.shared)[small][block]
    sizes, unknowns = np.bincount(block[stays], None, len(full_sizes)), unknowns[stays]
    starts = np.cumsum(
        np.r_[0, np.full(len(elements.tets), 10), sizes, [1] * len(grounds)]
    )
    unknowns = np.r_[
        elements.fem_unknowns.ravel(), unknowns, elements.vertex_unknowns[grounds]
    ]
    middles = np.r_[centres(rr, elements.tets), middles, rr[grounds]]
    # N alone is singular on a closed surface in air, until the currents have gone.
    held = elements.vertex_unknowns[lone & elements.shared]
    negative = np.arange(elements.n_unknowns) >= elements.n_potentials
    joined = [each.joined for each in large]
    tree = build_tree(starts, unknowns, middles @ axes, joined, negative, held)
    return Plan(
        elements,
        large,
        np.flatnonzero(small),
        faces,
        slots,
        full_sizes,
        starts,
        unknowns,
        tree,
        kept,
    )
