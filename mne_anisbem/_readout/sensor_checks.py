"""Checks that the sensors fit the head, and the small moves that make contacts fit."""

import numpy as np
from scipy.spatial import cKDTree

from .._base.checks import check_option
from .._base.errors import MissingLayerError
from .._base.messages import join_names, logger, warn
from .._core.mesh.search import TriangleSearch
from .._fields.loads import PointCurrents
from .._fields.skull_interior import Layout
from .._fields.source_placement import Enclosure
from .._formats.mne_dicts.channels import Channels
from .._formats.mne_dicts.electric_channels import Electrodes, shaft_of
from .._formats.mne_dicts.sensor_frames import has_head_shape, has_made_up_fiducials
from .._head.head import Head
from .._images.labels.label_image import WHITE
from .cortical_sources import count_tissues
from .named_cap import check_named_cap
from .source_selection import are_inside

_FLOATING = 0.015  # metres from the scalp beyond which an electrode is reported
# A template's montage on a template's head has a few that are only just beyond that.
_FEW, _JUST = 0.1, 1.2
_BURIED = 0.04  # of the head's width: no scalp and skull are thinner together
# In metres, for a head of 0.2 m.
_FURTHEST = 0.015  # that a contact may lie outside the skin
_UNDER = 0.0005  # the depth at which a contact is put that had to be moved in
_SLIGHT = 0.002  # how far outside the inner skull its own error may put a contact
_PITCH = 0.0012  # a tenth of the widest usual distance between contacts, and a little
_FINEST = 0.0008  # the segments of a directional lead are further apart
_SUNKEN = 0.015  # CSF and the shift of the brain leave a grid nearer to the skull
_MIDLINE = 0.01  # how far from the middle of the skull the hemispheres may meet
_NEAREST = 0.003  # a source that is nearer to a contact is reported

_STRIP = 8  # contacts at most; one may slide under the brain, far from the skull
_MOST_IN_WHITE = 0.25  # of a grid
_MOST_IN_BONE = 0.2  # of depth contacts, whose outermost often are
_NO_FACE = (
    "The others fit, so the head may lack the face or neck there, as that of a defaced "
    "or cut-off scan does. Drop these channels, or use the whole scan. If the head is "
    "whole, check their positions."
)
_FALSE_SCALP = (
    "The others fit, and these lie under the skin, so something in the scan may have "
    "been taken for scalp there. Look at the head with `model.plot`, and check their "
    "positions."
)


def head_scale(head: Head) -> float:
    """Return the factor on limits in metres: 1, unless the head is a giant phantom."""
    size = np.ptp(head.rr, axis=0).max()
    return 1.0 if size < 0.5 else size / 0.2


def check_sensors(head: Head, channels: Channels, on_inside: str) -> None:
    """Check that the sensors fit the head."""
    check_option("on_inside", on_inside, ("raise", "warn", "ignore"))
    turn = channels.mri_to_head[:3, :3]
    if not np.allclose(turn @ turn.T, np.eye(3), 0, 1e-3) or np.linalg.det(turn) < 0:
        warn(
            "trans scales, shears or mirrors, so the dipoles' axes and strengths are "
            "distorted. Use a rigid transform; to scale an MRI, use mne.scale_mri."
        )
    skin = TriangleSearch(head.rr, head.skin)
    if len(channels.names) > channels.n_meg and head.meg_only:
        raise MissingLayerError(
            "A single-layer model, or any that ends at the skull, has no scalp, so it "
            "cannot be used for EEG. Make one with brain, skull and scalp, or leave "
            "the EEG channels out (eeg=False). If its outer surface is meant as the "
            "scalp, give that the id FIFFV_BEM_SURF_ID_HEAD."
        )
    if len((on_scalp := channels.electrodes.of_kind(implanted=False)).points):
        _check_electrodes(head, channels, on_scalp, skin)
    if channels.n_meg and on_inside != "ignore":
        n_inside = np.count_nonzero(skin.winding(channels.coil_centres()))
        message = (
            f"Found {n_inside} MEG sensors inside the head's outer surface. Check "
            "`trans` and info['dev_head_t']."
        )
        if n_inside and on_inside == "raise":
            raise RuntimeError(message)
        if n_inside:
            warn(message)


