"""The finite elements of the skull: the direction across it, and holes."""

import numpy as np

from ..._base.messages import format_mm
from ..._core.mesh.measures import Surface, areas, edge_of, unit
from ..._core.mesh.search import TriangleSearch


def radial_directions(inner: Surface, outer: Surface, points: np.ndarray) -> np.ndarray:
    """Blend the normals at the closest points of two surfaces, by inverse distance."""
    normals, distances = [], []
    for _, rr, tris in (inner, outer):
        foot = TriangleSearch(rr, tris).closest(points)
        normals.append(foot.normals(rr, tris))
        distances.append(foot.distance[:, None])
    return unit(normals[0] * distances[1] + normals[1] * distances[0])


def in_hole(outer: Surface, points: np.ndarray, hole: list[float]) -> np.ndarray:
    """Mark the points whose foot on the outer skull is within the hole's radius."""
    search = TriangleSearch(outer.rr, outer.tris)
    size = np.ptp(outer.rr, axis=0).max()
    centre = search.closest(np.array([hole[:3]]))
    inside = (
        np.linalg.norm(search.closest(points).point - centre.point, axis=1) < hole[3]
    )
    edge = edge_of(areas(outer.rr, outer.tris[centre.triangle]))[0]
    if (
        centre.distance[0] > size / 5
        or not edge / 2 < hole[3] < size / 2
        or not inside.any()
    ):
        raise ValueError(
            f"The hole at {format_mm(hole[:3])}, of radius {1e3 * hole[3]:g} mm, is "
            "off the skull, too large for it, or smaller than its finite elements. "
            "Give its centre and radius in metres in the MRI frame, or use finer "
            "surfaces."
        )
    return inside
