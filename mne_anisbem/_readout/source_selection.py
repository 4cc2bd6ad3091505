"""Which sources a forward solution keeps, and where it evaluates them."""

from pathlib import Path

import mne
import numpy as np
from scipy.spatial import cKDTree

from .._base.messages import logger, warn
from .._core.mesh.search import TriangleSearch
from .._fields.source_placement import Placer, Places
from .._formats.mne_dicts.channels import Channels
from .._formats.mne_dicts.source_spaces import Sources, read_sheets
from .._head.head import Head
from .cortical_sources import are_barred, into_cortex, report_tissues

_MOST_OUTSIDE = 0.03  # of a cortex; a sound inner skull cuts off under a hundredth


def are_inside(head: Head, points: np.ndarray) -> np.ndarray:
    """Say whether each point is within the surface that bounds the sources."""
    return TriangleSearch(*head.source_bounds[1:]).winding(points) == 1


def _kept_positions(
    head: Head, channels: Channels, sources: Sources, mindist: float
) -> np.ndarray:
    """Check and trim the sources, and return the rest in the MRI frame."""
    given, subject = sources.positions, head.frame.subject
    if not np.isfinite(given).all():
        raise ValueError("Some source positions are not finite. Remove them.")
    size = np.ptp(head.source_bounds.rr, axis=0).max()
    if np.ptp(given, axis=0).any() and np.abs(given).max() < size / 500:
        warn(
            f"All sources are within {1e3 * np.abs(given).max():.2g} mm of the origin. "
            "The likely cause is units: positions must be in metres."
        )
    made_for = sources.src[0].get("subject_his_id")
    if made_for and subject and made_for != subject:
        warn(
            f"The sources are for subject {made_for!r}, but the head model is "
            f"for {subject!r}."
        )
    for space in sources.src:
        mne.transform_surface_to(space, "head", channels.trans)
    points = channels.to_mri(sources.positions)
    inside = are_inside(head, points)
    limit, vertices = mindist / 1e3, cKDTree(head.source_bounds.rr)  # as MNE measures
    kept = inside & (vertices.query(points, distance_upper_bound=limit)[0] >= limit)
    logger.info(
        f"Keeping {kept.sum()} of {len(kept)} sources: inside the "
        f"{head.source_bounds.name} and at least {mindist:g} mm from its "
        "vertices"
    )
    if not kept.any():
        raise RuntimeError(
            f"No sources are left inside the {head.source_bounds.name} with "
            f"mindist={mindist:g} mm. Check `trans`, and the units of the sources and "
            "the model, which must be metres."
        )
    cortical = sources.cortical
    if (lost := np.sum(cortical & ~inside)) > _MOST_OUTSIDE * cortical.sum():
        warn(
            f"{lost} of {cortical.sum()} cortical sources "
            f"({lost / cortical.sum():.0%}) are outside the {head.source_bounds.name}, "
            "and are left out. Check that the source space and the head model are of "
            "one subject and in one frame, with mne.viz.plot_bem or model.plot()."
        )
    sources.keep(kept)
    return points[kept]


def place_sources(
    placer: Placer, channels: Channels, sources: Sources, mindist: float, move: bool
) -> Places:
    """Drop the sources that get no gain, and decide where the others are evaluated."""
    head, voxels = placer.system.head, placer.system.head.voxels
    places = placer.place(_kept_positions(head, channels, sources, mindist))
    if voxels is None:
        return places
    given = places.points
    if move:
        to_mri = np.linalg.inv(channels.mri_to_head)
        subject, root = head.frame.subject, head.frame.subjects_dir
        folder = Path(root) / subject if subject and root else None
        sheets = read_sheets(sources.src, to_mri, folder)
        places = placer.place(into_cortex(voxels, given, sheets))
    if not (kept := ~are_barred(voxels, places.points)).all():
        names = " or ".join(voxels.names[code] for code in voxels.barred_codes)
        logger.info(f"    Leaving out {np.sum(~kept)} of those, which lie in {names}")
        if not kept.any():
            raise RuntimeError(f"All sources lie in {names}, which holds none.")
        sources.keep(kept)
        places, given = places.take(kept), given[kept]
    report_tissues(voxels, given, places.points, sources.cortical)
    return places._replace(too_close=places.clearance < voxels.sizes.max() / 2)
