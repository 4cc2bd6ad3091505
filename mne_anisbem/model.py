"""Head models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ._app.layer_constructors import LayerConstructors
from ._app.mesh_constructors import MeshConstructors
from ._app.methods_text import methods_text
from ._base.checks import PathLike, check_number, check_option
from ._base.threads import use_threads
from ._base.verbosity import takes_verbose
from ._core.mesh.search import TriangleSearch
from ._core.mesh.surface_repair import Repair
from ._fields.division import FINITE_ELEMENTS, FORMULATIONS, Discretisation, discretise
from ._fields.factoring import choose_finite_elements, describe
from ._formats.mne_dicts.new_subject import write_subject
from ._formats.mne_dicts.source_spaces import discrete_sources
from ._head.head import Head
from ._head.layers.from_layers import layer_surfaces
from ._head.memory_estimates import FINE
from ._head.new_conductivity import with_conductivity
from ._readout.cortical_sources import gray_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AnisoBEMModel(LayerConstructors, MeshConstructors):
    """The geometry and conductivity of a head, in metres in the MRI frame.

    Make one with :func:`make_aniso_bem_model` or with a ``from_*`` method.
    """

    def __init__(self, head: Head) -> None:
        self._head = head
        self._discretisations: dict[tuple[str, str], Discretisation] = {}

    def __repr__(self) -> str:
        settings, parts = self.settings, [self.subject] if self.subject else []
        if "conductivity" in settings:
            values = settings["conductivity"]
            listed = ["tensor" if isinstance(v, list) else f"{v:.3g}" for v in values]
            if tissues := settings.get("tissues"):
                listed[:1] = (f"{name} {value:.3g}" for name, value in tissues.items())
            parts.append(f"{', '.join(listed)} S/m")
        if settings.get("skull_anisotropy", 1) != 1:
            parts.append(f"skull 1:{settings['skull_anisotropy']:g}")
        if self.coverage:
            parts.append(f"{self.coverage['anisotropic']:.0%} of the brain anisotropic")
        n = len(self._head.tets)  # merging millions would take seconds
        domains = f"{self.n_domains:,} domains, " if n <= FINE else ""
        parts.append(f"{domains}{n:,} tetrahedra")
        if self.repairs:
            parts.append(f"repairs: {len(self.repairs)}")
        return f"<AnisoBEMModel | {' | '.join(parts)}>"

    @property
    def subject(self) -> str | None:
        """The FreeSurfer subject, if there is one."""
        return self.settings.get("subject")

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that the model was made with, other than arrays."""
        return dict(self._head.settings)

    @property
    def repairs(self) -> list[Repair]:
        """The changes that were made to the surfaces, or the dropped tetrahedra.

        Each has a ``surface``, a ``kind``, its ``points`` and ``largest_move`` in
        metres, and a ``message``.
        """
        return list(self._head.repairs)

    @property
    def coverage(self) -> dict[str, float]:
        """The shares of the brain that tensors make ``covered`` and ``anisotropic``.

        It is empty for a model without tensors. For a subject with an ``aseg.mgz`` it
        also has the ``contrast`` of FA between white matter and cortex, and the
        ``best_contrast`` after a small rigid move.
        """
        return dict(self._head.coverage)

    @property
    def surfaces(self) -> list[dict[str, Any]]:
        """The surfaces of a head of layers, as :func:`mne.make_bem_model` returns them.

        They are as repaired. :func:`mne.write_bem_surfaces` saves them.
        """
        return layer_surfaces(self._head)

    @property
    def n_domains(self) -> int:
        """The number of domains of constant conductivity, after merging."""
        return len(self._head.region_sigma) + len(self._head.groups[1])

    def describe(
        self,
        formulation: str = "condensed",
        *,
        finite_elements: str | None = None,
        cells: str | None = None,
    ) -> dict[str, Any]:
        """Report the size of the system, without assembling it.

        Parameters
        ----------
        formulation : 'condensed' | 'symmetric'
            As in :func:`make_aniso_bem_solution`.
        finite_elements, cells : 'quadratic' | 'linear' | None
            Likewise.

        Returns
        -------
        sizes : dict
            ``n_domains`` (surface domains), ``n_pieces`` (the same, after large ones
            are cut), ``n_finite_elements`` (also as
            ``n_cells``), ``n_interface_triangles`` (those that bound surface domains),
            ``n_unknowns``, ``sparsity`` (the share of the matrix that is not zero), and
            estimates for solving it: ``memory`` in bytes, and floating-point
            ``operations``. What is not known, for linear finite elements or for a head
            far past the memory limit, is NaN.
        """
        with use_threads(None):
            system = self._discretise(formulation, finite_elements, cells)
            sizes = describe(system)
        return sizes | dict(n_cells=sizes["n_finite_elements"])

    def describe_methods(self, formulation: str = "condensed") -> str:
        """Write a paragraph for the methods section of a paper.

        Parameters
        ----------
        formulation : 'condensed' | 'symmetric'
            As in :func:`make_aniso_bem_solution`.

        Returns
        -------
        text : str
            The method, the conductivities and their anisotropy. What the model does not
            record is in square brackets, for you to fill in.
        """
        with use_threads(None):
            return methods_text(self._discretise(formulation, None, None))

    def conductivity_at(self, points: np.ndarray) -> np.ndarray:
        """Look up the conductivity that the model holds.

        Parameters
        ----------
        points : array, shape (n_points, 3)
            Positions in metres, in the MRI frame.

        Returns
        -------
        sigma : array, shape (n_points, 3, 3)
            In S/m, and zero in air. In a tetrahedron it is the tensor of the nearest
            Gauss point.
        """
        points = np.array(points, float)
        if points.shape[1:] != (3,) or not np.isfinite(points).all():
            raise ValueError("points must be finite and have the shape (n_points, 3).")
        with use_threads(None):
            return self._head.conductivity_at(points)

    def make_source_space(self, pos: float = 5.0) -> mne.SourceSpaces:
        """Place sources throughout the grey matter of a head with tissues.

        Parameters
        ----------
        pos : float
            The side, in mm, of the cubes that get a source each if they hold any
            voxel that lies well within grey matter.

        Returns
        -------
        src : mne.SourceSpaces
            Discrete sources at the centres of such voxels, in the model's frame. Their
            normals mean nothing, so leave the orientations free.
        """
        if self._head.voxels is None:
            raise ValueError(
                "This model has no grey matter. Make it with tissues, or use "
                "mne.setup_volume_source_space."
            )
        voxels, wall = self._head.voxels, TriangleSearch(*self._head.source_surface[1:])
        points = gray_points(voxels, check_number("pos", pos) / 1e3)
        clear = wall.closest(points).distance >= voxels.sizes.max() / 2
        src = discrete_sources(points[clear & (wall.winding(points) == 1)])
        src[0]["subject_his_id"] = self.subject
        return src

    def plot(
        self,
        position: Sequence[float] | None = None,
        *,
        subjects_dir: PathLike | None = None,
        show: bool = True,
    ) -> "Figure":
        """Draw slices with the boundaries, the T1, the anisotropy and any repairs.

        Colour gives the direction of best conduction or, in the skull, the direction
        across it. Ellipses show the tensors that the model holds. A skull that came
        from ``surfaces`` is also drawn as by :meth:`plot_skull`, underneath.

        Parameters
        ----------
        position : array-like, shape (3,) | None
            Where the slices meet, in mm in the MRI frame. None is the brain's middle
            or, with tissues, a little to its left.
        subjects_dir : path-like | None
            Where to find the T1, if the subject has moved since the model was made.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._app.viz.head import plot_head

        with use_threads(None):
            return plot_head(self._head, position, subjects_dir, show)

    @takes_verbose
    def with_conductivity(
        self, conductivity: Any, *, verbose: bool | str | int | None = None
    ) -> "AnisoBEMModel":
        """Make the same head with other conductivities, far quicker than anew.

        Parameters
        ----------
        conductivity : dict | array-like | 'simnibs'
            What the model's constructor takes, in S/m. A dict may leave keys out, and
            those keep this model's values. A tissue that followed another, as spongy
            bone does the skull unless it is given, still does.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            A new model, equal to one built with those values: the skull's anisotropy
            and diffusion tensors scale with them. Which layers are bone, and which
            tags hold sources, stay as they are.

        Examples
        --------
        >>> from mne_anisbem import AnisoBEMModel, analytic
        >>> surfs = analytic.sphere_surfaces([0.08, 0.086, 0.092], [0.3, 0.006, 0.3], 2)
        >>> AnisoBEMModel.from_surfaces(surfs).with_conductivity(dict(skull=0.01))
        <AnisoBEMModel | 0.3, 0.01, 0.3 S/m | ... tetrahedra>
        """
        with use_threads(None):
            return type(self)(with_conductivity(self._head, conductivity))

    @takes_verbose
    def write_subject(
        self,
        subject: str,
        subjects_dir: PathLike | None = None,
        *,
        overwrite: bool = False,
        verbose: bool | str | int | None = None,
    ) -> None:
        """Write the surfaces to a subject's ``bem`` folder, where MNE looks for them.

        :func:`mne.make_bem_model`, :func:`mne.viz.plot_alignment` and
        :class:`mne.coreg.Coregistration` then work. A subject from whom MNE could get
        no fiducials gets those of MNI space, or an estimate if the head is elsewhere.
        All the files are written, or none.

        Parameters
        ----------
        subject : str
            The subject. Its folder is made if there is none. Coordinates are written as
            the model has them, so they become that subject's MRI frame.
        subjects_dir : path-like | None
            The folder of subjects. None uses ``SUBJECTS_DIR``.
        overwrite : bool
            Whether to replace ``inner_skull.surf``, ``outer_skull.surf``,
            ``outer_skin.surf`` and ``<subject>-head.fif``.
        %(verbose)s
        """
        in_ras = self.settings.get("coord_frame") == "ras"
        with use_threads(None):
            write_subject(self.surfaces, subject, subjects_dir, overwrite, in_ras)

    def plot_skull(
        self, *, subjects_dir: PathLike | None = None, show: bool = True
    ) -> "Figure":
        """Draw the skull over twelve slices of the T1, and a map of its thickness.

        Parameters
        ----------
        subjects_dir : path-like | None
            Where to find the T1, if the subject has moved since the model was made.
        show : bool
            Whether to show the figure.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        from ._app.viz.skull import plot_skull

        with use_threads(None):
            return plot_skull(self._head, subjects_dir, show)

    def _discretise(self, formulation: str, *kinds: str | None) -> Discretisation:
        """Divide a model into elements, once for each way of doing so.

        ``kinds`` are the argument ``finite_elements`` and its other name, ``cells``.
        """
        check_option("formulation", formulation, FORMULATIONS)
        given = [kind for kind in kinds if kind is not None]
        for kind in given:
            check_option("finite_elements (or cells)", kind, FINITE_ELEMENTS)
        if len(set(given)) > 1:
            raise ValueError(
                "cells is another name for finite_elements. Give only one."
            )
        kind = choose_finite_elements(
            self._head, formulation, given[0] if given else None
        )
        key = formulation, kind
        if key not in self._discretisations:
            self._discretisations[key] = discretise(self._head, *key)
        return self._discretisations[key]
