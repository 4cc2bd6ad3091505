"""Checking that a surface is one closed, outward sheet."""

import numpy as np

from ..._base.checks import check_option
from ..._base.messages import format_mm, warn
from .crossings import mean_radius
from .interface_checks import MERGE, index_cure, without_unused
from .measures import Surface, areas, components, enclosed_volume, label_rows
from .surface_repair import ON_DEFECTS, Repair, refusal

_REMAKE = "Mend it in a mesh editor, or make the surface anew."
_SPECKS = 0.02  # of a surface's area


def check_surface(
    surface: Surface, on_defects: str = "repair"
) -> tuple[Surface, list[Repair]]:
    """Make sure that a surface is one closed manifold that faces outwards.

    Unused vertices are dropped and reversed triangles are turned, each with a
    warning, unless ``on_defects`` is ``"raise"``. Any other fault is a ValueError.
    No vertex moves: crossings are left to :func:`.surface_repair.repair_layers`.
    """
    check_option("on_defects", on_defects, ON_DEFECTS)
    name, rr, tris = surface = as_arrays(surface)
    _check_triangles(surface)
    repairs = []

    def report(kind: str, points: np.ndarray, fault: str, cure: str) -> None:
        if on_defects == "raise":
            raise refusal(f"{fault}, the first at {format_mm(points[0])}")
        repairs.append(Repair(name, kind, points, 0.0, f"{fault}. {cure}"))

    inward = _find_reversed(surface, _pair_sides(surface))
    if inward.any():
        count = f"{inward.sum()} of the {len(tris)}"
        fault = f"{count} triangles of the {name} face inwards"
        report("orientation", rr[tris[inward]].mean(1), fault, "They were turned.")
        tris = np.where(inward[:, None], tris[:, ::-1], tris)
    used = np.bincount(tris.ravel(), minlength=len(rr)) > 0
    if not used.all():
        fault = f"No triangle of the {name} uses {np.sum(~used)} of its vertices"
        report("unused vertices", rr[~used], fault, "They were dropped.")
        rr, tris = without_unused(rr, tris)
    for repair in repairs:
        warn(repair.message)
    return Surface(name, rr, np.ascontiguousarray(tris)), repairs


def as_arrays(surface: Surface) -> Surface:
    """Check shapes and values, and copy to the types that compiled code takes."""
    name, rr, tris = surface.name, np.asarray(surface.rr), np.asarray(surface.tris)
    for what, array in (("vertices", rr), ("triangles", tris)):
        if array.shape[1:] != (3,) or len(array) < 4 or array.dtype.kind not in "iuf":
            raise ValueError(
                f"The {what} of the {name} must be numbers of the shape (n, 3), n at "
                f"least 4, got {array.dtype} of the shape {array.shape}."
            )
    bad = np.flatnonzero(~(np.abs(rr) < 1e30).all(axis=1))
    if len(bad):
        raise ValueError(
            f"The {name} has vertices that are NaN or infinite ({len(bad)}, the first "
            f"is number {bad[0]}). {_REMAKE}"
        )
    if not np.all((tris >= 0) & (tris < len(rr)) & (tris == np.round(tris))):
        raise ValueError(
            f"The triangles of the {name} must hold whole vertex numbers from 0 to "
            f"{len(rr) - 1}, but run from {tris.min()} to {tris.max()}. "
            + index_cure(tris.min(), tris.max(), len(rr))
        )
    rr, tris = np.array(rr, np.float64, order="C"), np.array(tris, np.int64, order="C")
    return Surface(name, rr, tris)


def _refuse(
    surface: Surface, fault: str, simplices: np.ndarray, cure: str = _REMAKE
) -> None:
    """Raise an error if there are any faulty vertices, edges or triangles."""
    if len(simplices):
        raise ValueError(
            f"The {surface.name} {fault} ({len(simplices)} in all, the first at "
            f"{format_mm(surface.rr[simplices[0]].mean(0))}). {cure}"
        )


