"""The constructors of heads that are made of nested layers."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from .._base.checks import PathLike
from .._base.threads import use_threads
from .._base.verbosity import takes_verbose
from .._head.head import Head
from .._head.layers import from_labels, from_layers
from .._head.layers.options import LayerOptions
from .._head.scanner_frame import from_scanner
from ..segmentation import Segmentation
from ..tensors.volume import TensorVolume
from .subject_labels import (
    check_on_t1,
    checked_labels,
    moved,
    placed_labels,
    subject_images,
)


class LayerConstructors:
    """Those of :class:`AnisoBEMModel` that take surfaces or labels."""

    def __init__(self, head: Head) -> None:
        self._head = head

    @classmethod
    @takes_verbose
    def from_surfaces(
        cls,
        surfs: Sequence[Mapping[str, Any]],
        conductivity: Any = None,
        *,
        tensors: TensorVolume | None = None,
        tissues: str | Segmentation | None = None,
        skull_anisotropy: float = 1.0,
        skull_constraint: str = "volume",
        skull_layers: Sequence[int] | None = None,
        skull_holes: Sequence[Sequence[float]] | None = None,
        spacing: float = 8.0,
        layer_thickness: float | None = None,
        epsilon: float = 1e-3,
        on_defects: str = "repair",
        subject: str | None = None,
        subjects_dir: PathLike | None = None,
        verbose: bool | str | int | None = None,
    ) -> Self:
        """Make a head of any number of nested layers. Sources lie in the innermost.

        Parameters
        ----------
        surfs : list of dict
            Closed surfaces as :func:`mne.make_bem_model` returns them, in any order.
            Each has ``rr`` in metres in the MRI frame, ``tris``, and ``sigma``, the
            conductivity just inside it in S/m.
        conductivity : array-like | dict | 'simnibs' | None
            A number or a 3 x 3 tensor for each layer, from the inside out, in S/m.
            It replaces the surfaces' ``sigma``. It may also be given by name, as
            in :func:`make_aniso_bem_model`; a layer that it omits keeps its ``sigma``.
        tensors, tissues, skull_anisotropy, skull_constraint
            As in :func:`make_aniso_bem_model`.
        skull_layers : list of int | None
            Which layers are bone, counting the innermost as 0. None takes those
            that conduct at most a quarter as well as both brain and scalp or,
            failing that, those with MNE's id for the outer skull.
        skull_holes, spacing, layer_thickness, epsilon, on_defects
            As in :func:`make_aniso_bem_model`.
        subject, subjects_dir : str | None
            The FreeSurfer subject, whose T1 places images given in scanner RAS.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            The head. A single layer can be used for EEG here, as a homogeneous head.

        Examples
        --------
        >>> from mne_anisbem import AnisoBEMModel, analytic
        >>> radii, sigma = [0.078, 0.08, 0.086, 0.092], [0.33, 1.79, 0.01, 0.43]
        >>> surfs = analytic.sphere_surfaces(radii, sigma)
        >>> AnisoBEMModel.from_surfaces(surfs, skull_anisotropy=10)
        <AnisoBEMModel | 0.33, 1.79, 0.01, 0.43 S/m | skull 1:10 | ... tetrahedra>
        """
        options = LayerOptions.among(locals())
        images = subject_images(tensors, subject, subjects_dir)
        with use_threads(None):
            labels = placed_labels(tissues, images)
            head = from_layers.from_surfaces(
                surfs,
                conductivity,
                skull_layers=skull_layers,
                images=images,
                options=options,
                labels=labels,
            )
            check_on_t1(labels, images)
        return cls(head)

    @classmethod
    @takes_verbose
    def from_segmentation(
        cls,
        segmentation: Segmentation,
        conductivity: Mapping[str, float] | Sequence[float] | str | None = None,
        *,
        tensors: TensorVolume | None = None,
        skull_anisotropy: float = 1.0,
        skull_constraint: str = "volume",
        skull_holes: Sequence[Sequence[float]] | None = None,
        openings: str = "base",
        ico: int = 4,
        spacing: float = 8.0,
        layer_thickness: float | None = None,
        on_defects: str = "repair",
        subject: str | None = None,
        subjects_dir: PathLike | None = None,
        verbose: bool | str | int | None = None,
    ) -> Self:
        """Make a whole head from labels, with no FreeSurfer surfaces.

        The scalp and skull become smooth layers, and the tissues within stay voxels.
        Each part of the skull resists as the labelled bone there does. Beyond the
        skull, bone and air are blended into the scalp's tetrahedra, and all else is
        scalp.

        Parameters
        ----------
        segmentation : Segmentation
            With at least grey matter, skull and scalp.
        conductivity : dict | array-like | 'simnibs' | None
            By tissue, as in :func:`make_aniso_bem_model`. ``"spongy_bone"`` conducts as
            the skull unless it is given.
        tensors, skull_anisotropy, skull_constraint, skull_holes
            As in :func:`make_aniso_bem_model`.
        openings : 'base' | 'keep' | 'close'
            Where the labels show no bone between brain and scalp. ``"base"`` keeps the
            openings under the brain, which are natural, and closes the others.
            ``"keep"`` is for a head that was operated on. All are reported.
        ico, spacing, layer_thickness, on_defects
            As in :func:`make_aniso_bem_model`.
        subject, subjects_dir : str | None
            The FreeSurfer subject, through whose T1 the head is taken to the MRI frame.
            Without one it stays in scanner RAS, and ``trans`` and ``src`` must be there
            too.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            The head. See :meth:`make_source_space` and :attr:`surfaces`.
        """
        options = LayerOptions.among(locals())
        images = subject_images(tensors, subject, subjects_dir)
        with use_threads(None):
            labels = checked_labels(segmentation)
            frame = "mri" if subject else labels.coord_frame
            if labels.coord_frame == "ras":
                matrix, images = from_scanner(images, "head")
                labels = moved(labels, matrix)
            head = from_labels.from_segmentation(
                labels,
                conductivity,
                ico=ico,
                openings=str(openings),
                images=images,
                options=options,
                coord_frame=frame,
            )
            check_on_t1(labels, images)
        return cls(head)
