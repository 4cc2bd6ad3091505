"""Electrodes and sources with which to try a head, where the user gives none."""

import mne
import numpy as np

from .._core.mesh.measures import areas, edge_of, enclosed_volume
from .._core.mesh.meshing import lattice_points
from .._core.mesh.search import TriangleSearch
from .._formats.mne_dicts.source_spaces import discrete_sources
from .._head.head import Head
from .._readout.cortical_sources import gray_points

_N_ELECTRODES = 32
_N_CUBES = 3000  # of a grid of sources in the brain's volume: 8 mm in an adult


def trial_electrodes(head: Head) -> mne.Info:
    """Spread electrodes over the skin around the sources, in the head's own frame."""
    skin = head.rr[np.unique(head.skin)]
    skin = skin[skin[:, 2] >= np.percentile(head.source_surface.rr[:, 2], 25)]
    info = mne.create_info([f"E{k}" for k in range(_N_ELECTRODES)], 1000.0, "eeg")
    point, gaps = skin[skin[:, 2].argmax()], np.full(len(skin), np.inf)
    for channel in info["chs"]:  # each as far as can be from those before it
        channel["loc"][:6] = [*point, 0, 0, 0]
        gaps = np.minimum(gaps, np.linalg.norm(skin - point, axis=1))
        point = skin[gaps.argmax()]
    return info


def trial_sources(head: Head) -> mne.SourceSpaces:
    """Lay a grid in any grey matter, or else the brain, clear of the inner skull."""
    surface = head.source_surface
    side = np.cbrt(enclosed_volume(surface.rr, surface.tris) / _N_CUBES)
    if head.voxels is None:
        points = lattice_points(surface, np.cbrt(2) * side)  # it has two in a cube
        least = edge_of(areas(surface.rr, surface.tris)).max() / 4
    else:
        points, least = gray_points(head.voxels, side), head.voxels.sizes.max()
    wall = TriangleSearch(surface.rr, surface.tris)
    clear = (wall.closest(points).distance >= least) & (wall.winding(points) == 1)
    if not clear.any():
        raise ValueError("This head has no room for a grid of sources. Pass `src`.")
    return discrete_sources(points[clear])
