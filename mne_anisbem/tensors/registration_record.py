"""The record that a registration leaves on its tensors."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.grid.image import apply_affine
from .._images.tensors.registration import Image
from .._images.tensors.warping import displaced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = "pipeline", "matrix", "correlation", "contrast"
_IMAGES = "t1", "anisotropy", "warp"


@dataclass(frozen=True, eq=False)
class TensorRegistration:
    """What :func:`register_tensors` found, kept as its result's ``registration``.

    Attributes
    ----------
    pipeline : str
        ``"rigid"``, ``"affine"`` or ``"sdr"``.
    matrix : array, shape (4, 4)
        The linear part, from the tensors' world to the T1's scanner RAS, in mm.
    correlation : float
        Between the T1 and a likeness of one that is made of the tensors.
    contrast : float | None
        That of FA between white matter and cortex, if the subject has a segmentation.
    """

    pipeline: str
    matrix: np.ndarray = field(repr=False)
    correlation: float
    contrast: float | None
    _warp: tuple[np.ndarray, np.ndarray] | None = field(repr=False)
    _images: tuple[Image, Image] = field(repr=False)

    def __repr__(self) -> str:
        contrast = "" if self.contrast is None else f", FA contrast {self.contrast:.2f}"
        return (
            f"<TensorRegistration | {self.pipeline}, correlation with the T1 "
            f"{self.correlation:.2f}{contrast}>"
        )

    def to_scan(self, points: Any) -> np.ndarray:
        """Follow the whole transform back, the warp included.

        Parameters
        ----------
        points : array, shape (..., 3)
            Positions in the T1's scanner RAS, in mm.

        Returns
        -------
        points : array, shape (..., 3)
            Where they were in the world of the unregistered tensors, in mm.
        """
        points = np.asarray(points, float)
        if points.shape[-1:] != (3,):
            raise ValueError(f"points must have shape (..., 3), got {points.shape}.")
        flat = points.reshape(-1, 3)
        flat = flat if self._warp is None else displaced(flat, *self._warp)
        return apply_affine(np.linalg.inv(self.matrix), flat).reshape(points.shape)

    def plot(self, position: Any = None, *, show: bool = True) -> "Figure":
        """Draw the outline of high FA over the T1: it should follow the white matter.

        Parameters
        ----------
        position : array-like, shape (3,) | None
            Where the slices meet, in mm in scanner RAS. None is near the middle.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from .._app.viz.tensors import plot_registration

        title = repr(self).removeprefix("<TensorRegistration | ").removesuffix(">")
        return plot_registration(
            *self._images, f"Registration: {title}", position, show
        )


def fields_of(record: TensorRegistration) -> dict[str, Any]:
    """Take a record apart into numbers, strings and arrays, to be stored."""
    fields = {name: getattr(record, name) for name in _FIGURES}
    images = dict(zip(_IMAGES, (*record._images, record._warp), strict=True))
    for name, image in images.items():
        if image is not None:
            fields[name], fields[f"{name}_affine"] = image
    return fields


def record_of(fields: dict[str, Any]) -> TensorRegistration:
    """Undo :func:`fields_of`."""
    t1, anisotropy, warp = (
        Image(fields[name], fields[f"{name}_affine"]) if name in fields else None
        for name in _IMAGES
    )
    if t1 is None or anisotropy is None:
        raise KeyError("the registration's pictures")
    figures = {name: fields[name] for name in _FIGURES}
    return TensorRegistration(**figures, _warp=warp, _images=(t1, anisotropy))
