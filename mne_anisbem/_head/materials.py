"""What a head is made of, apart from how well each material conducts.

With these records, the tensors of a head follow from its conductivities alone.
"""

from typing import NamedTuple

import numpy as np

from .._core.maths.algebra import unpack
from .._images.labels.conductivities import TissueList
from .values import Values


class Fibres(NamedTuple):
    """A tensor image, sampled at q points in each of some tetrahedra or voxels.

    Diffusion gives a shape, which the tissue's scalar multiplies. Conductivity is taken
    as it is, and the scalar fills in where the image has no data.
    """

    where: np.ndarray  # which tetrahedra, or flat indices of voxels
    tensors: np.ndarray  # (n, q, 6)
    unfilled: np.ndarray  # (n, q) fractions without data; empty for diffusion

    def components(self, scalars: np.ndarray | float, rows: slice) -> np.ndarray:
        """Return some rows of the conductivity as (n, q, 6), about their scalars."""
        scalars = np.reshape(scalars, (-1, 1, 1))
        if not len(self.unfilled):
            return scalars * self.tensors[rows]
        sigma = self.tensors[rows].copy()
        sigma[..., [0, 3, 5]] += scalars * self.unfilled[rows, :, None]
        return sigma

    def sigma(self, scalars: np.ndarray | float, rows: slice = np.s_[:]) -> np.ndarray:
        """Return them as (n, q, 3, 3)."""
        return unpack(self.components(scalars, rows), "upper")


class FineLabels(NamedTuple):
    """The labels within the skull, where they are finer than the solved voxels."""

    codes: np.ndarray
    group: np.ndarray  # how many are joined along each axis
    split: np.ndarray  # into how many solved voxels the group is then divided
    mixed: np.ndarray  # which solved voxels hold several tissues


class Columns(NamedTuple):
    """The tissues that lie across the skull, at each of its tetrahedra."""

    thickness: np.ndarray  # of the layer; what the lengths leave is soft tissue
    codes: np.ndarray  # of the tissues that are measured
    lengths: np.ndarray  # (n_tets, n_columns, n_codes)
    openness: np.ndarray  # the fraction of the columns that pass through an opening


class ScalpLabels(NamedTuple):
    """The tissues of the scalp. Its air has the code ``CAVITY``, and the rest 0."""

    codes: np.ndarray
    affine: np.ndarray  # from the voxels' corners to metres


CAVITY = 255


class LayerMaterials(NamedTuple):
    """The materials of a head of nested layers."""

    skull: np.ndarray  # the layers that are bone
    normals: np.ndarray  # across the skull at its tetrahedra, if they are needed
    fibres: Fibres | None = None
    tissues: TissueList | None = None
    fine: FineLabels | None = None
    columns: Columns | None = None
    scalp: ScalpLabels | None = None

    def scalars(self, values: Values) -> np.ndarray:
        """Return the conductivity of each code of the tissues."""
        assert self.tissues is not None
        return np.array([0.0, *self.tissues.completed(values.given).values()])


class MeshMaterials(NamedTuple):
    """The materials of a volume mesh."""

    tags: np.ndarray  # of the compartments; empty if those follow the conductivity
    dropped_tags: np.ndarray  # for their zero conductivity
    # For each tetrahedron that was given: whether it conducted, and whether it is kept.
    conducts: np.ndarray
    kept: np.ndarray
    rotation: np.ndarray  # from the axes of the tensors that were given
    fibres: Fibres | None = None
