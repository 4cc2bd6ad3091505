"""Local repair of surfaces that cross themselves or the next layer.

Lengths are fractions of the mean radius of the surface that moves, which is about
75 mm for an inner skull. Every step treats all vertices at once, so the outcome
depends neither on their order nor on the axes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..._base.checks import check_option
from ..._base.messages import format_mm, warn
from .crossings import find_contacts, find_crossings, mean_radius
from .measures import Surface, components, enclosed_volume, unit, vertex_normals
from .search import TriangleSearch

ON_DEFECTS = ("repair", "raise")

_TOUCH = 1e-4  # layers that come closer than this touch
_GAP = 0.01, 0.09  # the least and the most that is opened between them
_DEEPEST = 0.06  # a deeper crossing of layers is refused
_FURTHEST = 0.15  # so is a repair that moves a vertex further
_MOST_MOVED = 0.1  # or that moves a greater fraction of the vertices
_FLAT = np.cos(np.radians(178))  # TetGen can stall on a triangle with a wider angle
_ROUNDS = 30
_REMAKE = (
    "Look at the surfaces with mne.viz.plot_bem, then edit them or make them anew."
)


class Repair(NamedTuple):
    """One change that was made to a surface.

    Attributes
    ----------
    surface : str
        The name of the surface that changed.
    kind : str
        ``"orientation"``, ``"unused vertices"``, ``"self-crossing"`` (which takes
        in folded and squashed triangles) or ``"layer crossing"``; for a volume mesh,
        ``"specks"`` or ``"zero conductivity"``; for a segmentation, ``"brain outside"``
        or ``"segmentation"``.
    points : array, shape (n_points, 3)
        Where it happened, in metres: the vertices that moved or were dropped, as
        they were before, or the centres of the triangles that were turned.
    largest_move : float
        The furthest that a vertex moved, in metres.
    message : str
        The warning that was given.
    """

    surface: str
    kind: str
    points: np.ndarray
    largest_move: float
    message: str


def refusal(fault: str) -> ValueError:
    """Make the error for a fault that the user asked not to have repaired."""
    return ValueError(f'{fault}. Mend the surface, or pass on_defects="repair".')


def repair_layers(
    surfaces: Sequence[Surface], on_defects: str = "repair"
) -> tuple[list[Surface], list[Repair]]:
    """Make checked surfaces, from inside to outside, simple and strictly nested.

    Self-crossings are smoothed away. Where two layers touch or cross a little, the
    inner one gives way, so the scalp stays under its electrodes. Each repair gives
    one warning, and a clean surface is returned as it is. Faults too large for a
    local repair are a ValueError, as are all faults with ``on_defects="raise"``.
    """
    check_option("on_defects", on_defects, ON_DEFECTS)
    done: list[Surface] = []
    repairs: list[Repair] = []
    for i, surface in reversed(list(enumerate(surfaces))):
        surface, found = _repair_self(surface, on_defects)
        repairs += found
        if done:
            wall = _Wall(done[-1])
            below = surfaces[i - 1] if i else None
            surface, found = _repair_nesting(surface, wall, below, on_defects)
            repairs += found
        if enclosed_volume(surface.rr, surface.tris) <= 0:
            raise ValueError(f"The {surface.name} is inside out. {_REMAKE}")
        done.append(surface)
    for repair in repairs:
        warn(repair.message)
    return done[::-1], repairs


class _Wall:
    """A surface that another has to stay inside."""

    def __init__(self, surface: Surface) -> None:
        self.name, self.rr, self.tris = surface
        self.search = TriangleSearch(self.rr, self.tris)

    def touched_by(self, surface: Surface) -> np.ndarray:
        """Return the triangles of a surface that touch or cross the wall."""
        margin = _TOUCH * mean_radius(surface.rr)
        return surface.tris[find_contacts(surface, self.search, margin)]

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Return the distance to the wall, negative outside it."""
        inside = self.search.winding(points) > 0
        return np.where(inside, 1, -1) * self.search.closest(points).distance

    def beneath(self, points: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Return the places at some depth under the nearest points of the wall."""
        near = self.search.closest(points)
        return near.point - depth[:, None] * near.normals(self.rr, self.tris)


def _adjacency(surface: Surface) -> csr_array:
    """Link each vertex to its neighbours, once each on a closed, oriented surface."""
    tris, n = surface.tris, len(surface.rr)
    sides = tris.ravel(), np.roll(tris, 1, axis=1).ravel()
    return coo_array((np.ones(tris.size), sides), shape=(n, n)).tocsr()


def _tangled(surface: Surface) -> np.ndarray:
    """Pair triangles that cross, and pair with itself each that is nearly a line."""
    _, rr, tris = surface
    sides = unit(rr[tris] - rr[np.roll(tris, 1, axis=1)])
    cosines = -np.einsum("tkd,tkd->tk", sides, np.roll(sides, 1, axis=1))
    flat = np.flatnonzero((cosines < _FLAT).any(axis=1))
    return np.r_[find_crossings(rr, tris, most=10 * len(tris)), np.c_[flat, flat]]


def _smooth(surface: Surface, pairs: np.ndarray, reach: int) -> Surface:
    """Move crossing triangles' vertices halfway to the mean of their neighbours."""
    links, rr = _adjacency(surface), surface.rr
    chosen = np.zeros(len(rr), bool)
    chosen[surface.tris[pairs]] = True
    for _ in range(reach):
        chosen |= links @ chosen > 0
    halfway = (rr + links @ rr / links.sum(1)[:, None]) / 2
    return surface._replace(rr=np.where(chosen[:, None], halfway, rr))


def _too_much(before: Surface, after: Surface) -> str:
    """Say why a repair is no longer local, or nothing if it still is."""
    moves = np.linalg.norm(after.rr - before.rr, axis=1)
    limit = _FURTHEST * mean_radius(before.rr)
    if np.mean(moves > 0) > _MOST_MOVED:
        return f"more than {_MOST_MOVED:.0%} of the vertices would have to move"
    if moves.max() > limit:
        return f"vertices would have to move more than {1e3 * limit:.1f} mm"
    return ""


def _record(before: Surface, after: Surface, kind: str, story: str) -> Repair:
    moves = np.linalg.norm(after.rr - before.rr, axis=1)
    message = (
        f"{story} by moving {np.sum(moves > 0)} of the {len(moves)} vertices of the "
        f"{before.name}, by at most {1e3 * moves.max():.2f} mm, at "
        f"{format_mm(before.rr[np.argmax(moves)])}."
    )
    return Repair(before.name, kind, before.rr[moves > 0], float(moves.max()), message)


def _repair_self(given: Surface, on_defects: str) -> tuple[Surface, list[Repair]]:
    pairs = _tangled(given)
    if not len(pairs):
        return given, []
    fault = f"The {given.name} crosses itself in {len(np.unique(pairs))} triangles"
    if np.all(pairs[:, 0] == pairs[:, 1]):
        fault = f"The {given.name} has triangles squashed to a line ({len(pairs)})"
    worst = given.tris[np.argmax(np.bincount(pairs.ravel()))]
    located = f"{fault}, most of all at {format_mm(given.rr[worst].mean(0))}"
    if on_defects == "raise":
        raise refusal(located)
    surface = given
    for step in range(_ROUNDS):
        surface = _smooth(surface, pairs, reach=step // 10)
        if reason := _too_much(given, surface):
            break
        pairs = _tangled(surface)
        if not len(pairs):
            story = f"{fault}. It was repaired"
            return surface, [_record(given, surface, "self-crossing", story)]
    reason = reason or "smoothing does not undo it"
    raise ValueError(f"{located}. That is beyond repair: {reason}. {_REMAKE}")


def _repair_nesting(
    given: Surface, wall: _Wall, below: Surface | None, on_defects: str
) -> tuple[Surface, list[Repair]]:
    touching = wall.touched_by(given)
    if not len(touching) and wall.search.winding(given.rr[:1])[0] > 0:
        return given, []
    fault = _describe_crossing(given, wall, touching)
    if on_defects == "raise":
        raise refusal(fault)
    surface = given
    gaps = _choose_gaps(given, wall, below, touching)
    pairs = np.empty((0, 2), np.int64)
    for _ in range(_ROUNDS):
        if len(pairs):
            surface = _smooth(surface, pairs, reach=0)
        else:
            surface = _pull_in(surface, wall, touching, gaps)
        if reason := _too_much(given, surface):
            break
        pairs = _tangled(surface)
        touching = wall.touched_by(surface)
        if not len(pairs) + len(touching) and wall.search.winding(surface.rr).all():
            story = f"{fault}. They were pulled apart"
            return surface, [_record(given, surface, "layer crossing", story)]
    reason = reason or "moving the inner one does not part them"
    raise ValueError(f"{fault}. That is beyond repair: {reason}. {_REMAKE}")


def _describe_crossing(surface: Surface, wall: _Wall, touching: np.ndarray) -> str:
    """Say where and how deeply two layers cross, and refuse a gross crossing."""
    radius = mean_radius(surface.rr)
    out, dent = -wall.clearance(surface.rr), _Wall(surface).clearance(wall.rr)
    points, depths = np.vstack([surface.rr, wall.rr]), np.r_[out, dent]
    depth = depths.max()
    where = format_mm(points[np.argmax(depths)])
    if np.mean(out > _TOUCH * radius) > 0.5:
        raise ValueError(
            f"The {surface.name} lies outside the {wall.name}, by as much as "
            f"{1e3 * depth:.1f} mm at {where}. Check that the surfaces are in the "
            "right order, and in the same units and coordinate frame."
        )
    both = f"The {surface.name} and the {wall.name}"
    if depth < -_TOUCH * radius:
        where = format_mm(surface.rr[touching[0]].mean(0))
        return f"{both} cross between their vertices near {where}"
    if depth <= _TOUCH * radius:
        return f"{both} touch at {where}"
    fault = f"{both} cross, {1e3 * depth:.2f} mm deep at {where}"
    if depth > _DEEPEST * radius:
        raise ValueError(
            f"{fault}. That is beyond repair: the limit for this head is "
            f"{1e3 * _DEEPEST * radius:.1f} mm. {_REMAKE}"
        )
    return fault


def _choose_gaps(
    surface: Surface, wall: _Wall, below: Surface | None, touching: np.ndarray
) -> np.ndarray:
    """Give each faulty patch the layer's mean thickness at its rim, within limits.

    A skull left far thinner than its surroundings would conduct like a hole. The
    next surface inside, ``below``, is left some clearance.
    """
    clearance = wall.clearance(surface.rr)
    links = _adjacency(surface)
    radius = mean_radius(surface.rr)
    faulty = clearance <= _TOUCH * radius
    faulty[touching] = True
    chosen = np.flatnonzero(faulty)
    patch = components(len(chosen), *links[chosen][:, chosen].nonzero())
    rim = faulty & (clearance > _TOUCH * radius)
    total = np.bincount(patch, (clearance * rim)[chosen])
    gaps = np.zeros(len(clearance))
    gaps[chosen] = (total / np.maximum(np.bincount(patch, rim[chosen]), 1))[patch]
    if below is not None:
        nearest = _Wall(below).search.closest(wall.search.closest(surface.rr).point)
        gaps = np.minimum(gaps, 0.75 * nearest.distance)
    return np.clip(gaps, _GAP[0] * radius, _GAP[1] * radius)


def _pull_in(
    surface: Surface, wall: _Wall, touching: np.ndarray, gaps: np.ndarray
) -> Surface:
    """Set stray vertices under the wall, and lower triangles that it cuts between."""
    rr = surface.rr.copy()
    radius = mean_radius(surface.rr)
    stray = wall.clearance(rr) <= _TOUCH * radius
    rr[stray] = wall.beneath(rr[stray], gaps[stray])
    cut = np.unique(touching[~stray[touching].any(axis=1)])
    rr[cut] -= _GAP[0] * radius * vertex_normals(surface.rr, surface.tris)[cut]
    return surface._replace(rr=rr)
