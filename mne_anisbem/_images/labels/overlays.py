"""Laying one image of labels over another."""

from dataclasses import replace

import numpy as np

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, Image, voxel_sizes, voxel_volume
from .label_image import BONE, BRAIN, CSF, FLUID, SCALP, ExtraTissue, LabelImage, joined

_MOST_LOST = 0.25  # of the volume of a mask
_SOME_COVERED, _MOST_COVERED = 0.02, 0.08  # of the brain, by skull and scalp


def _on_grid(image: Image, grid: Grid) -> np.ndarray:
    """Resample only the part of a grid that an image reaches, for speed."""
    low, high = grid.span(image.grid)
    start, stop = np.clip([np.floor(low), np.ceil(high) + 1], 0, grid.shape).astype(int)
    result = np.zeros(grid.shape, image.values.dtype)
    if (stop > start).all():
        result[*map(slice, start, stop)] = image.resample(grid.box(start, stop))
    return result


def with_mask(labels: LabelImage, mask: Image, tissue: ExtraTissue) -> LabelImage:
    """Give a tissue to the voxels whose centre lies in a mask."""
    result = labels.recoded(joined(tissue, *labels.extra))
    chosen = _on_grid(LabelImage(*mask).canonical().image, labels.grid)
    drawn = voxel_volume(mask.affine) * np.count_nonzero(mask.values)
    on_tissue = voxel_volume(labels.affine) * np.count_nonzero(labels.codes[chosen])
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
    low, high = brain.grid.span(head.grid)
    return brain.grid.box(np.floor(low), np.ceil(high) + 1)


def with_brain(head: LabelImage, brain: LabelImage) -> LabelImage:
    """Keep the skull and scalp of one image, and put another's brain within them."""
    extra, grid = joined(*brain.extra, *head.extra), _finer_grid(head, brain)
    head = head.recoded(extra)
    outer = _on_grid(head.image, grid)
    inner = _on_grid(brain.recoded(extra).image, grid)
    wholes, users = head.wholes, head.users
    is_brain = np.isin(wholes, BRAIN)
    firm = np.isin(wholes, [*BONE, SCALP, *users])[outer]
    kept = np.count_nonzero(is_brain[inner] & (~firm | np.isin(outer, users)))
    volumes = brain.millilitres()
    wanted = volumes.get("white", 0) + volumes.get("gray", 0)
    lost = max(1 - kept * voxel_volume(grid.affine) / wanted, 0)
    found = f"The skull and scalp of surfaces cover {lost:.1%} of the brain of tissues"
    cure = "Check that both are of this subject, and in the coordinates of its T1."
    if lost > _MOST_COVERED:
        raise ValueError(f"{found}. {cure}")
    if lost > _SOME_COVERED:
        warn(f"{found}, which holds no sources there. {cure}")
    else:
        logger.info(found)
    codes = np.where(is_brain[outer], np.uint8(CSF), outer)
    within = np.isin(wholes, BRAIN + FLUID)[inner] & ~firm
    within |= np.isin(inner, users)
    codes[within] = inner[within]
    return replace(head, codes=codes, affine=grid.affine)
