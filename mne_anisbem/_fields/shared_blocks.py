"""Factoring heads of one shape, which differ in some of their conductivities."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._core.solver.system import Condensed, DirectSolver
from .assembly import assemble
from .division import Discretisation
from .factoring import Factored, factor


def divided_alike(first: Discretisation, second: Discretisation) -> bool:
    """Say whether two such heads have the same elements, which merging may change."""
    return np.array_equal(first.tet_domain, second.tet_domain)


class SharedBlocks:
    """The large domains of the last head that was factored. They cost the most."""

    def __init__(self) -> None:
        self.system: Discretisation | None = None
        self.blocks: dict[int, Condensed] = {}

    def remember(self, factored: Factored) -> Factored:
        """Keep the blocks of a factored head, and return that."""
        if isinstance(factored.solver, DirectSolver):
            self.system = factored.system
            domains = self.system.elements.large_domains
            self.blocks = dict(zip(domains, factored.solver.large, strict=True))
        return factored

    def factor(
        self, system: Discretisation, reserve: float, kept: np.ndarray
    ) -> Factored:
        """Factor a head, with the blocks of the domains that conduct as before."""
        blocks, self.blocks = self.blocks, {}
        if blocks and self.system and divided_alike(self.system, system):
            before = self.system.elements.domains.sigma
            same = (before == system.elements.domains.sigma).all((1, 2))
            blocks = {
                domain: block
                for domain, block in blocks.items()
                if same[domain] and (block.currents or not kept[domain])
            }
            # A fresh start knows the cures for a head that is hard to factor.
            with suppress(ArithmeticError, np.linalg.LinAlgError):
                if blocks:
                    return self.remember(_factor_with(blocks, system, kept))
        del blocks
        return self.remember(factor(system, reserve, kept))


def _factor_with(
    blocks: dict[int, Condensed], system: Discretisation, kept: np.ndarray
) -> Factored:
    plan = system.plan(kept)
    changed = [large for large in plan.large if large.domain not in blocks]
    solver = assemble(replace(plan, large=changed), lambda work: None)
    fresh = iter(solver.large)
    solver.large = [blocks.get(large.domain) or next(fresh) for large in plan.large]
    solver.factor(np.float32, lambda work: None)
    return Factored(system, solver, {})
