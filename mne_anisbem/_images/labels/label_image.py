"""An image with the code of a tissue in each voxel."""

from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from nibabel import orientations
from nibabel.affines import from_matvec

from ..._core.grid.image import Grid, Image, voxel_sizes, voxel_volume
from ..._core.grid.morphology import box_around

# A tissue's code is its place here. Files store the codes, so they never change.
TISSUES = ("air", "white", "gray", "csf", "skull", "scalp", "spongy_bone", "blood")
AIR, WHITE, GRAY, CSF, SKULL, SCALP, SPONGY, BLOOD = range(len(TISSUES))
BRAIN, BONE, FLUID = (WHITE, GRAY), (SKULL, SPONGY), (CSF, BLOOD)
INSIDE = (*BRAIN, CSF)  # the tissues that only the inner skull holds
_COLOURS = "000000 b4b4b4 665f5c 3d8fd1 e8d9a0 c98f72 b59b45 a3202f".split()
_EXTRA_COLOURS = "2ca02c 9467bd ff7f0e 17becf e377c2 bcbd22 1f3f8f 8c564b".split()
_MARGIN = 4  # voxels of air around a cropped image

# The numbers that an aseg has, from FreeSurferColorLUT.txt.
FREESURFER = {
    # Cerebral and cerebellar, brainstem, hypointensities, chiasm, corpus callosum
    "white": [2, 41, 7, 46, 16, 77, 78, 79, 85, *range(251, 256)],
    # Cerebral and cerebellar cortex, then the left and the right deep nuclei
    "gray": [3, 42, 8, 47]
    + [9, 10, 11, 12, 13, 17, 18, 26, 28]
    + [48, 49, 50, 51, 52, 53, 54, 58, 60],
    # The ventricles, their choroid plexus, and other labelled CSF
    "csf": [4, 43, 5, 44, 14, 15, 72, 31, 63, 24],
}


class ExtraTissue(NamedTuple):
    """A tissue that is not built in: the user's, or a program's subtissue.

    Their codes follow those of ``TISSUES``, the user's first.
    """

    name: str
    sources: bool = False  # whether it holds them
    part_of: str = ""  # the built-in tissue that it conducts as, unless it is given
    like_bone: bool | None = None  # whether it resists like bone, if that matters


def tissue_names(extra: tuple[ExtraTissue, ...]) -> tuple[str, ...]:
    """Return the name of each code."""
    return (*TISSUES, *(tissue.name for tissue in extra))


def user_codes(
    extra: tuple[ExtraTissue, ...], *, sources: bool | None = None
) -> list[int]:
    """Return the codes of the user's tissues: all, or by whether they hold sources."""
    return [
        code
        for code, tissue in enumerate(extra, len(TISSUES))
        if not tissue.part_of and sources in (None, tissue.sources)
    ]


def whole_codes(extra: tuple[ExtraTissue, ...]) -> np.ndarray:
    """Return, for each code, that of the tissue that it is a part of, or itself."""
    names = tissue_names(extra)
    wholes = [names.index(tissue.part_of or tissue.name) for tissue in extra]
    return np.array([*range(len(TISSUES)), *wholes], np.uint8)


def tissue_colours(extra: tuple[ExtraTissue, ...]) -> np.ndarray:
    """Return red, green and blue for each code, from 0 to 255."""
    words = [*_COLOURS, *islice(cycle(_EXTRA_COLOURS), len(extra))]
    return np.array([list(bytes.fromhex(word)) for word in words])


def joined(*tissues: ExtraTissue) -> tuple[ExtraTissue, ...]:
    """List each new name once. The user's tissue replaces a subtissue of its name."""
    by_name: dict[str, ExtraTissue] = {}
    for tissue in sorted(tissues, key=lambda tissue: bool(tissue.part_of)):
        if tissue.name not in TISSUES:
            by_name.setdefault(tissue.name, tissue)
    if len(TISSUES) + len(by_name) > 255:
        raise ValueError(
            f"There are {len(by_name)} tissues of your own, which is too many. Give "
            "one name to all the labels that conduct alike."
        )
    return tuple(by_name.values())


@dataclass(eq=False)
class LabelImage:
    """The code of each voxel's tissue, and an affine in mm."""

    codes: np.ndarray
    affine: np.ndarray
    coord_frame: str = "ras"
    extra: tuple[ExtraTissue, ...] = ()
    compact: bool = False  # whether the skull is compact bone alone

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each code."""
        return tissue_names(self.extra)

    @property
    def users(self) -> list[int]:
        """The codes of the user's tissues."""
        return user_codes(self.extra)

    @property
    def wholes(self) -> np.ndarray:
        """For each code, that of the tissue that it is a part of, or itself."""
        return whole_codes(self.extra)

    @property
    def image(self) -> Image:
        """The codes on their voxels."""
        return Image(self.codes, self.affine)

    @property
    def grid(self) -> Grid:
        """The voxels."""
        return self.image.grid

    @property
    def to_metres(self) -> np.ndarray:
        """The affine from the voxels' corners, at whole numbers, to metres."""
        corners = from_matvec(np.eye(3), np.full(3, -0.5))
        return np.diag([1e-3, 1e-3, 1e-3, 1]) @ self.affine @ corners

    @property
    def stride(self) -> np.ndarray:
        """How many voxels make 0.6 mm or more, along each axis."""
        return np.ceil(0.6 / voxel_sizes(self.affine) - 1e-6).astype(np.int64)

    def thinned(self) -> "LabelImage":
        """Return a copy with voxels that far apart. It may drop or double a sheet."""
        codes, affine = self.image.every(self.stride)
        return replace(self, codes=np.array(codes, order="C"), affine=affine)

    def canonical(self, axes: np.ndarray | None = None) -> "LabelImage":
        """Crop to the tissue, and turn the axes nearest to the world's, or to these.

        The result is the same however the image was padded, flipped or transposed.
        """
        if not self.codes.any():
            raise ValueError(
                "The segmentation has no tissue. "
                "Check `read_segmentation(convention=...)`."
            )
        codes, affine = self.image.crop(box_around(self.codes, 0))
        turn = orientations.io_orientation(
            affine if axes is None else from_matvec(axes) @ affine
        )
        affine = affine @ orientations.inv_ornt_aff(turn, codes.shape)
        codes = orientations.apply_orientation(codes, turn)
        return replace(
            self,
            codes=np.pad(np.ascontiguousarray(codes), _MARGIN),
            affine=affine @ from_matvec(np.eye(3), np.full(3, -_MARGIN)),
        )

    def recoded(self, extra: tuple[ExtraTissue, ...]) -> "LabelImage":
        """Return it with the codes of a longer list of tissues."""
        names = tissue_names(extra)
        table = np.array([names.index(name) for name in self.names], np.uint8)
        return replace(self, codes=table[self.codes], extra=extra)

    def millilitres(self) -> dict[str, float]:
        """Return the volume of each tissue that there is."""
        size, flat = voxel_volume(self.affine), self.codes.ravel("K")
        counts = [np.count_nonzero(flat == code) for code in range(1, len(self.names))]
        return {t: size * n for t, n in zip(self.names[1:], counts, strict=True) if n}
