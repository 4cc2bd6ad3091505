"""Which blocks make up the system, and what solving it will cost.

Everything here is known before a single integral is computed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .conductor import LARGE, Conductor
from .domains import Boundary
from .tree import Tree, build_tree, operations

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
    """The blocks of a conductor, and the tree that joins them.

    The small blocks are the cells, the small domains, and last a resistor to ground.
    """

    conductor: Conductor
    large: list[LargePlan]
    small_domains: np.ndarray
    small_faces: np.ndarray  # their triangles
    slots: np.ndarray  # each one's three vertices and current, within its block
    starts: np.ndarray
    unknowns: np.ndarray
    tree: Tree

    @property
    def operations(self) -> float:
        """The work to assemble and factor."""
        tree = float(self.tree.operations.sum())
        return tree + sum(large.operations for large in self.large)

    def memory(self, kept: np.ndarray) -> tuple[float, float]:
        """Estimate the bytes at the peak and at the end.

        The currents of the domains marked ``kept`` stay in memory.
        """
        held = peak = 0.0
        for large in self.large[::-1]:
            m, n = len(large.currents), len(large.potentials)
            block = m * (m + n) + n * n if large.early else (m + n) ** 2
            peak = max(peak, held + 4 * block)
            held += 4 * (n * n if large.early and not kept[large.domain] else block)
        held += 8 * float(np.sum(np.diff(self.starts) ** 2))
        return max(peak, held + 4 * self.tree.peak_entries()), held + 4 * int(
            self.tree.offsets[-1]
        )

    def count_entries(self) -> int:
        """Count the entries of the system matrix that some block fills."""
        n, wanted = self.conductor.n_unknowns, self.conductor.n_counted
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


def _plan_large(conductor: Conductor, d: int, lone: np.ndarray) -> LargePlan:
    boundary = conductor.domains.boundary(d, last=~lone)
    n_lone = int(lone[boundary.vertices].sum())
    return LargePlan(
        domain=d,
        boundary=boundary,
        currents=conductor.current_unknowns[boundary.faces[boundary.n_air :]],
        potentials=conductor.vertex_unknowns[boundary.vertices],
        n_lone=0
        if conductor.shared or lone.all(where=conductor.vertex_unknowns >= 0)
        else n_lone,
        early=not conductor.shared,
    )


def _ground(conductor: Conductor, lone: np.ndarray, large: list[LargePlan]) -> int:
    """Pick a vertex in or next to the scalp, where a stray current does no harm."""
    if large and large[-1].boundary.n_air:
        return int(large[-1].boundary.vertices[-1])
    candidates = np.flatnonzero((conductor.vertex_unknowns >= 0) & ~lone)
    if not len(candidates):
        return int(conductor.domains.tris[0, 0])
    rr = conductor.rr[candidates]
    return int(candidates[np.linalg.norm(rr - rr.mean(0), axis=1).argmax()])


def make_plan(conductor: Conductor, axes: np.ndarray) -> Plan:
    """Lay out the blocks. The columns of ``axes`` are those of the mesh's lattice."""
    rr, domains, n = conductor.rr, conductor.domains, conductor.n_unknowns
    lone = conductor.lone_vertices
    large = [_plan_large(conductor, d, lone) for d in conductor.large_domains]
    is_small = np.diff(domains.starts) <= LARGE
    faces = np.flatnonzero(is_small[domains.owner])
    block = (np.cumsum(is_small) - 1)[domains.owner[faces]]

    own = np.c_[
        conductor.vertex_unknowns[domains.tris[faces]],
        conductor.current_unknowns[faces],
    ]
    keys = block[:, None] * n + own
    pairs = np.unique(keys[own >= 0])
    starts = np.searchsorted(pairs, np.arange(is_small.sum() + 1) * n)
    slots = np.where(own >= 0, np.searchsorted(pairs, keys) - starts[block, None], -1)
    middles = np.zeros((is_small.sum(), 3))
    np.add.at(middles, block, rr[domains.tris[faces]].mean(1))
    middles /= np.bincount(block)[:, None]

    ground, n_cells = _ground(conductor, lone, large), len(conductor.tets)
    starts = np.r_[
        10 * np.arange(n_cells), 10 * n_cells + np.r_[starts, starts[-1] + 1]
    ]
    unknowns = np.r_[
        conductor.cell_unknowns.ravel(), pairs % n, conductor.vertex_unknowns[ground]
    ]
    centres = np.r_[rr[conductor.tets].mean(1), middles, rr[[ground]]]
    # N alone is singular on a closed surface in air, until the currents have gone.
    held = conductor.vertex_unknowns[lone & conductor.shared]
    negative = np.arange(n) >= conductor.n_potentials
    joined = [each.joined for each in large]
    tree = build_tree(starts, unknowns, centres @ axes, joined, negative, held)
    small = np.flatnonzero(is_small)
    return Plan(conductor, large, small, faces, slots, starts, unknowns, tree)
