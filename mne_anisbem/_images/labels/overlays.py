"""Laying one image of labels over another."""

from dataclasses import replace

import numpy as np

from ..._base.messages import logger, warn
from ..._core.grid.image import Grid, Image, voxel_sizes, voxel_volume
from ..._core.grid.morphology import box_around, dilate
from .label_image import BONE, BRAIN, CSF, FLUID, SCALP, ExtraTissue, LabelImage, joined

_MOST_LOST = 0.25  # of the volume of a mask
_RIM = 4.0  # mm around a mask
_HUGGED = 0.15  # the least by which tissue fills more of that rim, around a gap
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
    laid = voxel_volume(labels.affine) * np.count_nonzero(chosen)
    cure = "Check that it is in the same scanner coordinates as the segmentation"
    if not laid:
        raise ValueError(f"The mask covers the centre of no voxel. {cure}.")
    sizes = voxel_sizes(labels.affine)
    box = box_around(chosen, _RIM / sizes + 1)
    rim = dilate(chosen[box], max(_RIM, *sizes), sizes) & ~chosen[box]
    on_tissue = np.mean(labels.codes[chosen] > 0)
    around = np.count_nonzero(labels.codes[box][rim]) / max(rim.sum(), 1)
    found = f"The mask has {drawn:.3g} ml, and covers {laid:.3g} ml of voxels"
    if abs(laid - drawn) > _MOST_LOST * drawn:
        warn(f"{found}. If it is thinner than they are, use finer labels. {cure}.")
    elif on_tissue < 1 - _MOST_LOST and around < on_tissue + _HUGGED:
        warn(
            f"{found}, of which {on_tissue:.0%} are tissue, and it fills no gap in "
            f"the labels. That is right for a plate over those of a brain. {cure}."
        )
    else:
        logger.info(f"{found}. They become {tissue.name}")
    result.codes[chosen] = result.names.index(tissue.name)
    return result


def _finer_grid(head: LabelImage, brain: LabelImage) -> Grid:
    """Return the head's voxels or, if much finer, the brain's over the whole head.

    A thin tissue of the user's would not survive on any that are coarser than its own.
    """
    finer = 1.01 if brain.users and not head.users else 0.75
    if voxel_sizes(brain.affine).max() > finer * voxel_sizes(head.affine).max():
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
    count = np.count_nonzero(np.isin(brain.wholes, BRAIN)[brain.codes])
    wanted = count * voxel_volume(brain.affine)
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
