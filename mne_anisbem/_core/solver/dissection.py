"""Bisecting blocks by position, along the cuts that sever fewest unknowns."""

import numpy as np

from ..._base.jit import kernel

_LEAF = 1400  # rows of the blocks in a leaf: 140 finite elements
_BINS = 1024
# The axes and face diagonals. Faces of a body-centred lattice lie across the latter.
_DIRECTIONS = np.r_[
    np.eye(3), np.eye(3) + np.eye(3)[[1, 2, 0]], np.eye(3) - np.eye(3)[[1, 2, 0]]
]
_N = len(_DIRECTIONS)
_LEAST = 2000  # blocks whose cut is worth smoothing
_NEAR = 5  # times the power 2/3 of their number are near enough to the cut to move


@kernel
def _best_cut(counts: np.ndarray, n_blocks: int) -> tuple[int, int]:
    """Pick the direction and bin with the fewest unknowns cut for its balance.

    ``counts`` holds the blocks in each bin, and the change there in the number of
    unknowns that are cut. The direction is -1 if no cut leaves a tenth on each side.
    """
    best, choice = np.inf, (-1, 0)
    for d in range(_N):
        left = cut = 0
        for at in range(counts.shape[1]):
            left, cut = left + counts[d, at, 0], cut + counts[d, at, 1]
            balance = left * (n_blocks - left) / n_blocks**2
            if balance >= 0.09 and cut + 1 < best * balance:
                best, choice = (cut + 1) / balance, (d, at)
    return choice


@kernel
def _split(
    blocks: np.ndarray,
    bins: np.ndarray,
    starts: np.ndarray,
    unknowns: np.ndarray,
    slot: np.ndarray,
) -> tuple[int, int]:
    """Find the best cut of some blocks, given their bins along each direction.

    ``slot`` is work space with a zero for each unknown, and is left so.
    """
    n_seen = n_bins = 0
    most = 1
    for i, b in enumerate(blocks):
        most += starts[b + 1] - starts[b]
        for d in range(_N):
            n_bins = max(n_bins, bins[i, d] + 1)
    counts = np.zeros((_N, n_bins, 2), np.int32)
    seen, span = np.empty(most, np.int64), np.empty((most, 2, _N), np.int16)
    for i, b in enumerate(blocks):
        for d in range(_N):
            counts[d, bins[i, d], 0] += 1
        for j in range(starts[b], starts[b + 1]):
            u = unknowns[j]
            if u >= 0 and slot[u] == 0:
                slot[u] = n_seen = n_seen + 1
                seen[n_seen] = u
                for d in range(_N):
                    span[n_seen, 0, d] = span[n_seen, 1, d] = bins[i, d]
            elif u >= 0:
                s = np.uint64(slot[u])
                for d in range(_N):
                    span[s, 0, d] = min(span[s, 0, d], bins[i, d])
                    span[s, 1, d] = max(span[s, 1, d], bins[i, d])
    for k in range(1, n_seen + 1):
        slot[seen[k]] = 0
        for d in range(_N):
            counts[d, span[k, 0, d], 1] += 1
            counts[d, span[k, 1, d], 1] -= 1
    return _best_cut(counts, len(blocks))


@kernel
def _smooth(
    blocks: np.ndarray,
    near: np.ndarray,
    side: np.ndarray,
    starts: np.ndarray,
    unknowns: np.ndarray,
    touching: np.ndarray,
) -> None:
    """Move blocks across a jagged cut wherever that severs no more unknowns.

    Only those listed in ``near`` move. ``touching`` is work space with two zeros for
    each unknown, which count its blocks on either side, and is left so.
    """
    for i, b in enumerate(blocks):
        for j in range(starts[b], starts[b + 1]):
            touching[unknowns[j], side[i]] += 1
    for yielding in (0, 0, 1, 1):  # the side that gives way where it makes no odds
        for i in near:
            b, here = blocks[i], side[i]
            gain = 0
            for j in range(starts[b], starts[b + 1]):
                u = unknowns[j]
                if u >= 0:
                    gain += (touching[u, here] == 1) - (touching[u, 1 - here] == 0)
            if gain > 0 or (gain == 0 and here == yielding):
                side[i] = 1 - here
                for j in range(starts[b], starts[b + 1]):
                    touching[unknowns[j], here] -= 1
                    touching[unknowns[j], 1 - here] += 1
    for b in blocks:
        for j in range(starts[b], starts[b + 1]):
            touching[unknowns[j], 0] = touching[unknowns[j], 1] = 0


def bisect(
    starts: np.ndarray, unknowns: np.ndarray, centres: np.ndarray, leaf: int = _LEAF
) -> tuple[np.ndarray, np.ndarray]:
    """Build a binary tree over blocks, with children numbered before parents.

    A leaf has at most ``leaf`` rows of blocks, or one block. Returns each node's two
    children (-1 for a leaf), and each block's leaf.
    """
    heights = _DIRECTIONS @ centres.T
    sizes = np.diff(starts)
    slot = np.zeros(unknowns.max() + 1, np.int32)
    home = np.empty(len(sizes), np.int64)
    touching = np.zeros((len(slot) + 1, 2), np.int32)  # the last is for -1
    children: list[tuple[int, int]] = []

    def grow(blocks: np.ndarray) -> int:
        if len(blocks) == 1 or sizes[blocks].sum() <= leaf:
            home[blocks] = len(children)
            pair = (-1, -1)
        else:
            height = heights.take(blocks, 1)
            height -= height.min(1, keepdims=True)
            height *= min(_BINS, len(blocks)) / (height.max() or 1)
            bins = height.T.astype(np.int16, order="C")
            d, at = _split(blocks, bins, starts, unknowns, slot)
            left = bins[:, d] <= at
            if d >= 0 and len(blocks) > _LEAST:
                away = abs(2 * (bins[:, d] - at) - 1)
                n = int(_NEAR * len(blocks) ** (2 / 3))
                near = np.flatnonzero(away <= np.partition(away, n)[n])
                _smooth(blocks, near, left.view(np.uint8), starts, unknowns, touching)
            if d < 0 or left.all() or not left.any():
                left = np.arange(len(blocks)) % 2 == 0
            pair = grow(blocks[left]), grow(blocks[~left])
        children.append(pair)
        return len(children) - 1

    grow(np.arange(len(sizes)))
    return np.array(children), home
