"""Gmsh meshes, in formats 2 and 4."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from ..._base.checks import PathLike
from ..._base.messages import join_names, logger, warn
from ..text import existing_file
from .sections import Contents, Solids, parse

# The faces of a pyramid, a prism and a hexahedron, each in order around it.
_FACES = {
    5: "0123 014 124 234 304",
    6: "012 345 0143 1254 2035",
    8: "0123 4567 0154 1265 2376 3047",
}


def read_gmsh(
    fname: PathLike, named: Collection[int] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points, the tetrahedra and their tags.

    A tetrahedron in several physical groups takes its tag from among ``named``, if it
    can.
    """
    path = existing_file(fname)
    try:
        contents = parse(path.read_bytes())
        if contents.solids:
            tets, tags = _tetrahedra(contents)
            rr, tets = _resolve_nodes(contents, tets)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a whole Gmsh mesh: {error}. Copy it again, or export it "
            "from Gmsh in format 2.2 or 4.1."
        ) from error
    if not contents.solids:
        raise ValueError(
            f"{path} holds no tetrahedra or other solids. Mesh it in three dimensions "
            "(gmsh -3), with each volume in a physical group, or Gmsh leaves it out."
        )
    _warn_of_losses(path, contents)
    del contents  # it holds the file's bytes
    return rr, *_one_tag_each(path, len(rr), tets, tags, named)


def _warn_of_losses(path: Path, contents: Contents) -> None:
    # Gmsh names the file of a single partition after it.
    suffix = re.search(r"_0*([1-9]\d*)$", path.stem)
    alone = suffix is not None and contents.partitions == {int(suffix[1])}
    found, total = len(contents.partitions), contents.n_partitions
    if found < total or (alone and not total):
        warn(
            f"{path} seems to hold only part of a partitioned mesh. Merge the parts "
            "in Gmsh, and save them as one file (Mesh.PartitionSplitMeshFiles = 0)."
        )
    if any(solids.curved for solids in contents.solids):
        warn(
            f"{path} has elements of higher order. Only their corners are used, so "
            "curved faces become flat."
        )


def _in_groups(contents: Contents) -> Iterator[Solids]:
    """Repeat the solids of format 4 for each physical group, as format 2 does."""
    for solids in contents.solids:
        entity = int(solids.entity[0])
        if entity in contents.ghosts:
            continue
        if entity not in contents.volumes:
            yield solids
            continue
        parent, groups, _ = contents.volumes[entity]
        for group in groups or [0]:
            yield solids._replace(
                physical=np.full_like(solids.entity, group),
                entity=np.full_like(solids.entity, parent),
            )


def _tetrahedra(contents: Contents) -> tuple[np.ndarray, np.ndarray]:
    """Return all solids as tetrahedra, with the file's node numbers, and their tags."""
    blocks = list(_in_groups(contents))
    tets, tags, n_split = [], [], 0
    # A file may leave the physical tags at 0 and label its entities only.
    physical = any(solids.physical.any() for solids in blocks)
    for solids in blocks:
        corners = solids.corners
        labels = solids.physical if physical else solids.entity
        if corners.shape[1] > 4:
            n_split += len(corners)
            corners, owner = _split_solids(corners)
            labels = labels[owner]
        tets.append(corners)
        tags.append(labels)
    if n_split:
        logger.info(f"Cut {n_split:,} hexahedra, prisms or pyramids into tetrahedra")
    kind = "physical" if physical else "geometrical"
    logger.info(f"Read {sum(map(len, tets)):,} tetrahedra with their {kind} tags")
    joined = np.concatenate(tags)
    for group, whole in contents.renamed.items() if physical else ():
        joined[joined == group] = whole
    return np.concatenate(tets), joined


def _resolve_nodes(
    contents: Contents, tets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn node numbers, which may come in any order and with gaps, into indices."""
    if not sum(map(len, contents.numbers)):
        raise ValueError("it has no nodes")
    rr = np.concatenate(contents.points, dtype=float)
    numbers, first, same = np.unique(
        np.concatenate(contents.numbers, dtype=np.int64),
        return_index=True,
        return_inverse=True,
    )
    if len(numbers) < len(rr) and not np.array_equal(rr, rr[first[same]]):
        raise ValueError("it gives one number to nodes in different places")
    low, high = int(numbers[0]), int(numbers[-1])
    if tets.min() < low or tets.max() > high:
        raise ValueError("an element has a node that is not listed")
    if low >= 0 and high < 10 * len(rr):
        index = np.full(high + 1, -1, np.int64)
        index[numbers] = first
        indices = index[tets]
    else:
        places = np.searchsorted(numbers, tets)
        indices = np.where(numbers[places] == tets, first[places], -1)
    if indices.min() < 0:
        raise ValueError("an element has a node that is not listed")
    return rr, indices


def _one_tag_each(
    path: Path,
    n_points: int,
    tets: np.ndarray,
    tags: np.ndarray,
    named: Collection[int],
) -> tuple[np.ndarray, np.ndarray]:
    """Keep one copy of a tetrahedron that is listed for several groups.

    A named group goes before the others, and then a small one before a large one.
    """
    weights = np.random.default_rng(0).integers(2**60, size=n_points, dtype=np.int64)
    keys = weights[tets[:, 0]]  # equal for equal tetrahedra, and hardly ever for others
    for corner in tets.T[1:]:
        keys += weights[corner]
    if np.diff(np.sort(keys)).all():
        return tets, tags
    labels, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    unnamed = np.array([label not in named for label in labels.tolist()])
    order = np.lexsort(((sizes + unnamed * len(tags))[group], keys))
    twice = np.flatnonzero(np.diff(keys[order]) == 0)
    better, worse = order[twice], order[twice + 1]
    same = (np.sort(tets[better], 1) == np.sort(tets[worse], 1)).all(1)
    better, worse = group[better[same]], group[copies := worse[same]]
    logger.info(f"Dropping {len(copies):,} further copies of tetrahedra")
    if (doubt := (better != worse) & (unnamed[better] == unnamed[worse])).any():
        pairs = np.unique(better[doubt] * len(labels) + worse[doubt])
        choices = [
            f"{labels[won]} rather than {labels[lost]}"
            for won, lost in zip(*np.divmod(pairs, len(labels)), strict=True)
        ]
        warn(
            f"Some tetrahedra of {path} are in several physical groups, and take the "
            f"tag of the smallest: {join_names(choices)}. To choose, give conductivity "
            "as a dict without the tags that should yield."
        )
    return np.delete(tets, copies, 0), np.delete(tags, copies)


def _split_solids(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut pyramids, prisms or hexahedra into tetrahedra, and give each one's solid.

    Each face is cut from its lowest-numbered corner, so that neighbours agree, and is
    joined to the lowest corner of the solid.
    """
    apex = corners.min(1)
    tets, owners = [], []
    for face in _FACES[corners.shape[1]].split():
        ring = corners[:, [int(k) for k in face]]
        rows = np.flatnonzero(ring.min(1) != apex)
        turn = (ring[rows].argmin(1)[:, None] + np.arange(len(face))) % len(face)
        ring = ring[rows[:, None], turn]
        for k in range(1, len(face) - 1):
            tets.append(np.c_[apex[rows], ring[:, [0, k, k + 1]]])
            owners.append(rows)
    return np.concatenate(tets), np.concatenate(owners)