def _are_buried(head: Head, points: np.ndarray, depth: np.ndarray) -> np.ndarray:
    return are_inside(head, points) & (depth > _BURIED * np.ptp(head.rr, axis=0).max())


def refuse_montage_of_contacts(head: Head, channels: Channels) -> None:
    """Refuse a montage, read as EEG, that was meant to be of implanted contacts."""
    points = channels.to_mri(channels.electrodes.points)
    depth = TriangleSearch(head.rr, head.skin).closest(points).distance
    if (n := _are_buried(head, points, depth).sum()) > len(points) / 4:
        raise ValueError(
            f"A montage stands for EEG on the scalp, since it does not tell the types "
            f"of its channels, but {n} of its {len(points)} points lie within the "
            "skull. For contacts, pass an Info: mne.create_info(montage.ch_names, "
            "1000.0, 'seeg').set_montage(montage), or the same with 'ecog' or 'dbs'."
        )


def _check_electrodes(
    head: Head, channels: Channels, electrodes: Electrodes, skin: TriangleSearch
) -> None:
    points, names = channels.to_mri(electrodes.points), electrodes.names
    closest = skin.closest(points)
    distance = closest.distance
    size, spread = np.ptp(skin.boxes[1], axis=0).max(), np.ptp(points, axis=0).max()
    typical = np.median(distance)
    if distance.max() > 2 * size or (0 < spread < size / 50 and typical > size / 20):
        raise ValueError(
            f"The electrodes span {spread:.3g} m and lie up to {distance.max():.3g} m "
            f"from the scalp of a head {size:.3g} m across. The likely cause is units "
            "(millimetres for metres): positions, trans and model must be in metres."
        )
    logger.info(
        f"Electrodes are a median {1e3 * typical:.1f} mm and at most "
        f"{1e3 * distance.max():.1f} mm from the scalp, onto which they are projected"
    )
    limit = _FLOATING * head_scale(head)
    buried = _are_buried(head, points, distance)
    far = [names[k] for k in np.flatnonzero(distance > limit)]
    # If the others fit well, it is not trans that buries some.
    if buried.mean() > 0.75 or (
        buried.sum() > 2 and np.quantile(distance[~buried], 0.9) < limit / 3
    ):
        warn(
            f"{buried.sum()} of {len(points)} EEG electrodes lie within the skull, and "
            "are projected onto the scalp: "
            f"{join_names(list(np.array(names)[buried]))}. If they are implanted, give "
            "them the type 'seeg', 'ecog' or 'dbs' with set_channel_types, and pass "
            "ieeg=True. If not, check the montage."
        )
    elif len(far) > _FEW * len(points) or distance.max() > _JUST * limit:
        cure = "Check `trans` and the montage."
        if typical < limit / 5 and len(far) < len(points) / 3:  # so trans is right
            outside = skin.winding(points[distance > limit]) == 0
            cure = _NO_FACE if outside.mean() > 0.5 else _FALSE_SCALP
        warn(
            f"{len(far)} electrodes are more than {1e3 * limit:.0f} mm from the scalp "
            f"(up to {1e3 * distance.max():.0f} mm): {join_names(far, 64)}. {cure}"
        )
    elif head_scale(head) == 1:
        digitised = has_head_shape(channels.info)
        check_named_cap(names, closest.point, head.source_bounds, skin, digitised)


