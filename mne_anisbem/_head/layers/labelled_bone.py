"""What the labels show within the layers of skull and scalp.

A smooth layer cannot follow bone that is thinner than it, or of several kinds. So each
finite element of the skull is given the columns of voxels that cross the layer there.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion
from scipy.spatial import cKDTree

from ..._base.messages import format_mm, logger
from ..._core.grid.image import apply_affine, nearest
from ..._core.mesh.measures import Surface, unit
from ..._core.mesh.search import TriangleSearch
from ..._images.labels.label_image import (
    AIR,
    CSF,
    GRAY,
    SCALP,
    SKULL,
    SPONGY,
    WHITE,
    LabelImage,
    user_codes,
    whole_codes,
)
from ..materials import CAVITY, Columns, ScalpLabels
from ..voxel_grid import fractions_inside
from .label_repairs import Finding, mended

OPENINGS = ("base", "keep", "close")
# In metres, for a head of 0.2 m.
_OVERHANG = 0.002  # how far beyond the layer its bone is looked for
_ASIDE = 0.001  # between the columns of one finite element
_LEAST_BONE = 0.0005  # less is an opening
_BASE = 0.022  # under the skin; only the floor of the skull lies deeper
_BURR_HOLE = 0.01  # across: an opening in the vault that may well be real
_LOWEST = -0.45  # the height of a unit ray from the middle at which the vault ends
_EVENED = 6  # finite elements whose bone is averaged
_SAMPLES = 48  # along a column


class SkullElements(NamedTuple):
    """The three surfaces, and the tetrahedra between the first two."""

    surfaces: list[Surface]
    centres: np.ndarray
    normals: np.ndarray
    volumes: np.ndarray

    @property
    def scale(self) -> float:
        """The size of the head, beside an adult's."""
        return float(np.ptp(self.surfaces[0].rr, axis=0).max() / 0.175)