def _check_triangles(surface: Surface) -> None:
    _, rr, tris = surface
    area = areas(rr, tris)
    _refuse(surface, "has triangles without area", tris[area <= 1e-12 * area.mean()])
    labels = label_rows(tris)
    repeated = np.bincount(labels)[labels] > 1
    _refuse(surface, "has triangles that are listed more than once", tris[repeated])


def _pair_sides(surface: Surface) -> np.ndarray:
    """Return the two sides on each edge; side 3 t + k starts at corner k of t."""
    edges = surface.tris[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    labels = label_rows(edges)
    order = np.argsort(labels, kind="stable")
    count = np.bincount(labels)
    distinct = edges[order[np.cumsum(count) - 1]]
    fault = "is not a manifold: it has edges with more than two triangles"
    _refuse(surface, fault, distinct[count > 2])
    fault = "has a hole: there are edges with only one triangle"
    rim = np.unique(distinct[count == 1])
    seam = len(np.unique(surface.rr[rim], axis=0)) < len(rim)
    cure = f"Vertices coincide there, as in an STL file: {MERGE}." if seam else _REMAKE
    _refuse(surface, fault, distinct[count == 1], cure)
    return order.reshape(-1, 2).T


def _disconnected(surface: Surface, component: np.ndarray) -> ValueError:
    """Make the error for several closed sheets, with the cure that suits their size."""
    name, rr, tris = surface
    area = np.bincount(component, areas(rr, tris))
    main, second = np.argsort(-area, kind="stable")[:2]
    loose = tris[component == second]
    fraction = 1 - area[main] / area.sum()
    cure = "If the small ones are specks, keep only the largest piece."
    if fraction > _SPECKS:
        cure = (
            "Dropping a piece would lose part of the head. If the pieces lie side by "
            "side, as hemispheres do, use one surface that encloses them all, or "
            "AnisoBEMModel.from_interfaces. If one lies within another, give each as "
            "a surface of its own to AnisoBEMModel.from_surfaces."
        )
    return ValueError(
        f"The {name} is in {len(area)} separate pieces, with {fraction:.1%} of its "
        f"area outside the largest. The next has {len(loose)} triangles around "
        f"{format_mm(rr[loose].mean((0, 1)))}. {cure}"
    )


def _find_reversed(surface: Surface, sides: np.ndarray) -> np.ndarray:
    """Mark the triangles that face inwards, on a surface that has an outside."""
    name, rr, tris = surface
    n = len(tris)
    corners = tris.ravel()
    starts, ends = sides, sides - sides % 3 + (sides + 1) % 3
    clash = corners[starts[0]] == corners[starts[1]]  # both run the same way
    # Around a vertex of a manifold, the corners of triangles make a single fan.
    across = np.where(clash, [starts[1], ends[1]], [ends[1], starts[1]])
    fans = components(3 * n, np.array([starts[0], ends[0]]), across)
    pinched = np.bincount(corners[np.unique(fans, return_index=True)[1]]) > 1
    fault = "is not a manifold: it has vertices where two sheets meet"
    _refuse(surface, fault, np.argwhere(pinched))
    # Item t is a triangle as it is, and item t + n the same one turned over.
    left, right = sides // 3
    linked = np.r_[right + n * clash, right + n * ~clash]
    sheets = components(2 * n, np.r_[left, left + n], linked)
    component = np.unique(np.minimum(sheets[:n], sheets[n:]), return_inverse=True)[1]
    if component.any():
        raise _disconnected(surface, component)
    if sheets[0] == sheets[n]:
        fault = "is one-sided: no choice of outside suits all its edges"
        _refuse(surface, fault, corners[np.c_[starts[0], ends[0]][clash]])
    turned = sheets[:n] != sheets[0]
    volume = enclosed_volume(rr, np.where(turned[:, None], tris[:, ::-1], tris))
    if abs(volume) < 1e-9 * mean_radius(rr[corners]) ** 3:
        raise ValueError(f"The {name} is flat: it encloses no volume. {_REMAKE}")
    return turned if volume > 0 else ~turned
