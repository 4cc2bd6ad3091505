"""The memory that solving a head takes, and what would make it fit."""

import numpy as np

from .._base.memory import gigabytes, require_memory
from .._head.head import Head
from .._head.memory_estimates import BYTES_PER_TET, fem_memory
from .block_plan import Plan
from .division import discretise, with_pieces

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


def _condensed_memory(head: Head, limit: float) -> float:
    if BYTES_PER_TET * len(head.tets) > limit:
        return np.inf
    system = discretise(head, "condensed", with_pieces(head, "condensed"))
    if rough_memory(head, len(system.elements.tets)) > 2 * limit:
        return np.inf
    return planned_memory(head, system.plan())


def _advice(head: Head, way: str, alone: float, reserve: float, limit: float) -> str:
    """List the cures. Each is held against the limit, and any one is enough."""
    cures = []
    if alone < 0.9 * limit and head.voxels is None:  # voxels take theirs in any case
        cures.append(
            f"The head alone takes {gigabytes(alone)}, so use fewer sources or "
            "channels."
        )
    if way == "symmetric" and _condensed_memory(head, limit) + reserve < limit:
        cures.append("It would fit with formulation='condensed'.")
    if head.sizes is not None:
        cures.append(head.sizes.smaller(limit - reserve, way, alone))
    elif way == "linear":
        cures.append("Use a coarser mesh, and pass finite_elements='linear'.")
    elif can_be_linear(head) and linear_memory(head) + reserve < limit:
        cures.append(
            "It would fit with finite_elements='linear', in the condensed formulation; "
            "those are accurate only if about a millimetre in size."
        )
    else:
        cures.append("Use a mesh with fewer triangles or tetrahedra.")
    return " ".join(cures)


def require_room(head: Head, way: str, alone: float, size: float | None = None) -> None:
    """Refuse a solve that is past the limit.

    ``way`` is a formulation, or "linear". The head takes ``alone`` bytes, and ``size``
    with the gain that is to follow.
    """
    total = alone if size is None else size
    how = "linear elements" if way == "linear" else f"the {way} formulation"
    require_memory(
        total,
        f"Solving this head with {how}",
        lambda limit: _advice(head, way, alone, total - alone, limit),
    )
