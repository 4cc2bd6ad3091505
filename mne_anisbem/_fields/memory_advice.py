"""The memory that solving a head takes, and what would make it fit."""

from functools import partial

from .._base.memory import gigabytes, require_memory
from .._head.head import Head
from .._head.memory_estimates import BYTES_PER_TET, fem_memory
from .block_plan import Plan
from .division import discretise

_LINEAR_TET, _LINEAR_VERTEX = 200, 1500  # bytes, beyond the head itself


def linear_memory(head: Head) -> float:
    """Estimate the bytes of a solve by multigrid."""
    return _LINEAR_TET * len(head.tets) + _LINEAR_VERTEX * len(head.rr)


def rough_memory(head: Head, n_blocks: int) -> float:
    """Estimate, without a plan, the bytes of a direct solve with so many blocks."""
    return BYTES_PER_TET * len(head.tets) + fem_memory(n_blocks)


def planned_memory(head: Head, plan: Plan, reserve: float = 0.0) -> float:
    """Return the bytes of a direct solve, after which ``reserve`` more are taken."""
    peak, held = plan.memory()
    return BYTES_PER_TET * len(head.tets) + max(peak, held + reserve)


def can_be_linear(head: Head) -> bool:
    """Say whether linear elements can solve a head: it must be all tetrahedra."""
    return not len(head.tris) and head.voxels is None


def _fits_condensed(head: Head, reserve: float, limit: float) -> bool:
    if BYTES_PER_TET * len(head.tets) > limit:
        return False
    system = discretise(head, "condensed")
    hopeless = rough_memory(head, len(system.elements.tets)) > 2 * limit
    return not hopeless and planned_memory(head, system.plan()) + reserve < limit


def _cures(head: Head, method: str, alone: float, reserve: float, limit: float) -> str:
    """List the cures. Each is held against the limit, and any one is enough."""
    cures = []
    if alone < 0.9 * limit and head.voxels is None:  # voxels take theirs in any case
        size = gigabytes(alone)
        cures.append(f"The head alone takes {size}, so use fewer sources or channels.")
    if method == "symmetric" and _fits_condensed(head, reserve, limit):
        cures.append("It would fit with formulation='condensed'.")
    if head.sizes is not None:
        cures.append(head.sizes.smaller(limit - reserve, method, alone))
    elif method == "linear":
        cures.append("Use a coarser mesh, and pass finite_elements='linear'.")
    elif can_be_linear(head) and linear_memory(head) + reserve < limit:
        cures.append(
            "It would fit with finite_elements='linear', in the condensed formulation; "
            "those are accurate only if about a millimetre in size."
        )
    else:
        cures.append("Use a mesh with fewer triangles or tetrahedra.")
    return " ".join(cures)


def require_fit(head: Head, method: str, alone: float, reserve: float = 0.0) -> None:
    """Refuse a solve that is past the limit.

    ``method`` is a formulation, or "linear". The head takes ``alone`` bytes, and the
    gain that is to follow adds ``reserve``.
    """
    how = "linear elements" if method == "linear" else f"the {method} formulation"
    cures = partial(_cures, head, method, alone, reserve)
    require_memory(alone + reserve, f"Solving this head with {how}", cures)
