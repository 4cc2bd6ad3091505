"""An ``Anatomy``, and the ways to get one: from surfaces, from labels or from a T1."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base.checks import check_option
from .._base.messages import logger
from .._core.maths.algebra import mean_conductivity
from .._core.mesh.icosphere import coarsen
from .._core.mesh.measures import Surface, enclosed_volume
from .._core.mesh.search import TriangleSearch
from .._core.mesh.surface_checks import check_surface
from .._core.mesh.surface_repair import Repair
from .._formats.freesurfer import ras_to_mri
from .._formats.mne_dicts.subject_surfaces import read_surfaces
from .._formats.mne_dicts.surface_dicts import read_layers
from .._images.labels.borders import check_tissue_order, with_built_in_roles
from .._images.labels.conductivities import TissueList
from .._images.labels.head_axes import head_axes
from .._images.labels.label_image import LabelImage
from .._images.labels.overlays import with_brain
from .._images.t1.head_labels import label_head
from .layers.brain_fit import check_voxel_size
from .layers.envelopes import make_envelopes
from .layers.label_repairs import report
from .layers.labelled_bone import OPENINGS
from .layers.options import LayerOptions, Origin
from .meshes.tags import positions_of
from .subject_images import SubjectImages, moved
from .user_tissue_limits import marked_as_bone
from .values import Values, as_tensors, by_tissue, person_values

_EVEN = 0.001  # m: a real scalp varies by more than this, from its thin to its thick
_GRADES = (2, 3, 4, 5)  # of surfaces that are made from labels


@dataclass(frozen=True, kw_only=True)
class Anatomy:
    """Nested surfaces from the inside out, and what lies among them."""

    origin: Origin
    surfaces: list[Surface]
    skull: list[int]  # the layers that are bone
    values: Values
    images: SubjectImages
    repairs: list[Repair]
    meg_only: bool = False  # whether it ends under the scalp
    coord_frame: str = "mri"
    labels: LabelImage | None = None
    tissues: TissueList | None = None  # without them, each layer is uniform
    # If the skull and scalp follow the labels too: the layer that each voxel belongs
    # to, as a built-in tissue.
    roles: LabelImage | None = None
    axes: np.ndarray | None = None  # the right, front and top of a head from labels
    t1_report: dict[str, Any] = field(default_factory=dict)


def from_bem(
    brain: LabelImage | None,
    images: SubjectImages,
    conductivity: Any,
    options: LayerOptions,
) -> Anatomy:
    """Take the surfaces in a subject's bem folder, around any labels of the brain."""
    brain = brain and images.in_mri_frame(_checked_labels(brain))
    tissues = TissueList.of(brain) if brain else None
    values = person_values(conductivity, tissues)
    n_layers = len(values.compartments)
    given = read_surfaces(images.folder, n_layers)
    surfaces, repairs = _checked_surfaces(given, options.on_defects)
    if options.ico is not None:
        surfaces = [coarsen(surface, options.ico) for surface in surfaces]
    if n_layers == 3:
        _note_made_up_skull(*surfaces[1:])
    return Anatomy(
        origin="bem",
        surfaces=surfaces,
        skull=[1] if n_layers == 3 else [],
        values=values,
        images=images,
        repairs=repairs,
        meg_only=n_layers == 1,
        labels=brain,
        tissues=tissues,
    )


def from_surfaces(
    surfs: Any,
    brain: LabelImage | None,
    images: SubjectImages,
    conductivity: Any,
    options: LayerOptions,
    skull_layers: Any,
) -> Anatomy:
    """Take any number of MNE's surfaces, around any labels of the brain."""
    brain = brain and images.in_mri_frame(_checked_labels(brain))
    tissues = TissueList.of(brain) if brain else None
    layers = read_layers(surfs)
    given = [layer.surface for layer in layers]
    surfaces, repairs = _checked_surfaces(given, options.on_defects)
    order = np.argsort([enclosed_volume(s.rr, s.tris) for s in surfaces])
    layers = [layers[i] for i in order]

    values = Values.defaults(len(layers))
    is_named = isinstance(conductivity, str | Mapping)
    by_layer = conductivity
    if conductivity is None and any(layer.sigma is None for layer in layers):
        raise ValueError("Give each surface a 'sigma', or pass conductivity.")
    if conductivity is None or is_named:  # what a surface does not give is a default
        by_layer = [
            default if layer.sigma is None else layer.sigma
            for layer, default in zip(layers, values.compartments, strict=True)
        ]
    marked = [layer.is_outer_skull for layer in layers]
    skull = _find_skull(as_tensors(by_layer, len(layers), "layer"), marked)
    if skull_layers is not None:
        between = np.arange(1, len(layers) - 1)
        skull = between[positions_of("skull_layers", skull_layers, between)].tolist()
    values = values.changed(by_layer, skull, None)
    values = values.changed(conductivity if is_named else {}, skull, tissues)
    if tissues is not None:
        values.check_units(tissues)
    return Anatomy(
        origin="surfaces",
        surfaces=[surfaces[i] for i in order],
        skull=skull,
        values=values,
        images=images,
        repairs=repairs,
        meg_only=layers[-1].is_under_scalp,
        labels=brain,
        tissues=tissues,
    )


