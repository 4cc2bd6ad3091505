"""Laying one image of labels over another."""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, apply_affine, corners, resample, voxel_sizes
from .label_image import (
    BLOOD,
    CSF,
    GRAY,
    SCALP,
    SKULL,
    SPONGY,
    TISSUES,
    WHITE,
    ExtraTissue,
    LabelImage,
    joined,
    user_codes,
    whole_codes,
)

_MOST_LOST = 0.25  # of the volume of a mask
_SOME_COVERED, _MOST_COVERED = 0.02, 0.08  # of the brain, by skull and scalp


def _on_grid(codes: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    """Resample by the nearest voxel, where the image has anything."""
    result = np.zeros(grid.shape, codes.dtype)
    box = apply_affine(np.linalg.inv(grid.affine), corners(Grid(codes.shape, affine)))
    low = np.clip(np.floor(box.min(0)), 0, grid.shape).astype(np.int64)
    high = np.clip(np.ceil(box.max(0)) + 1, 0, grid.shape).astype(np.int64)
    part = Grid(tuple(high - low), grid.affine @ from_matvec(np.eye(3), low))
    if (high > low).all():
        result[*map(slice, low, high)] = resample(codes, affine, part)
    return result


def with_mask(labels: LabelImage, mask: LabelImage, tissue: ExtraTissue) -> LabelImage:
    """Give a tissue to the voxels whose centre lies where a mask is 1."""
    own = labels.extra if tissue.name in TISSUES else joined(tissue, *labels.extra)
    result, mask = labels.recoded(own), mask.canonical()
    chosen = _on_grid(mask.codes, mask.affine, labels.grid) > 0
    drawn = sum(mask.millilitres().values())
    size = abs(np.linalg.det(labels.affine)) / 1e3
    on_tissue = size * np.count_nonzero(labels.codes[chosen])
    found = f"The mask has {drawn:.3g} ml, of which {on_tissue:.3g} lie on tissue"
    cure = "Check that it is in the same scanner coordinates as the segmentation"
    if not chosen.any():
        raise ValueError(f"{found}: it covers the centre of no voxel. {cure}.")
    if on_tissue < (1 - _MOST_LOST) * drawn:
        warn(f"{found}. That is right where the labels leave a gap. If not: {cure}.")
    else:
        logger.info(f"{found}. It becomes {tissue.name}")
    result.codes[chosen] = result.names.index(tissue.name)
    return result


def _finer_grid(head: LabelImage, brain: LabelImage) -> Grid:
    """Return the head's voxels or, if much finer, the brain's over the whole head."""
    if voxel_sizes(brain.affine).max() > 0.75 * voxel_sizes(head.affine).max():
        return head.grid
    box = apply_affine(np.linalg.inv(brain.affine), corners(head.grid))
    low, high = np.floor(box.min(0)), np.ceil(box.max(0))
    shape = tuple((high - low + 1).astype(int).tolist())
    return Grid(shape, brain.affine @ from_matvec(np.eye(3), low))


def with_brain(head: LabelImage, brain: LabelImage) -> LabelImage:
    """Keep the skull and scalp of one image, and put another's brain within them."""
    own, grid = joined(*brain.extra, *head.extra), _finer_grid(head, brain)
    outer, inner = (
        _on_grid(image.recoded(own).codes, image.affine, grid)
        for image in (head, brain)
    )
    wholes = whole_codes(own)
    is_brain, users = np.isin(wholes, [WHITE, GRAY]), user_codes(own)
    firm = np.isin(wholes, [SKULL, SPONGY, SCALP, *users])[outer]
    kept = np.count_nonzero(is_brain[inner] & (~firm | np.isin(outer, users)))
    volumes = brain.millilitres()
    wanted = 1e3 * (volumes.get("white", 0) + volumes.get("gray", 0))
    lost = max(1 - kept * abs(np.linalg.det(grid.affine)) / wanted, 0)
    found = f"The skull and scalp of surfaces cover {lost:.1%} of the brain of tissues"
    cure = "Check that both are of this subject, and in the coordinates of its T1."
    if lost > _MOST_COVERED:
        raise ValueError(f"{found}. {cure}")
    if lost > _SOME_COVERED:
        warn(f"{found}, which holds no sources there. {cure}")
    else:
        logger.info(found)
    codes = np.where(is_brain[outer], np.uint8(CSF), outer)
    within = np.isin(wholes, [WHITE, GRAY, CSF, BLOOD])[inner] & ~firm
    within |= np.isin(inner, users)
    codes[within] = inner[within]
    return replace(head, codes=codes, affine=grid.affine, extra=own)
