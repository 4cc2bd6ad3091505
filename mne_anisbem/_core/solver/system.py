"""A factored system, and solves that check their own accuracy, eq. (11)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .blocks import SmallBlocks, subtract_action
from .elimination import factor_tree
from .substitution import Condensed, Front, substitute
from .tree import Tree

_TOLERANCE = 1e-5  # on the error that remains, relative within each watched compartment
_MOST_STEPS = 6


@dataclass
class DirectSolver:
    """The blocks of a matrix and their factor."""

    small: SmallBlocks
    large: list[Condensed]
    tree: Tree
    panels: np.ndarray  # the factor; empty until factored

    @property
    def nbytes(self) -> int:
        """The memory that the matrices take."""
        arrays = [self.small.entries, self.panels]
        for block, *fronts in self.large:
            arrays += [block.matrix, *(front.panel for front in fronts if front)]
        return sum(array.nbytes for array in arrays)

    def factor(self, dtype: type, advance: Callable[[float], object]) -> None:
        """Factor the blocks; ArithmeticError means that the precision is too low."""
        blocks = [large.block for large in self.large]
        if dtype is np.float64:
            blocks = [block.in_double() for block in blocks]
        self.panels = factor_tree(self.tree, self.small, blocks, dtype, advance)

    def solve(self, loads: np.ndarray, watched: list[np.ndarray]) -> np.ndarray:
        """Solve for loads (n_unknowns, k) that sum to zero, and overwrite them.

        Each array in ``watched`` lists potentials whose differences must be right.
        ArithmeticError means that the factor is too coarse for that.
        """
        pending: list[tuple[Front, np.ndarray, bool]] = []
        for kind, is_potential in (("currents", False), ("interior", True)):
            for front in filter(None, (getattr(large, kind) for large in self.large)):
                own = loads[front.pivots].astype(np.float32)
                if own.any():
                    passed = np.zeros((len(front.border), own.shape[1]), np.float32)
                    front.forward(own, passed)
                    loads[front.border] += passed - passed.mean(0) * (not is_potential)
                    loads[front.pivots] = 0
                pending.insert(0, (front, own, is_potential))
        x = self._refine(loads, watched)
        for front, own, is_potential in pending:
            border = x[front.border]
            level = border.mean(0)  # taken out so that it costs no digits
            front.backward(own, (border - level).astype(np.float32))
            x[front.pivots] = own + is_potential * level
        return x

    def _refine(self, loads: np.ndarray, watched: list[np.ndarray]) -> np.ndarray:
        """Solve on the tree, and correct by the residual until that is negligible."""
        blocks = [large.block for large in self.large]
        step = loads.astype(self.panels.dtype)
        substitute(self.tree, self.panels, step)
        x, before = step.astype(float), 1.0
        for _ in range(_MOST_STEPS):
            subtract_action(self.small, blocks, step, loads)
            step[:] = loads
            substitute(self.tree, self.panels, step)
            x += step
            size = max(relative_change(step[own], x[own]) for own in watched)
            if size * min(size / before, 1) < _TOLERANCE:
                return x
            if not size < before / 3:
                break
            before = size
        raise ArithmeticError("Refinement does not converge.")


def relative_change(step: np.ndarray, x: np.ndarray) -> float:
    """Return the largest spread of a column of step over that of x."""
    ratio = step.std(0, dtype=float) / np.maximum(x.std(0), 1e-300)
    return float(np.nan_to_num(ratio, nan=np.inf).max())
