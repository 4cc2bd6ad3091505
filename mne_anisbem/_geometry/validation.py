"""Checks on the tetrahedra and interfaces that users give."""

from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .._support.messages import logger, place, warn
from .crossings import find_crossings
from .mesh import (
    FACES,
    area_vectors,
    areas,
    components,
    label_rows,
    neighbours,
    patches,
    shells,
    signed_volumes,
    unit,
)
from .search import TriangleSearch

_FLAT = 1e-9  # volume, or area, over that power of the longest edge


def _integers(name: str, values: Any, width: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[1:] != (width,) or not len(array):
        raise ValueError(f"{name} must have the shape (n, {width}), got {array.shape}.")
    if array.dtype.kind not in "iuf" or (array != np.round(array)).any():
        raise ValueError(f"{name} must hold whole numbers.")
    return np.array(array, np.int64, order="C")


def _indexed(
    rr: Any, name: str, simplices: Any, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return points and simplices as native arrays, without the unused points."""
    rr, simplices = np.array(rr, float, order="C"), _integers(name, simplices, width)
    if rr.shape[1:] != (3,):
        raise ValueError(f"rr must have the shape (n, 3), got {rr.shape}.")
    if simplices.min() < 0 or simplices.max() >= len(rr):
        raise ValueError(
            f"{name} must index the {len(rr)} points from 0, but runs from "
            f"{simplices.min()} to {simplices.max()}. If it counts from 1, subtract 1."
        )
    used, inverse = np.unique(simplices.ravel(), return_inverse=True)
    if len(used) < len(rr):
        logger.info(f"Dropping {len(rr) - len(used)} unused points")
    if not np.isfinite(rr[used]).all():
        raise ValueError("rr must be finite, but holds NaN or infinity.")
    return rr[used], inverse.reshape(-1, width)


def _longest_edges(corners: np.ndarray) -> np.ndarray:
    edges = [corners - np.roll(corners, k, 1) for k in (1, 2)]
    return np.linalg.norm(np.concatenate(edges, 1), axis=2).max(1)


def _parity(tris: np.ndarray) -> np.ndarray:
    """Return 1 or -1 for each triangle, which turning it over changes."""
    return np.sign(tris - np.roll(tris, 1, 1)).prod(1)


def check_tetrahedra(rr: Any, tets: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return one connected, conforming mesh of tetrahedra with positive volumes."""
    rr, tets = _indexed(rr, "tets", tets, 4)
    volumes = signed_volumes(rr, tets)
    flat = np.abs(volumes) <= _FLAT * _longest_edges(rr[tets]) ** 3
    if flat.any():
        raise ValueError(
            f"{flat.sum()} tetrahedra are flat (they have no volume); the first is "
            f"number {flat.argmax()}, at {place(rr[tets[flat.argmax()]].mean(0))}. "
            "Mesh again, or move their vertices apart."
        )
    if (volumes < 0).any():
        logger.info(f"Turning {np.sum(volumes < 0)} inverted tetrahedra the right way")
        tets[volumes < 0] = tets[volumes < 0][:, [1, 0, 2, 3]]
    faces = tets[:, FACES].reshape(-1, 3)
    labels = label_rows(faces)
    count = np.bincount(labels)
    bad = ((count > 2) | (np.abs(np.bincount(labels, _parity(faces))) > 1))[labels]
    if bad.any():
        raise ValueError(
            "Tetrahedra overlap or are repeated at "
            f"{place(rr[faces[bad][0]].mean(0))}, number {bad.argmax() // 4} among "
            "them. Remove the copies, or mesh again."
        )
    across = neighbours(tets)
    tet, face = np.nonzero(across >= 0)
    piece = components(len(tets), tet, across[tet, face])
    if piece.any():
        sizes = np.bincount(piece)
        member = np.argmax(piece == sizes.argmin())
        raise ValueError(
            f"The tetrahedra form {len(sizes)} disconnected pieces; the smallest has "
            f"{sizes.min()} of them, among which number {member} at "
            f"{place(rr[tets[member]].mean(0))}. Remove the loose pieces or, if they "
            "should touch, merge their duplicate vertices."
        )
    middles = rr[faces[count[labels] == 1]].mean(1)
    cracks = cKDTree(middles).query_pairs(1e-7 * np.ptp(rr), output_type="ndarray")
    if len(cracks):
        warn(
            f"The mesh has a crack of {len(cracks)} faces, which no current crosses, "
            f"at {place(middles[cracks[0, 0]])}. If that is not meant, merge its "
            "duplicate vertices."
        )
    return rr, tets


def check_interfaces(
    rr: Any, tris: Any, sides: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return triangles that divide space into closed, consistently labelled domains."""
    rr, tris = _indexed(rr, "tris", tris, 3)
    sides, middles = _integers("sides", sides, 2), rr[tris].mean(1)
    if len(sides) != len(tris) or sides.min() < -1:
        raise ValueError(
            f"sides must name two domains for each of the {len(tris)} triangles, "
            "counting from 0, with -1 for air."
        )
    named = np.unique(sides[sides >= 0])
    if (gaps := named != np.arange(len(named))).any():
        raise ValueError(
            f"Domain {gaps.argmax()} has no triangles. Number them without gaps."
        )
    labels = label_rows(tris)
    for bad, fault in (
        (sides[:, 0] == sides[:, 1], "has the same domain on both sides"),
        (np.bincount(labels)[labels] > 1, "is repeated"),
        (areas(rr, tris) <= _FLAT * _longest_edges(rr[tris]) ** 2, "has no area"),
    ):
        if bad.any():
            t = bad.argmax()
            raise ValueError(
                f"Triangle {t} of domain {sides[t].max()}, at {place(middles[t])}, "
                f"{fault}. List each interface once, with the domain on either side."
            )
    _check_closed(rr, tris, sides)
    if len(pairs := find_crossings(rr, tris, most=1)):
        t, s = pairs[0]
        raise ValueError(
            f"The boundaries of domains {sides[t].max()} and {sides[s].max()} cross or "
            f"touch at {place(middles[t])}. Interfaces may meet only in shared "
            "vertices and edges."
        )
    _check_labels(rr, tris, sides)
    _check_one_body(rr, tris, sides)
    return rr, tris, sides


def _check_one_body(rr: np.ndarray, tris: np.ndarray, sides: np.ndarray) -> None:
    """One surface towards air must face outwards; any others are cavities."""
    skin = np.r_[tris[sides[:, 1] < 0], tris[sides[:, 0] < 0, ::-1]]
    domain = np.r_[sides[sides[:, 1] < 0, 0], sides[sides[:, 0] < 0, 1]]
    patch, volumes = shells(rr, skin)
    if (n := np.sum(volumes > 0)) > 1:
        t = np.argmax(patch == np.where(volumes > 0, volumes, np.inf).argmin())
        raise ValueError(
            f"The head falls into {n} disconnected pieces. Domain {domain[t]} has a "
            f"loose piece at {place(rr[skin[t]].mean(0))}. Remove it, or join it."
        )


def _check_closed(rr: np.ndarray, tris: np.ndarray, sides: np.ndarray) -> None:
    """Each domain's boundary must run along every edge equally often each way."""
    ends = tris[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    edge, way = np.tile(label_rows(ends), 2), np.sign(ends[:, 1] - ends[:, 0])
    domain = np.repeat(sides.T.ravel(), 3)
    key = np.unique(domain * len(ends) + edge, return_inverse=True)[1]
    bad = (np.bincount(key, np.r_[way, -way])[key] != 0) & (domain >= 0)
    if bad.any():
        at = bad.argmax()
        fault = (
            "is open" if np.sum(key == key[at]) % 2 else "is labelled inconsistently"
        )
        raise ValueError(
            f"The boundary of domain {domain[at]} {fault} at "
            f"{place(rr[ends[at % len(ends)]].mean(0))}. Close any hole, share "
            "vertices where interfaces meet, and check that sides gives the domain "
            "behind, then in front of, each normal."
        )


def _check_labels(rr: np.ndarray, tris: np.ndarray, sides: np.ndarray) -> None:
    """Probe both sides of every patch: only the named domain may enclose a probe."""
    pair = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
    chosen = np.unique(patches(tris, pair), return_index=True)[1]
    step = 1e-7 * np.ptp(rr, axis=0).max() * unit(area_vectors(rr, tris[chosen]))
    middles = rr[tris[chosen]].mean(1)
    probes, named = np.r_[middles - step, middles + step], sides[chosen].T.ravel()
    for d in range(sides.max() + 1):
        own = np.r_[tris[sides[:, 0] == d], tris[sides[:, 1] == d, ::-1]]
        wrong = TriangleSearch(rr, own).winding(probes) != (named == d)
        if wrong.any():
            raise ValueError(
                f"The boundary of domain {d} is labelled inconsistently: it does not "
                f"enclose what sides says at {place(probes[wrong.argmax()])}. Check "
                "that sides gives the domain behind, then in front of, each normal."
            )
