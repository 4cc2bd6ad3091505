"""Filling in the blocks of a plan."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from .._base.threads import chunks, parallel_map
from .._core.bem.boundary_operators import assemble_large, assemble_small
from .._core.bem.triangle_integrals import SIZE, triangle_table
from .._core.fem.quadratic_elements import assemble_quadratic
from .._core.solver.blocks import LargeBlock, SmallBlocks
from .._core.solver.dense import eliminate
from .._core.solver.system import Condensed, DirectSolver, Front
from .block_plan import LargePlan, Plan, SmallDomains, small_domains
from .elements import Elements


def _small_domains(
    elements: Elements, small: SmallDomains, use: Callable[[slice, np.ndarray], object]
) -> None:
    """Hand ``use`` each chunk of the domains, with their full blocks in a row."""
    domains = elements.domains
    counts = np.diff(domains.starts)[small.numbers]
    first = np.r_[0, np.cumsum(counts)]

    def integrate(chunk: slice) -> None:
        starts = first[chunk.start : chunk.stop + 1]
        span = slice(starts[0], starts[-1])
        faces = small.faces[span]
        sizes = small.full_sizes[chunk]
        owner = domains.owner[faces]
        origin = domains.rr[domains.tris[domains.starts[owner], :1]]
        corners = domains.rr[domains.tris[faces]] - origin
        table = triangle_table(corners @ domains.mapping[owner])
        z = elements.current_signs[faces] / table[:, SIZE, 0]
        c = domains.c[small.numbers[chunk]]
        slots = small.slots[span]
        entries = np.zeros(np.sum(sizes**2))
        assemble_small(table, starts - span.start, slots, z, c, sizes, entries)
        use(chunk, entries)

    size = 1 + int(5e4 * len(counts) / (1 + np.sum(counts**2)))
    parallel_map(integrate, chunks(len(counts), size))


def domain_rows(elements: Elements, chosen: np.ndarray, rows: np.ndarray) -> csr_array:
    """Return some unknowns' rows of the sum of the marked small domains' blocks."""
    small, unknowns = small_domains(elements, chosen)
    sizes = small.full_sizes
    offsets = np.r_[0, np.cumsum(sizes**2)]
    entries = np.empty(offsets[-1])

    def fill(chunk: slice, blocks: np.ndarray) -> None:
        entries[offsets[chunk.start] : offsets[chunk.stop]] = blocks

    _small_domains(elements, small, fill)
    each = np.split(unknowns, np.cumsum(sizes)[:-1])
    columns = np.concatenate([np.tile(names, len(names)) for names in each])
    where = unknowns.repeat(sizes.repeat(sizes)), columns
    return csr_array((entries, where), (elements.n_unknowns,) * 2)[rows]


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

    def fill(chunk: slice, full: np.ndarray) -> None:
        span = slice(offsets[n_fem + chunk.start], offsets[n_fem + chunk.stop])
        entries[span] = _condense(full, full_sizes[chunk], sizes[n_fem:][chunk])

    _small_domains(elements, plan.small, fill)
    n_small = len(plan.small.numbers)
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
