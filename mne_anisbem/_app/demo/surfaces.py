"""The demo head's surfaces, resampled from those that ship with MNE."""

from collections.abc import Callable
from functools import cache

import mne
import numpy as np

from ..._base.verbosity import quietly
from ..._core.mesh.icosphere import icosphere
from ..._core.mesh.measures import Surface
from ..._core.mesh.search import TriangleSearch
from ..._formats.mne_dicts.fsaverage import fsaverage_file

CENTRE = np.array([0.0, -0.02, 0.0])  # the whole head can be seen from here
_SKULL = 0.005  # its thickness in metres, where the scalp is not too near
_SKULL_FRACTION = 0.6  # the most that it takes of the distance to the scalp


def head_to_mri() -> mne.Transform:
    """Return the transform from the demo's head frame to its MRI frame."""
    with quietly():
        return mne.read_trans(fsaverage_file("trans"))


def cast_rays(
    search: TriangleSearch, directions: np.ndarray, beyond: float = 0.0
) -> np.ndarray:
    """Measure a surface's radius on each ray, or that of some distance beyond it."""

    def inside(points: np.ndarray) -> np.ndarray:
        return search.winding(points) > 0

    def near(points: np.ndarray) -> np.ndarray:
        return search.closest(points).distance < beyond

    radius = _bisect(inside, directions, np.zeros(len(directions)), 0.25)
    return _bisect(near, directions, radius, 4 * beyond) if beyond else radius


def _bisect(
    holds: Callable[[np.ndarray], np.ndarray],
    directions: np.ndarray,
    radius: np.ndarray,
    step: float,
) -> np.ndarray:
    """Go along each ray, by less than a step, for as long as a condition holds."""
    while step > 1e-6:
        step /= 2
        radius = radius + step * holds(CENTRE + (radius + step)[:, None] * directions)
    return radius


@cache
def demo_surfaces() -> tuple[Surface, ...]:
    """Return the inner skull, outer skull and scalp at ico 4.

    All three have their vertices on the same rays from the centre, so they cross
    neither themselves nor each other at any lower grade.
    """
    rays, tris = icosphere(4)
    inner = cast_rays(_template("inner_skull-bem"), rays)
    scalp = cast_rays(_template("head"), rays)
    brain = TriangleSearch(CENTRE + inner[:, None] * rays, tris)
    outer = np.minimum(
        cast_rays(brain, rays, _SKULL), inner + _SKULL_FRACTION * (scalp - inner)
    )
    radii = {"inner skull": inner, "outer skull": outer, "scalp": scalp}
    return tuple(
        Surface(name, CENTRE + radius[:, None] * rays, tris)
        for name, radius in radii.items()
    )


def _template(ending: str) -> TriangleSearch:
    with quietly():
        (surf,) = mne.read_bem_surfaces(fsaverage_file(ending))
    return TriangleSearch(surf["rr"], surf["tris"])
