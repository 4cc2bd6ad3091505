"""Linear finite elements, for meshes so fine that they need a sparse matrix."""

import numpy as np
from scipy.sparse import csr_array

from ..._base.jit import kernel
from ..._base.threads import chunks, parallel_map
from ..maths.vectors import cross, dot, matvec, row, sub

_ROWS = 1 << 14  # in a chunk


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
            apex = row(rr, tets[t, k])
            a = sub(row(rr, others[0]), apex)
            b = sub(row(rr, others[1]), apex)
            c = sub(row(rr, others[2]), apex)
            # Times six volumes, these are the gradients of the hats.
            normals = (cross(b, c), cross(c, a), cross(a, b))
            opposite = cross(sub(c, a), sub(b, a))
            current = matvec(sigma[t], opposite)
            for j in range(3):
                at = start
                while at < end and columns[at] != others[j]:
                    at += 1
                if at == end:
                    columns[at], values[at] = others[j], 0.0
                    end += 1
                values[at] += dot(current, normals[j]) / (6 * abs(dot(a, normals[0])))
        ends[v] = end


def off_diagonal(rr: np.ndarray, tets: np.ndarray, sigma: np.ndarray) -> csr_array:
    """Assemble tensors (n, 3, 3). The diagonal is what makes each row sum to zero."""
    # By columns, this lists for each vertex the corners 4 t + k that it is.
    corners = np.ones(tets.size, bool), tets.ravel(), np.arange(tets.size + 1)
    users = csr_array(corners, (tets.size, len(rr))).tocsc()
    del corners

    def assemble(chunk: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        starts = users.indptr[chunk.start : chunk.stop + 1]
        most = 3 * (starts[-1] - starts[0])
        columns, values = np.empty(most, np.int32), np.empty(most)
        ends = np.empty(len(starts) - 1, np.int64)
        _rows(rr, tets, sigma, starts, users.indices, columns, values, ends)
        n = ends[-1]
        return values[:n].copy(), columns[:n].copy(), np.diff(ends, prepend=0)

    rows = parallel_map(assemble, chunks(len(rr), _ROWS))
    values, columns, counts = map(np.concatenate, zip(*rows, strict=True))
    starts = np.r_[0, np.cumsum(counts)].astype(np.int32)
    return csr_array((values, columns, starts), (len(rr), len(rr)))