def _measure(
    labels: LabelImage, skull: SkullElements, codes: list[int], roles: LabelImage | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the layer's thickness, and the length of each code in four columns.

    With ``roles``, the columns overhang the layer to either side, and the user's
    tissues count only where they are a part of the skull.
    """
    points, normals = skull.centres, skull.normals
    below, above = (
        TriangleSearch(*s[1:]).closest(points).distance for s in skull.surfaces[:2]
    )
    thickness, users = below + above, user_codes(labels.extra)
    overhang = _OVERHANG * skull.scale if roles else 0.0
    step = (thickness + 2 * overhang) / _SAMPLES
    heights = (np.arange(_SAMPLES) + 0.5) * step[:, None] - overhang
    counts = {AIR: (heights > 0) & (heights < thickness[:, None] - overhang)}
    first = unit(np.cross(normals, np.eye(3)[abs(normals).argmin(1)]))
    to_voxels = np.linalg.inv(labels.to_metres)
    directions = normals @ to_voxels[:3, :3].T
    along = (heights - below[:, None])[..., None] * directions[:, None]
    lengths = []
    for side in (first, -first, np.cross(normals, first), np.cross(first, normals)):
        start = apply_affine(to_voxels, points + _ASIDE * skull.scale * side) - 0.5
        found = nearest(labels.codes, at := start[:, None] + along)
        if roles and users:
            thinned = apply_affine(np.linalg.solve(roles.affine, labels.affine), at)
            counts |= dict.fromkeys(users, nearest(roles.codes, thinned) == SKULL)
        kinds = [(found == code) & counts.get(code, True) for code in codes]
        lengths.append(np.transpose([kind.sum(1) * step for kind in kinds]))
    return thickness, np.stack(lengths, 1)


def _evened(
    lengths: np.ndarray, points: np.ndarray, whole: np.ndarray, foreign: np.ndarray
) -> np.ndarray:
    """Average the voxels' steps away, among the elements that are ``whole``.

    Uneven columns would conduct better than smooth bone of their mean thickness. Those
    that are ``foreign``, mostly the user's tissue, are kept apart from those of bone.
    """
    tree = cKDTree(points[whole])
    around = tree.query(points[whole], min(tree.n, _EVENED))[1]
    given, foreign, evened = lengths[whole], foreign[whole], lengths.copy()
    means = []
    for alike in (foreign, ~foreign):
        sums = (given * alike[..., None]).sum(1)[around].sum(1)
        means.append(sums / np.maximum(alike.sum(1)[around].sum(1), 1)[:, None])
    evened[whole] = np.where(foreign[..., None], means[0][:, None], means[1][:, None])
    return evened


def _is_foreign(
    labels: LabelImage, codes: list[int], lengths: np.ndarray
) -> np.ndarray:
    users = np.isin(codes, user_codes(labels.extra))
    return lengths[..., users].sum(2) > lengths[..., ~users].sum(2)


def bone_columns(
    labels: LabelImage, roles: LabelImage, skull: SkullElements, openings: str
) -> tuple[Columns, list[Finding]]:
    """Measure the skull of a whole head, and report its openings."""
    wholes, points = whole_codes(labels.extra), skull.centres
    solid = np.flatnonzero(np.isin(wholes, [SKULL, SPONGY, *user_codes(labels.extra)]))
    codes = [*solid.tolist(), AIR]
    thickness, given = _measure(labels, skull, codes, roles)
    areas = skull.volumes / thickness
    is_open = given[..., :-1].sum(2) < _LEAST_BONE * skull.scale
    whole = is_open.sum(1) < 2  # one column may slip between the steps of thin bone
    is_open[whole] = False
    if np.average(whole, weights=areas) < 0.5:
        raise ValueError(
            "The segmentation has no bone around most of the brain. Check its "
            "convention or, for the brain alone, pass it to make_aniso_bem_model as "
            "tissues."
        )
    depth = TriangleSearch(*skull.surfaces[2][1:]).closest(points).distance
    base = depth > _BASE * skull.scale
    kept = ~whole & dict(base=base, keep=True, close=False)[openings]
    lengths = _evened(given, points, whole, _is_foreign(labels, codes, given))
    if (closed := ~whole & ~kept).any():  # from further off, since the rim is thin
        tree = cKDTree(points[whole])
        around = tree.query(points[closed], min(tree.n, 16 * _EVENED))[1]
        lengths[closed] = np.median(given[whole].mean(1)[around], axis=1)[:, None]
    lengths[left_open := is_open & kept[:, None]] = 0
    thin = whole & (lengths[..., :-1].sum(2).mean(1) < 0.7 * thickness)
    logger.info(
        f"    Over {np.average(thin, weights=areas):.0%} of the skull the bone is "
        "thinner than the layer, and keeps its own resistance"
    )
    gaps = areas * is_open.mean(1)
    rays = unit(points - skull.surfaces[0].rr.mean(0))
    vault = ~base & (rays[:, 2] > _LOWEST) & (openings != "close")
    findings = [
        _opening(skull, gaps, own, fate, own & vault)
        for own, fate in ((closed, _CLOSED), (kept, _KEPT))
        if own.any()
    ]
    return Columns(thickness, np.array(codes), lengths, left_open.mean(1)), findings


_CLOSED = (
    "It was closed with bone as thick as that around it; for a real hole, pass "
    "openings='keep' or skull_holes"
)
_KEPT = (
    "It is left open, and conducts like the scalp; pass openings='close' to close it"
)


def _opening(
    skull: SkullElements,
    gaps: np.ndarray,
    own: np.ndarray,
    fate: str,
    vault: np.ndarray,
) -> Finding:
    """Report openings. One in the ``vault`` matters if it is as wide as a burr hole."""
    points, width = skull.centres, _BURR_HOLE * skull.scale
    candidates = np.flatnonzero(vault if vault.any() else own)
    groups = cKDTree(points[candidates]).query_ball_point(points[candidates], width)
    nearby = np.array([gaps[candidates[group]].sum() for group in groups])
    worst = points[candidates[nearby.argmax()]]
    where = f"{1e4 * gaps[own].sum():.2g} cm², such as at {format_mm(worst)}"
    message = f"The skull has no bone over {where}. {fate}."
    matters = bool(vault.any() and nearby.max() > np.pi / 4 * width**2)
    return Finding(mended(skull.surfaces[1].name, points[own], message), matters)


def own_tissue_columns(labels: LabelImage, skull: SkullElements) -> Columns | None:
    """Measure the user's tissues in a skull that is otherwise uniform, if any."""
    users = user_codes(labels.extra)
    thickness, lengths = _measure(labels, skull, users, None)
    if not lengths.any():
        return None
    bone = np.maximum(thickness[:, None] - lengths.sum(2), 0)
    codes, lengths = [*users, SKULL], np.concatenate([lengths, bone[..., None]], axis=2)
    whole = np.ones(len(thickness), bool)
    lengths = _evened(
        lengths, skull.centres, whole, _is_foreign(labels, codes, lengths)
    )
    lengths *= (thickness[:, None] / lengths.sum(2))[..., None]
    return Columns(thickness, np.array(codes), lengths, np.zeros(len(thickness)))


def scalp_labels(
    labels: LabelImage, surfaces: list[Surface], roles: LabelImage | None
) -> ScalpLabels:
    """Keep the labels between the outer skull and the skin.

    Without the ``roles`` of a whole head, all but the user's tissues are scalp there.
    """
    labels, users = labels.thinned(), user_codes(labels.extra)
    codes, affine = labels.codes, labels.to_metres
    outer, skin = (
        fractions_inside(affine, codes.shape, rr[tris]) for _, rr, tris in surfaces[1:]
    )
    table = np.arange(len(labels.names), dtype=np.uint8)
    soft = np.isin(whole_codes(labels.extra), [WHITE, GRAY, CSF])
    table[soft if roles else ~np.isin(table, users)] = SCALP
    found = table[codes]
    if roles:  # air at the skin is outside
        found[(codes == AIR) & binary_erosion(skin == 1, iterations=2)] = CAVITY
    # The skull's elements stand for the bone next to them.
    next_to_skull = binary_dilation(outer > 0)
    if users:  # a thin layer of those must not count for more than its share
        is_soft = roles.codes == SCALP if roles else True
        next_to_skull &= ~(is_soft & (outer < 0.5))
        found[skin < 0.5] = 0
    found[next_to_skull] = 0
    return ScalpLabels(found, affine)
