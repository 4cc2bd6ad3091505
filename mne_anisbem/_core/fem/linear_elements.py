"""Linear finite elements, for meshes so fine that they need a sparse matrix."""

import numpy as np
from scipy.sparse import csr_array

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.vectors import cross, dot, row, sub

_ROWS = 1 << 14  # in a piece of work


@kernel
def _users(tets: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
    """List, vertex by vertex, the corners 4 t + k that each is."""
    at = starts.copy()
    for t in range(len(tets)):
        for k in range(4):
            out[at[tets[t, k]]] = 4 * t + k
            at[tets[t, k]] += 1


@kernel
def _rows(
    rr: np.ndarray,
    tets: np.ndarray,
    sigma: np.ndarray,
    starts: np.ndarray,
    users: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Write the rows of eq. (9) for the vertices whose users begin at ``starts``."""
    end = 0
    for v in range(len(ends)):
        start = end
        for user in users[starts[v] : starts[v + 1]]:
            t, k = user // 4, user % 4
            others = tets[t, (k + 1) % 4], tets[t, (k + 2) % 4], tets[t, (k + 3) % 4]
            own = row(rr, tets[t, k])
            a = sub(row(rr, others[0]), own)
            b = sub(row(rr, others[1]), own)
            c = sub(row(rr, others[2]), own)
            # Times six volumes, these are the gradients of the hats.
            normals = (cross(b, c), cross(c, a), cross(a, b))
            opposite = cross(sub(c, a), sub(b, a))
            current = (
                dot(row(sigma[t], 0), opposite),
                dot(row(sigma[t], 1), opposite),
                dot(row(sigma[t], 2), opposite),
            )
            for j in range(3):
                at = start
                while at < end and columns[at] != others[j]:
                    at += 1
                if at == end:
                    columns[at], values[at], end = others[j], 0.0, end + 1
                values[at] += dot(current, normals[j]) / (6 * abs(dot(a, normals[0])))
        ends[v] = end


def off_diagonal(rr: np.ndarray, tets: np.ndarray, sigma: np.ndarray) -> csr_array:
    """Assemble tensors (n, 3, 3). The diagonal is what makes each row sum to zero."""
    starts = np.r_[0, np.cumsum(np.bincount(tets.ravel(), minlength=len(rr)))]
    users = np.empty(tets.size, np.int64)
    _users(tets, starts, users)

    def piece(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = starts[part.start : part.stop + 1]
        room, ends = 3 * (own[-1] - own[0]), np.empty(len(own) - 1, np.int64)
        columns, values = np.empty(room, np.int32), np.empty(room)
        _rows(rr, tets, sigma, own, users, columns, values, ends)
        return (
            values[: ends[-1]].copy(),
            columns[: ends[-1]].copy(),
            np.diff(np.r_[0, ends]),
        )

    parts = zip(*parallel_map(piece, chunks(len(rr), _ROWS)), strict=True)
    values, columns, counts = (np.concatenate(part) for part in parts)
    return csr_array(
        (values, columns, np.r_[0, np.cumsum(counts)].astype(np.int32)), (len(rr),) * 2
    )
