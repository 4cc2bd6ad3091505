"""Filling in the blocks of a plan."""

import math
from collections.abc import Callable

import numpy as np

from .._base.threads import chunks, parallel_map
from .._core.bem.boundary_operators import assemble_large, assemble_small
from .._core.bem.triangle_integrals import SIZE, triangle_table
from .._core.fem.quadratic_elements import assemble_quadratic
from .._core.solver.blocks import LargeBlock, SmallBlocks
from .._core.solver.dense import eliminate
from .._core.solver.system import Condensed, DirectSolver, Front
from .block_plan import LargePlan, Plan


def _small_domains(plan: Plan, chunk: slice, starts: np.ndarray) -> np.ndarray:
    """Return the full blocks of some of the small domains, one after the other.

    ``starts`` says where the triangles of each of them begin, and where they end.
    """
    elements, domains = plan.elements, plan.elements.domains
    span = slice(starts[0], starts[-1])
    faces = plan.small.faces[span]
    sizes = plan.small.full_sizes[chunk]
    owner = domains.owner[faces]
    origin = domains.rr[domains.tris[domains.starts[owner], :1]]
    corners = domains.rr[domains.tris[faces]] - origin
    table = triangle_table(corners @ domains.mapping[owner])
    z = elements.current_signs[faces] / table[:, SIZE, 0]
    c = domains.c[plan.small.numbers[chunk]]
    slots = plan.small.slots[span]
    entries = np.zeros(np.sum(sizes**2))
    assemble_small(table, starts - span.start, slots, z, c, sizes, entries)
    return entries


def _condense(entries: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Eliminate the last unknowns of full blocks, given the old and new sizes."""
    if np.array_equal(before, after):
        return entries
    condensed = []
    for flat, n in zip(np.split(entries, np.cumsum(before**2)), after, strict=False):
        block = flat.reshape(math.isqrt(len(flat)), -1)
        currents = np.linalg.solve(block[n:, n:], block[n:, :n])
        condensed.append((block[:n, :n] - block[:n, n:] @ currents).ravel())
    return np.concatenate(condensed)


def _small_blocks(plan: Plan) -> SmallBlocks:
    """Assemble the finite elements, the small domains and the resistors to ground."""
    elements, domains = plan.elements, plan.elements.domains
    rr = elements.rr
    n_fem = len(elements.tets)
    full_sizes, sizes = plan.small.full_sizes, np.diff(plan.starts)
    offsets = np.r_[0, np.cumsum(sizes**2)]
    entries = np.zeros(offsets[-1])
    blocks = entries[: 100 * n_fem].reshape(-1, 100)
    assemble_quadratic(rr[elements.tets], elements.sigma, blocks)

    starts = np.r_[0, np.cumsum(np.diff(domains.starts)[plan.small.numbers])]

    def fill(chunk: slice) -> None:
        full = _small_domains(plan, chunk, starts[chunk.start : chunk.stop + 1])
        span = slice(offsets[n_fem + chunk.start], offsets[n_fem + chunk.stop])
        entries[span] = _condense(full, full_sizes[chunk], sizes[n_fem:][chunk])

    n_small = len(plan.small.numbers)
    size = 1 + int(5e4 * n_small / (1 + np.sum(np.diff(starts) ** 2)))
    parallel_map(fill, chunks(n_small, size))
    # Loads sum to zero, so any resistor gives the same answer. These are about as
    # strong as the tissue.
    strongest = max(elements.sigma.max(initial=0), domains.sigma.max(initial=0))
    entries[offsets[n_fem + n_small] :] = 0.1 * strongest * np.ptp(rr, axis=0).max()
    return SmallBlocks(plan.starts, plan.unknowns, offsets, entries)


def _large_block(large: LargePlan, signs: np.ndarray, keep_currents: bool) -> Condensed:
    """Assemble a large domain. The condensed formulation reduces it to eq. (8)."""
    boundary, currents, potentials = large.boundary, large.currents, large.potentials
    m, n, k = len(currents), len(potentials), large.n_interior
    signs = signs[boundary.faces[boundary.n_air :]]
    if not large.early:
        matrix = np.zeros((m + n, m + n), np.float32)
        assemble_large(boundary, signs, matrix[:m], matrix[m:, m:])
        return Condensed(LargeBlock(large.joined, m, matrix), None, None)
    panel, corner = np.zeros((m, m + n), np.float32), np.zeros((n, n), np.float32)
    assemble_large(boundary, signs, panel, corner)
    eliminate(panel, corner, m)
    eliminate(corner[:k], corner[k:, k:], 0)
    return Condensed(
        LargeBlock(large.joined, 0, np.ascontiguousarray(corner[k:, k:])),
        Front(currents, potentials, m, panel) if keep_currents and m else None,
        Front(potentials[:k], potentials[k:], 0, corner[:k]) if k else None,
    )


def assemble(plan: Plan, advance: Callable[[float], object]) -> DirectSolver:
    """Assemble a plan."""
    large: list[Condensed] = []
    for each in plan.large[::-1]:  # the scalp first, as most of its block is let go
        signs = plan.elements.current_signs
        large.insert(0, _large_block(each, signs, plan.kept[each.domain]))
        advance(each.operations)
    return DirectSolver(_small_blocks(plan), large, plan.tree, np.zeros(0, np.float32))