def from_t1(
    brain: LabelImage,
    images: SubjectImages,
    conductivity: Any,
    options: LayerOptions,
    ct: Any,
) -> Anatomy:
    """Find the skull and scalp in a subject's T1, around the labels of its brain."""
    _check_arguments(conductivity, options)
    if not images.t1.is_file():
        raise FileNotFoundError(f"surfaces='T1' needs {images.t1}, which is missing.")
    assert images.subject is not None
    to_mri = ras_to_mri(images.subject, images.subjects_dir)
    check_tissue_order(brain.canonical())
    if options.openings is not None:
        check_voxel_size(brain)
    if brain.coord_frame == "mri":
        brain = moved(brain, np.linalg.inv(to_mri), "ras")
    labels, t1_report = label_head(images.t1, brain, ct)
    labels = moved(labels.canonical(), to_mri)
    anatomy = _wrapped(labels, images, conductivity, options)
    return replace(anatomy, origin="T1", t1_report=t1_report)


def from_labels(
    head: LabelImage,
    brain: LabelImage | None,
    images: SubjectImages,
    conductivity: Any,
    options: LayerOptions,
) -> Anatomy:
    """Take a subject's skull and scalp from labels, around any others of the brain."""
    _check_arguments(conductivity, options)
    brain = brain and images.in_mri_frame(_checked_labels(brain))
    head = images.in_mri_frame(head.canonical())
    labels = head if brain is None else with_brain(head, brain)
    check_tissue_order(head if "gray" in head.millilitres() else labels)
    return _wrapped(labels, images, conductivity, options)


def from_segmentation(
    labels: LabelImage, images: SubjectImages, conductivity: Any, options: LayerOptions
) -> Anatomy:
    """Take a whole head from labels. Without a subject it stays in their frame."""
    _check_arguments(conductivity, options)
    labels = _checked_labels(labels)
    frame = "mri" if images.subject else labels.coord_frame
    if labels.coord_frame == "ras":
        matrix, images = images.from_scanner("head")
        labels = moved(labels, matrix)
    anatomy = _wrapped(labels, images, conductivity, options)
    return replace(anatomy, origin="segmentation", coord_frame=frame)


def _wrapped(
    labels: LabelImage, images: SubjectImages, conductivity: Any, options: LayerOptions
) -> Anatomy:
    """Wrap the labels of a whole head in surfaces.

    With no ``openings``, the layers between the surfaces are uniform.
    """
    labels = labels.canonical(head_axes(labels))  # the same voxels, however it lies
    tissues = None if options.openings is None else TissueList.of(labels)
    values = person_values(
        by_tissue(conductivity) if tissues else conductivity, tissues
    )
    if tissues is not None:
        labels = marked_as_bone(labels, tissues.completed(values.given))
    roles = with_built_in_roles(labels)
    axes = head_axes(roles)
    surfaces, findings = make_envelopes(roles, axes, int(options.ico or _GRADES[-1]))
    n_layers = len(values.compartments)
    return Anatomy(
        origin="labels",
        surfaces=surfaces[:n_layers],
        skull=[1] if n_layers == 3 else [],
        values=values,
        images=images,
        repairs=report(findings, options.on_defects),
        meg_only=n_layers == 1,
        labels=replace(labels, extra=roles.extra),
        tissues=tissues and tissues._replace(extra=roles.extra),
        roles=tissues and roles,
        axes=axes,
    )


def _check_arguments(conductivity: Any, options: LayerOptions) -> None:
    """Refuse what is wrong whatever the labels of a whole head are."""
    if options.ico not in (*_GRADES, None):
        raise ValueError(f"ico must be 2, 3, 4, 5 or None, got {options.ico!r}.")
    if options.openings is not None:
        check_option("openings", options.openings, OPENINGS)
        by_tissue(conductivity)


def _checked_labels(labels: LabelImage) -> LabelImage:
    """Return the canonical form of labels that can be those of a head."""
    labels = labels.canonical()
    check_tissue_order(labels)
    check_voxel_size(labels)
    return labels


def _checked_surfaces(
    surfaces: list[Surface], on_defects: str
) -> tuple[list[Surface], list[Repair]]:
    results = [check_surface(surface, on_defects) for surface in surfaces]
    return [r[0] for r in results], [repair for r in results for repair in r[1]]


def _note_made_up_skull(outer: Surface, skin: Surface) -> None:
    """Say so if the outer skull is only the skin moved inwards, as watershed's is."""
    heights = outer.rr @ (outer.rr.mean(0) - skin.rr.mean(0))  # away from the neck
    upper = outer.rr[heights >= np.median(heights)]
    depth = TriangleSearch(*skin[1:]).closest(upper[:: 1 + len(upper) // 500]).distance
    thin, usual, thick = np.percentile(depth, [10, 50, 90])
    if thick - thin < _EVEN:
        logger.info(
            f"The outer skull is only the skin moved {1e3 * usual:.1f} mm inwards, so "
            "it does not show the bone. Pass surfaces='T1' to find the skull in the T1."
        )


def _find_skull(sigma: np.ndarray, marked: list[bool]) -> list[int]:
    """Guess which layers are bone: poor conductors, or else those that are marked."""
    scalars = mean_conductivity(sigma)
    between = range(1, len(sigma) - 1)
    poor = [i for i in between if scalars[i] <= min(scalars[0], scalars[-1]) / 4]
    return poor or [i for i in between if marked[i] or len(between) == 1]
