"""Checks on the interfaces that users give, and on any points with simplices."""

from typing import Any

import numpy as np

from ..._base.messages import format_mm, logger
from .crossings import find_crossings
from .measures import area_vectors, areas, label_rows, patches, shells, unit
from .search import TriangleSearch

FLAT = 1e-9  # volume, or area, over that power of the longest edge
MERGE = (
    "merge the duplicate vertices (numpy.unique with axis=0 and return_inverse finds "
    "them)"
)


def _integers(name: str, values: Any, width: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape[1:] != (width,) or not len(array):
        raise ValueError(f"{name} must have the shape (n, {width}), got {array.shape}.")
    kind = array.dtype.kind
    whole = kind == "f" and (np.isfinite(array) & (array == np.round(array))).all()
    if kind not in "iu" and not whole:
        raise ValueError(f"{name} must hold whole numbers.")
    return np.array(array, np.int64, order="C")


def indexed(
    rr: Any, name: str, simplices: Any, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return points and simplices as native arrays, without the unused points."""
    rr, simplices = np.array(rr, float, order="C"), _integers(name, simplices, width)
    if rr.shape[1:] != (3,):
        raise ValueError(f"rr must have the shape (n, 3), got {rr.shape}.")
    low, high, n = simplices.min(), simplices.max(), len(rr)
    if low < 0 or high >= n:
        raise ValueError(
            f"{name} must index the {n} points from 0, but runs from {low} to {high}. "
            + index_cure(low, high, n)
        )
    rr, simplices = without_unused(rr, simplices)
    if len(rr) < n:
        logger.info(f"Dropping {n - len(rr)} unused points")
    if not np.isfinite(rr).all():
        raise ValueError("rr must be finite, but holds NaN or infinity.")
    return rr, simplices


def index_cure(low: float, high: float, n: int) -> str:
    """Say what to do about vertex numbers from low to high, for n vertices."""
    if low >= 1 and high == n:
        return "If the numbers count from 1, subtract 1."
    return "Check that the vertices are all there, and belong to this mesh."


def without_unused(
    rr: np.ndarray, simplices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that no simplex uses."""
    used = np.zeros(len(rr), bool)
    used[simplices] = True
    if used.all():
        return rr, simplices
    return rr[used], (np.cumsum(used, dtype=np.int64) - 1)[simplices]


def check_interfaces(
    rr: Any, tris: Any, sides: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return triangles that divide space into closed, consistently labelled domains."""
    rr, tris = indexed(rr, "tris", tris, 3)
    sides = _integers("sides", sides, 2)
    middles = rr[tris].mean(1)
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
    longest = np.linalg.norm(rr[tris] - rr[np.roll(tris, 1, 1)], axis=2).max(1)
    same = sides[:, 0] == sides[:, 1]
    twice = np.bincount(labels)[labels] > 1
    flat = areas(rr, tris) <= FLAT * longest**2
    faults = {
        "has the same domain on both sides. Remove it, or correct its sides": same,
        "is repeated. List each interface once, with the domain on either side": twice,
        "has no area. Move its vertices apart, or collapse it in a mesh editor": flat,
    }
    for fault, bad in faults.items():
        if bad.any():
            t = bad.argmax()
            raise ValueError(
                f"Triangle {t} of domain {sides[t].max()}, at {format_mm(middles[t])}, "
                f"{fault}."
            )
    _check_closed(rr, tris, sides)
    if len(pairs := find_crossings(rr, tris, most=1)):
        t, s = pairs[0]
        raise ValueError(
            f"The boundaries of domains {sides[t].max()} and {sides[s].max()} cross or "
            f"touch at {format_mm(middles[t])}. Interfaces may meet only in shared "
            f"vertices and edges: move them apart or, where they should meet, {MERGE}."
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
            f"loose piece at {format_mm(rr[skin[t]].mean(0))}. Enclose the pieces in "
            "a conducting domain, or join them at shared triangles. Remove one only if "
            "it is no part of the head."
        )


def _check_closed(rr: np.ndarray, tris: np.ndarray, sides: np.ndarray) -> None:
    """Each domain's boundary must run along every edge equally often each way."""
    ends = tris[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    edge = np.tile(label_rows(ends), 2)
    direction = np.sign(ends[:, 1] - ends[:, 0])
    domain = np.repeat(sides.T.ravel(), 3)
    key = np.unique(domain * len(ends) + edge, return_inverse=True)[1]
    bad = (np.bincount(key, np.r_[direction, -direction])[key] != 0) & (domain >= 0)
    if bad.any():
        at = bad.argmax()
        is_open = np.sum(key == key[at]) % 2
        fault = "is open" if is_open else "is labelled inconsistently"
        raise ValueError(
            f"The boundary of domain {domain[at]} {fault} at "
            f"{format_mm(rr[ends[at % len(ends)]].mean(0))}. Close any hole, share "
            "vertices where interfaces meet, and check that sides gives the domain "
            "behind, then in front of, each normal."
        )


def _check_labels(rr: np.ndarray, tris: np.ndarray, sides: np.ndarray) -> None:
    """Probe both sides of every patch: only the named domain may enclose a probe."""
    pair = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
    chosen = np.unique(patches(tris, pair), return_index=True)[1]
    step = 1e-7 * np.ptp(rr, axis=0).max() * unit(area_vectors(rr, tris[chosen]))
    middles = rr[tris[chosen]].mean(1)
    probes = np.r_[middles - step, middles + step]
    named = sides[chosen].T.ravel()
    for d in range(sides.max() + 1):
        boundary = np.r_[tris[sides[:, 0] == d], tris[sides[:, 1] == d, ::-1]]
        wrong = TriangleSearch(rr, boundary).winding(probes) != (named == d)
        if wrong.any():
            raise ValueError(
                f"The boundary of domain {d} is labelled inconsistently: it does not "
                f"enclose what sides says at {format_mm(probes[wrong.argmax()])}. "
                "Check that sides gives the domain behind, then in front of, each "
                "normal."
            )
