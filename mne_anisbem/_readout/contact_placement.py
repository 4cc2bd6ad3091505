"""Where implanted contacts are, and whether they fit the head."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._base.messages import join_names, logger, warn
from .._core.mesh.search import TriangleSearch
from .._fields.skull_interior import Interior
from .._fields.source_placement import Enclosure, Placer
from .._formats.mne_dicts.channel_names import shaft_of
from .._formats.mne_dicts.channels import Channels
from .._head.head import Head
from .._images.labels.label_image import WHITE
from .cortical_sources import count_tissues

# In metres, for a head of 0.2 m.
_FURTHEST = 0.015  # that a contact may lie outside the skin
_UNDER = 0.0005  # the depth at which a contact is put that had to be moved in
_SLIGHT = 0.002  # how far outside the inner skull its own error may put a contact
_PITCH = 0.0012  # a tenth of the widest usual distance between contacts, and a little
_FINEST = 0.0008  # the segments of a directional lead are further apart
_SUNKEN = 0.015  # CSF and the shift of the brain leave a grid nearer to the skull
_MIDLINE = 0.01  # how far from the middle of the skull the hemispheres may meet

_STRIP = 8  # contacts at most; one may slide under the brain, far from the skull
_MOST_IN_WHITE = 0.25  # of a grid
_MOST_IN_BONE = 0.2  # of depth contacts, whose outermost often are


class Sites(NamedTuple):
    """Points in the MRI frame, as they are modelled."""

    points: np.ndarray
    inside: np.ndarray  # whether each is within the skull
    domain: np.ndarray  # or -1, for one in a finite element
    tet: np.ndarray
    weights: np.ndarray  # barycentric
    scale: float  # of the head, beside an adult's


def _check_within_head(
    points: np.ndarray, names: np.ndarray, skin: TriangleSearch, scale: float
) -> np.ndarray:
    """Refuse contacts far outside the head, and mark those that are just outside."""
    outside = skin.winding(points) != 1
    distance = np.where(outside, skin.closest(points).distance, 0)
    spread = np.ptp(points, axis=0).max()
    if distance.max() > scale or (len(points) > 2 and 0 < spread < 3e-4 * scale):
        raise ValueError(
            f"The contacts span {spread:.3g} m, and lie up to {distance.max():.3g} m "
            "outside the head. The likely cause is units (millimetres for metres): "
            "positions, trans and model must be in metres."
        )
    if (far := distance > _FURTHEST * scale).any():
        raise ValueError(
            f"{far.sum()} contacts are outside the head, by up to "
            f"{1e3 * distance.max():.0f} mm: {join_names(list(names[far]))}. Check "
            "trans and the montage, or drop these channels."
        )
    return outside


def _check_pitch(points: np.ndarray, origins: np.ndarray, skin: TriangleSearch) -> None:
    """Notice contacts that shrank, towards the origin of some frame or otherwise."""
    if len(points) < 3:
        return
    size = np.ptp(skin.boxes[1], axis=0).max() / 0.2
    pitch = np.median(cKDTree(points).query(points, 2)[0][:, 1])
    found = f"Neighbouring contacts are {1e3 * pitch:.2g} mm apart"
    cause = "The likely cause is units (such as centimetres read as millimetres)"
    if pitch < _PITCH * size and any(
        np.mean(skin.winding(origin + 10 * (points - origin)) == 1) > 0.9
        for origin in origins
    ):
        raise ValueError(
            f"{found}, and all lie near the origin. {cause}: positions must be in "
            "metres."
        )
    if pitch < _FINEST * size:
        warn(
            f"{found}, which the model cannot resolve. {cause}. If they are "
            "microelectrodes, do not rely on the differences between their rows."
        )


def _check_grids(
    head: Head, points: np.ndarray, names: np.ndarray, depth: np.ndarray, scale: float
) -> None:
    """Warn of ECoG that is sunk in the brain, given its depth under the inner skull."""
    grids, sunken = np.array([shaft_of(name) for name in names]), {}
    wall = head.source_bounds.rr
    from_midline = abs(points[:, 0] - (wall[:, 0].min() + wall[:, 0].max()) / 2)
    for grid in np.unique(grids).tolist():
        own = grids == grid
        if head.voxels:
            in_white = head.voxels.tissue_at(points[own]) == WHITE
            in_brain = in_white.sum() > max(_MOST_IN_WHITE * own.sum(), 1)
        else:
            between = np.median(from_midline[own]) < _MIDLINE * scale
            in_brain = own.sum() > _STRIP and not between
        if in_brain and (usual := np.median(depth[own])) > _SUNKEN * scale:
            sunken[grid] = f"{names[own][0]} to {names[own][-1]} ({1e3 * usual:.0f} mm)"
    if sunken:
        warn(
            "These ECoG contacts lie deep under the inner skull, inside the brain and "
            f"not on it: {join_names(list(sunken.values()))}. Check trans and the "
            "frame of the montage, or correct them for the shift of the brain with "
            "mne.preprocessing.ieeg.project_sensors_onto_brain. If they are on depth "
            "electrodes, give them the type 'seeg'."
        )


def _report_outside(
    names: np.ndarray,
    gaps: np.ndarray,
    is_ecog: np.ndarray,
    in_air: np.ndarray,
    scale: float,
) -> None:
    """Say what becomes of contacts outside the inner skull; warn if that is unusual."""
    on_cortex, on_skin = is_ecog & (gaps > 0), in_air & ~is_ecog
    in_bone, far = ~is_ecog & (gaps > 0) & ~in_air, gaps > _SLIGHT * scale
    fates = {
        "As ECoG lies on the brain, they are moved to just within it": on_cortex,
        "They stay in the bone or scalp, where nearby sources' gain is rough": in_bone,
        "They are outside the skin too, and are moved onto it": on_skin,
    }
    message = " ".join(
        f"{own.sum()} contacts are outside the inner skull, by up to "
        f"{1e3 * gaps[own].max():.1f} mm: {join_names(list(names[own]))}. {fate}."
        for fate, own in fates.items()
        if own.any()
    )
    many = in_bone.sum() > _MOST_IN_BONE * np.sum(~is_ecog)
    if many or on_skin.any() or (on_cortex & far).any():
        warn(f"{message} If that is not meant, check trans and the inner skull.")
    elif message:
        logger.info(message)


def _moved_in(
    interior: Interior, channels: Channels, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """Check the contacts, and return where they go, and which are within the skull."""
    head, given = interior.system.head, channels.electrodes.of_kind(implanted=True)
    points, names = channels.to_mri(given.points), np.array(given.names)
    skin, wall = Enclosure(head.rr, head.skin), Enclosure(head.rr, interior.wall)
    in_air = _check_within_head(points, names, skin.search, scale)
    origins = np.r_[np.zeros((1, 3)), channels.to_mri(np.zeros((1, 3)))]
    _check_pitch(points, origins, skin.search)
    inside, ecog = wall.search.winding(points) == 1, given.kinds == "ecog"
    depth = np.where(inside, 1, -1) * wall.search.closest(points).distance
    _check_grids(head, points[ecog], names[ecog], depth[ecog], scale)
    _report_outside(names, -depth, ecog, in_air, scale)
    for own, surface in ((ecog & ~inside, wall), (in_air & ~ecog, skin)):
        if own.any():
            under = np.full(own.sum(), _UNDER * scale)
            points[own] = surface.push_in(points[own], under)
    return points, inside | ecog


def place_contacts(interior: Interior, channels: Channels) -> Sites:
    """Check the contacts against the head, move those that must be, and report them."""
    system, head = interior.system, interior.system.head
    size = np.ptp(head.rr, axis=0).max()
    scale = 1.0 if size < 0.5 else size / 0.2
    points, inside = _moved_in(interior, channels, scale)
    where = f"{inside.sum()} of {len(points)} contacts are within the skull"
    if head.voxels is not None:
        where += f": {count_tissues(head.voxels, points[inside])}"
    logger.info(where)
    placer = Placer(
        system, np.unique(np.r_[head.tet_compartment, head.region_compartment])
    )
    places = placer.place(points, least_depth=1e-3)
    tet, weights = np.full(len(points), -1), np.zeros((len(points), 4))
    if (own := places.domain < 0).any():
        found, weights[own] = placer.search.locate(places.points[own])
        tet[own] = placer.tets[found]
    return Sites(places.points, inside, places.domain, tet, weights, scale)
