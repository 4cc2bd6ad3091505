"""Checks on the tetrahedra that users give, and the tetrahedra that are dropped."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..._base.messages import format_mm, logger, warn
from ..maths.points import centres
from .interface_checks import FLAT, MERGE, without_unused
from .surface_repair import Repair
from .tet_adjacency import FACES, connected_tets, match_faces, measure

# A loose component is a speck if it has at most this fraction of the volume, or this
# few tetrahedra. All specks together must stay within the third figure.
_SPECK_VOLUME, _SPECK_TETS, _ALL_SPECKS = 1e-3, 10, 1e-2


class Mesh(NamedTuple):
    """One connected, conforming mesh of tetrahedra with positive volumes."""

    rr: np.ndarray
    tets: np.ndarray
    across: np.ndarray  # the neighbour at each face, or -1
    volumes: np.ndarray
    kept: Any  # picks these tetrahedra from an array over those that were given
    repairs: list[Repair]


def check_tetrahedra(rr: np.ndarray, tets: np.ndarray, conducts: np.ndarray) -> Mesh:
    """Check the result of :func:`.interface_checks.indexed`, which this may overwrite.

    Specks, and tetrahedra for which ``conducts`` is false, are dropped with a warning.
    """
    repairs = []
    number = np.flatnonzero(conducts)
    if not len(number):
        raise ValueError("conductivity must be positive somewhere, but is all zero.")
    if insulated := len(number) < len(tets):
        fault = "have zero conductivity. They were dropped, and count as air"
        repairs.append(_dropped("zero conductivity", rr, tets[~conducts], fault))
        tets = tets[number]
    volumes = _orient(rr, tets, number)
    across, clash = match_faces(tets)
    if clash is not None:
        t, k = divmod(clash, 4)
        raise ValueError(
            "Tetrahedra overlap or are repeated at "
            f"{format_mm(rr[tets[t, FACES[k]]].mean(0))}, number {number[t]} among "
            "them. Remove the copies, or mesh again."
        )
    component = connected_tets(across, volumes, np.inf)
    if component.any():
        main = _main_component(rr, tets, component, volumes, number, insulated)
        fault = (
            f"({volumes[~main].sum() / volumes.sum():.2g} of the volume) are specks "
            "that share no face with the rest of the mesh. They were dropped; if they "
            "should touch it, merge their duplicate vertices"
        )
        repairs.append(_dropped("specks", rr, tets[~main], fault))
        tets, volumes, number = tets[main], volumes[main], number[main]
        across = np.r_[np.cumsum(main, dtype=np.int64) - 1, -1][across[main]]
    for repair in repairs:
        warn(repair.message)
    if repairs:
        rr, tets = without_unused(rr, tets)
    _look_for_cracks(rr, tets, across)
    return Mesh(rr, tets, across, volumes, number if repairs else slice(None), repairs)


def _dropped(kind: str, rr: np.ndarray, tets: np.ndarray, fault: str) -> Repair:
    message = f"{len(tets):,} tetrahedra {fault}."
    return Repair("mesh", kind, centres(rr, tets), 0.0, message)


def _orient(rr: np.ndarray, tets: np.ndarray, number: np.ndarray) -> np.ndarray:
    """Turn inverted tetrahedra in place, refuse flat ones, and return the volumes."""
    volumes, longest = measure(rr, tets)
    flat = np.abs(volumes) <= FLAT * longest * longest * longest
    if flat.any():
        t = flat.argmax()
        raise ValueError(
            f"{flat.sum()} tetrahedra are flat (they have no volume); the first is "
            f"number {number[t]}, at {format_mm(rr[tets[t]].mean(0))}. Mesh again, or "
            "move their vertices apart."
        )
    if len(inverted := np.flatnonzero(volumes < 0)):
        logger.info(f"Turning {len(inverted)} inverted tetrahedra the right way")
        tets[inverted, 0], tets[inverted, 1] = tets[inverted, 1], tets[inverted, 0]
    return np.abs(volumes)


def _main_component(
    rr: np.ndarray,
    tets: np.ndarray,
    component: np.ndarray,
    volumes: np.ndarray,
    number: np.ndarray,
    insulated: bool,
) -> np.ndarray:
    """Mark the tetrahedra of the largest component, if all the others are specks."""
    sizes = np.bincount(component)
    fractions = np.bincount(component, volumes) / volumes.sum()
    largest, *others = np.argsort(-fractions, kind="stable")
    specks = (fractions <= _SPECK_VOLUME) | (sizes <= _SPECK_TETS)
    if specks[others].all() and fractions[others].sum() <= _ALL_SPECKS:
        return component == largest
    member = np.argmax(component == others[0])
    cure = f"If they should touch, {MERGE}. If a gap parts them, fill it with tissue"
    if insulated:
        cure = "If tetrahedra of zero conductivity part them, give those a positive one"
    raise ValueError(
        f"The tetrahedra form {len(sizes)} disconnected pieces, and too much is loose "
        f"to be dropped: {fractions[others].sum():.1%} of the volume. The second "
        f"largest piece has {sizes[others[0]]} tetrahedra, among which number "
        f"{number[member]} at {format_mm(rr[tets[member]].mean(0))}. {cure}. Remove a "
        "piece only if it is no part of the head."
    )


def _look_for_cracks(rr: np.ndarray, tets: np.ndarray, across: np.ndarray) -> None:
    tet, face = np.nonzero(across < 0)
    middles = centres(rr, tets[tet[:, None], FACES[face]])
    cracks = cKDTree(middles).query_pairs(1e-7 * np.ptp(rr), output_type="ndarray")
    if len(cracks):
        warn(
            f"The mesh has a crack of {len(cracks)} faces, which no current crosses, "
            f"at {format_mm(middles[cracks[0, 0]])}. If that is not meant, {MERGE}."
        )
