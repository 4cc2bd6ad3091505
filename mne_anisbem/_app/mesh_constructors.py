"""The constructors of heads that come as meshes."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from .._base.checks import PathLike
from .._base.threads import use_threads
from .._base.verbosity import takes_verbose
from .._head.head import Head
from .._head.meshes import build as from_meshes
from ..tensors.volume import TensorVolume
from .subject_labels import subject_images


class MeshConstructors:
    """Those of :class:`AnisoBEMModel` that take tetrahedra or interfaces."""

    def __init__(self, head: Head) -> None:
        self._head = head

    @classmethod
    @takes_verbose
    def from_tetrahedra(
        cls,
        rr: np.ndarray,
        tets: np.ndarray,
        conductivity: np.ndarray | Mapping[int, Any] | str | None = None,
        *,
        epsilon: float = 1e-3,
        tags: np.ndarray | None = None,
        source_tags: Sequence[int] | None = None,
        override: Mapping[int, Any] | None = None,
        tensors: TensorVolume | None = None,
        tensor_tags: Sequence[int] | None = None,
        subject: str | None = None,
        subjects_dir: PathLike | None = None,
        verbose: bool | str | int | None = None,
    ) -> Self:
        """Make a head from a volume mesh, merging neighbours that conduct alike.

        Parameters
        ----------
        rr : array, shape (n_points, 3)
            The vertices, in metres in the MRI frame. Unused ones are dropped.
        tets : array of int, shape (n_tets, 4)
            One connected mesh. Corners may come in either orientation. Specks that
            share no face with it are dropped, with a warning.
        conductivity : array, shape (n_tets,) or (n_tets, 3, 3) | dict | str | None
            In S/m. Tetrahedra of zero conductivity are dropped, with a warning. With
            ``tags``, it may also be given by tag, as in :meth:`from_gmsh`.
        epsilon : float
            Neighbours form one domain while each tensor stays within ``epsilon`` of
            the domain's, in the Frobenius norm and relative to it. 0 merges equal
            tensors only.
        tags : array of int, shape (n_tets,) | None
            The compartment of each tetrahedron. Neither merging nor a source's ball
            crosses from one to another. With None, a compartment ends where
            conductivity changes by a factor of 2.
        source_tags : list of int | None
            The tags that may hold sources. None allows the whole head or, with
            SimNIBS's conductivities, white and grey matter.
        override, tensors, tensor_tags
            As in :meth:`from_gmsh`. They need ``tags``.
        subject, subjects_dir : str | None
            The FreeSurfer subject, whose T1 places images given in scanner RAS.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            The head.
        """
        images = subject_images(tensors, subject, subjects_dir)
        options = from_meshes.MeshOptions.among(locals(), images)
        with use_threads(None):
            return cls(
                from_meshes.from_tetrahedra(
                    rr, tets, conductivity, tags=tags, options=options
                )
            )

    @classmethod
    @takes_verbose
    def from_interfaces(
        cls,
        rr: np.ndarray,
        tris: np.ndarray,
        sides: np.ndarray,
        conductivity: np.ndarray,
        *,
        source_domains: Sequence[int] | None = None,
        verbose: bool | str | int | None = None,
    ) -> Self:
        """Make a head of domains in any arrangement, from their surfaces alone.

        Parameters
        ----------
        rr : array, shape (n_points, 3)
            The vertices, in metres in the MRI frame. Interfaces that meet share them.
        tris : array of int, shape (n_tris, 3)
            Every interface triangle, once.
        sides : array of int, shape (n_tris, 2)
            The domain behind and in front of each triangle's normal; -1 is air. A
            domain may come in several pieces.
        conductivity : array, shape (n_domains,) or (n_domains, 3, 3)
            In S/m.
        source_domains : list of int | None
            The domains that may hold sources. None allows all.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            The head.
        """
        with use_threads(None):
            return cls(
                from_meshes.from_interfaces(
                    rr, tris, sides, conductivity, source_domains=source_domains
                )
            )

    @classmethod
    @takes_verbose
    def from_gmsh(
        cls,
        fname: PathLike,
        conductivity: Mapping[int, Any] | str | None = None,
        *,
        unit: str,
        coord_frame: str,
        override: Mapping[int, Any] | None = None,
        tensors: TensorVolume | None = None,
        tensor_tags: Sequence[int] | None = None,
        source_tags: Sequence[int] | None = None,
        epsilon: float = 1e-3,
        subject: str | None = None,
        subjects_dir: PathLike | None = None,
        verbose: bool | str | int | None = None,
    ) -> Self:
        """Read a labelled Gmsh mesh, as SimNIBS and DUNEuro save them.

        Parameters
        ----------
        fname : path-like
            A ``.msh`` file of tetrahedra, in format 2 or 4, as text or binary.
        conductivity : dict | 'simnibs' | None
            A number or a 3 x 3 tensor for each tag, in S/m, along the file's axes. A
            tag with 0 is dropped, with a warning. ``"simnibs"`` takes
            :ref:`SimNIBS's values <simnibs-tags>`. So does None, but it refuses a
            mesh whose tissues do not lie as SimNIBS's tags say.
        unit : 'm' | 'cm' | 'mm'
            The unit of the file's positions. SimNIBS uses mm.
        coord_frame : 'mri' | 'ras'
            The frame of the file. SimNIBS uses scanner RAS, from which the mesh is
            taken to the MRI frame through the T1 of ``subject``. Without a subject
            it stays in scanner RAS, and ``trans`` and ``src`` must be there too.
        override : dict | None
            Values for single tags, which replace or add to those of ``conductivity``.
        tensors : TensorVolume | None
            Sets the conductivity of the tissues in ``tensor_tags``, as in
            :func:`make_aniso_bem_model`, with each tissue's own scalar.
        tensor_tags : list of int | None
            The tags that follow ``tensors``. With SimNIBS's conductivities None is
            white and grey matter; otherwise it is required with ``tensors``.
        source_tags : list of int | None
            The tags that may hold sources. None takes white and grey matter with
            SimNIBS's conductivities, or else the major tissues that the skull
            encloses, other than CSF (above 1.2 S/m). The log names them.
        epsilon : float
            As in :meth:`from_tetrahedra`.
        subject, subjects_dir : str | None
            The FreeSurfer subject, whose T1 relates scanner RAS to the MRI frame.
        %(verbose)s

        Returns
        -------
        model : AnisoBEMModel
            The head.
        """
        images = subject_images(tensors, subject, subjects_dir)
        options = from_meshes.MeshOptions.among(locals(), images)
        with use_threads(None):
            return cls(
                from_meshes.from_gmsh(
                    fname,
                    conductivity,
                    unit=unit,
                    coord_frame=coord_frame,
                    options=options,
                )
            )