def _check_frame(channels: Channels, given: np.ndarray, skin: TriangleSearch) -> None:
    """Warn of contacts that may be in the model's frame, and only called the head's."""
    shift = np.linalg.norm(channels.to_mri(given) - given, axis=1).max()
    if shift < _UNDER or not has_made_up_fiducials(channels.info):
        return
    outside = [np.mean(skin.winding(p) != 1) for p in (channels.to_mri(given), given)]
    if outside[1] <= outside[0] + _FEW:
        warn(
            "The contacts are said to be in the head frame, but no fiducials define "
            "one: set_montage made some up, as it does for the frame 'unknown', the "
            f"default of make_dig_montage. `trans` moves them by up to "
            f"{1e3 * shift:.0f} mm. If they were in the MRI frame or scanner RAS, make "
            "the montage with coord_frame='mri' or 'ras'. If not, give it fiducials."
        )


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
            "`trans` and the montage, or drop these channels."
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
    grids = np.array([shaft_of(name) for name in names])
    sunken = {}
    wall = head.source_bounds.rr
    from_midline = abs(points[:, 0] - (wall[:, 0].min() + wall[:, 0].max()) / 2)
    for grid in np.unique(grids).tolist():
        mask = grids == grid
        if head.voxels:
            in_white = head.voxels.tissue_at(points[mask]) == WHITE
            in_brain = in_white.sum() > max(_MOST_IN_WHITE * mask.sum(), 1)
        else:
            between = np.median(from_midline[mask]) < _MIDLINE * scale
            in_brain = mask.sum() > _STRIP and not between
        if in_brain and (usual := np.median(depth[mask])) > _SUNKEN * scale:
            first, last = names[mask][[0, -1]]
            sunken[grid] = f"{first} to {last} ({1e3 * usual:.0f} mm)"
    if sunken:
        warn(
            "These ECoG contacts lie deep under the inner skull, inside the brain and "
            f"not on it: {join_names(list(sunken.values()))}. Check `trans` and the "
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
    in_bone = ~is_ecog & (gaps > 0) & ~in_air
    far = gaps > _SLIGHT * scale
    fates = {
        "As ECoG lies on the brain, they are moved to just within it": on_cortex,
        "They stay in the bone or scalp, where nearby sources' gain is rough": in_bone,
        "They are outside the skin too, and are moved onto it": on_skin,
    }
    message = " ".join(
        f"{mask.sum()} contacts are outside the inner skull, by up to "
        f"{1e3 * gaps[mask].max():.1f} mm: {join_names(list(names[mask]))}. {fate}."
        for fate, mask in fates.items()
        if mask.any()
    )
    many = in_bone.sum() > _MOST_IN_BONE * np.sum(~is_ecog)
    if many or on_skin.any() or (on_cortex & far).any():
        warn(f"{message} If that is not meant, check trans and the inner skull.")
    elif message:
        logger.info(message)


def place_contacts(layout: Layout, channels: Channels) -> PointCurrents:
    """Check the contacts against the head, move those that must be, and report them."""
    head, scale = layout.system.head, head_scale(layout.system.head)
    given = channels.electrodes.of_kind(implanted=True)
    points, names = channels.to_mri(given.points), np.array(given.names)
    skin, wall = Enclosure(head.rr, head.skin), Enclosure(head.rr, layout.interior.wall)
    in_air = _check_within_head(points, names, skin.search, scale)
    origins = np.r_[np.zeros((1, 3)), channels.to_mri(np.zeros((1, 3)))]
    _check_pitch(points, origins, skin.search)
    _check_frame(channels, given.points, skin.search)
    inside = wall.search.winding(points) == 1
    ecog = given.kinds == "ecog"
    depth = np.where(inside, 1, -1) * wall.search.closest(points).distance
    _check_grids(head, points[ecog], names[ecog], depth[ecog], scale)
    _report_outside(names, -depth, ecog, in_air, scale)
    for mask, surface in ((ecog & ~inside, wall), (in_air & ~ecog, skin)):
        if mask.any():
            under = np.full(mask.sum(), _UNDER * scale)
            points[mask] = surface.push_in(points[mask], under)
    inside |= ecog
    where = f"{inside.sum()} of {len(points)} contacts are within the skull"
    if head.voxels is not None:
        where += f": {count_tissues(head.voxels, points[inside])}"
    logger.info(where)
    return PointCurrents(layout, points, inside)


def report_near_contacts(head: Head, contacts: np.ndarray, sources: np.ndarray) -> None:
    """Count the sources at which a contact is no longer like a point."""
    distance, limit = cKDTree(contacts).query(sources)[0], _NEAREST * head_scale(head)
    if n := np.sum(distance < 0.999 * limit):
        warn(
            f"{n} of {len(sources)} sources are too close to a contact, within "
            f"{1e3 * limit:.0f} mm (the nearest is {1e3 * distance.min():.1f} mm "
            "away). A contact is modelled as a point, so its gain for them is rough, "
            "and can be very large. Do not rely on it, or leave those sources out."
        )
