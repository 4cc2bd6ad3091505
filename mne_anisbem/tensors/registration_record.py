"""The record that a registration leaves on its tensors."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.grid.image import Image, apply_affine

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
    _warp: Image | None = field(repr=False)
    _images: tuple[Image, Image] = field(repr=False)

    def __repr__(self) -> str:
        return f"<TensorRegistration | {self._summary}>"

    @property
    def _summary(self) -> str:
        contrast = "" if self.contrast is None else f", FA contrast {self.contrast:.2f}"
        fit = f"correlation with the T1 {self.correlation:.2f}{contrast}"
        return f"{self.pipeline}, {fit}"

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
        if self._warp is not None:
            points = points + self._warp.interpolate(points)
        return apply_affine(np.linalg.inv(self.matrix), points)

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

        title = f"Registration: {self._summary}"
        return plot_registration(*self._images, title, position, show)

    def _to_fields(self) -> dict[str, Any]:
        """Take the record apart into numbers, strings and arrays, to be stored."""
        fields = {name: getattr(self, name) for name in _FIGURES}
        for name, image in zip(_IMAGES, (*self._images, self._warp), strict=True):
            if image is not None:
                fields[name], fields[f"{name}_affine"] = image
        return fields

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> "TensorRegistration":
        def image(name: str) -> Image:
            return Image(fields[name], fields[f"{name}_affine"])

        figures = {name: fields[name] for name in _FIGURES}
        warp = image("warp") if "warp" in fields else None
        return cls(**figures, _warp=warp, _images=(image("t1"), image("anisotropy")))
