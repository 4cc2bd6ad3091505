"""From a subject's surfaces, or MNE's, to a head of nested layers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.checks import subject_folder
from ..._base.messages import logger
from ..._core.maths.algebra import mean_conductivity
from ..._core.mesh.icosphere import coarsen, in_icosahedral_order
from ..._core.mesh.measures import Surface, enclosed_volume
from ..._core.mesh.search import TriangleSearch
from ..._core.mesh.surface_checks import check_surface
from ..._core.mesh.surface_repair import Repair
from ..._formats.mne_dicts.subject_surfaces import read_surfaces
from ..._formats.mne_dicts.surface_dicts import read_layers, surface_dicts
from ..._images.labels.conductivities import TissueList
from ..._images.labels.label_image import LabelImage
from ..conductivity_checks import as_tensors
from ..head import Head
from ..layer_values import MNE_DEFAULT, LayerValues
from ..meshes.tags import positions_of
from ..subject_images import SubjectImages
from .build import Anatomy, layered_head
from .options import LayerOptions

_EVEN = 0.001  # m: a real scalp varies by more than this, from its thin to its thick


def _checked(
    surfaces: list[Surface], on_defects: str
) -> tuple[list[Surface], list[Repair]]:
    results = [check_surface(surface, on_defects) for surface in surfaces]
    return [r[0] for r in results], [repair for r in results for repair in r[1]]


def subject_values(conductivity: Any, tissues: TissueList | None) -> LayerValues:
    """Read the conductivity of a person's head, which has three layers or one."""
    if conductivity is None or conductivity is MNE_DEFAULT:
        conductivity = {}
    n = 3
    if not isinstance(conductivity, str | Mapping):
        n = len(conductivity) if hasattr(conductivity, "__len__") else 1
        if n not in (1, 3):
            raise ValueError(
                "conductivity must have three values (brain, skull, scalp) or, for MEG "
                f"alone, one; got {conductivity!r}. AnisoBEMModel.from_surfaces takes "
                "any number of layers."
            )
        if tissues is not None:
            logger.info("The tissues take the place of the brain's one conductivity")
    values = LayerValues.defaults(n).changed(conductivity, [1] * (n == 3), tissues)
    values.check_units(tissues)
    return values


def _note_made_up_skull(outer: Surface, skin: Surface) -> None:
    """Say so if the outer skull is only the skin moved inwards, as watershed's is."""
    upper = outer.rr[outer.rr[:, 2] > np.median(outer.rr[:, 2])]
    depth = TriangleSearch(*skin[1:]).closest(upper[:: 1 + len(upper) // 500]).distance
    thin, usual, thick = np.percentile(depth, [10, 50, 90])
    if thick - thin < _EVEN:
        logger.info(
            f"The outer skull is only the skin moved {1e3 * usual:.1f} mm inwards, so "
            "it does not show the bone. Pass surfaces='T1' to find the skull in the T1."
        )


def from_subject(
    subject: str,
    ico: int | None,
    conductivity: Any,
    *,
    images: SubjectImages,
    options: LayerOptions,
    labels: LabelImage | None,
) -> Head:
    """Build the layers in a FreeSurfer subject's bem folder."""
    tissues = None if labels is None else TissueList.of(labels)
    values = subject_values(conductivity, tissues)
    folder, n = subject_folder(subject, images.subjects_dir), len(values.layers)
    surfaces, repairs = _checked(read_surfaces(folder, n), options.on_defects)
    if ico is not None:
        surfaces, ico = [coarsen(surface, ico) for surface in surfaces], int(ico)
    if n == 3:
        _note_made_up_skull(*surfaces[1:])
    anatomy = Anatomy(surfaces, [1] * (n == 3), repairs, labels, tissues)
    return layered_head(anatomy, values, images, options, ico=ico, meg_only=n == 1)


def _find_skull(sigma: np.ndarray, marked: list[bool]) -> list[int]:
    """Guess which layers are bone: poor conductors, or else those that are marked."""
    scalars, between = mean_conductivity(sigma), range(1, len(sigma) - 1)
    poor = [i for i in between if scalars[i] <= min(scalars[0], scalars[-1]) / 4]
    return poor or [i for i in between if marked[i] or len(between) == 1]


def from_surfaces(
    surfs: Any,
    conductivity: Any,
    *,
    skull_layers: Any,
    images: SubjectImages,
    options: LayerOptions,
    labels: LabelImage | None,
) -> Head:
    """Build nested layers from MNE's dicts."""
    layers, tissues = read_layers(surfs), None
    if labels is not None:
        tissues = TissueList.of(labels)
    surfaces, repairs = _checked([each.surface for each in layers], options.on_defects)
    order = np.argsort([enclosed_volume(s.rr, s.tris) for s in surfaces])
    layers, surfaces, n = (
        [layers[i] for i in order],
        [surfaces[i] for i in order],
        len(order),
    )
    values, named = LayerValues.defaults(n), isinstance(conductivity, str | Mapping)
    by_layer, unset = conductivity, [layer.sigma is None for layer in layers]
    if conductivity is None and any(unset):
        raise ValueError("Give each surface a 'sigma', or pass conductivity.")
    if conductivity is None or named:  # what a surface does not give is a default
        by_layer = [
            default if layer.sigma is None else layer.sigma
            for layer, default in zip(layers, values.layers, strict=True)
        ]
    marked = [layer.is_outer_skull for layer in layers]
    skull = _find_skull(as_tensors(by_layer, n, "layer"), marked)
    if skull_layers is not None:
        between = np.arange(1, n - 1)
        skull = between[positions_of("skull_layers", skull_layers, between)].tolist()
    values = values.changed(by_layer, skull, None)
    values = values.changed(conductivity if named else {}, skull, tissues)
    if tissues is not None:
        values.check_units(tissues)
    return layered_head(
        Anatomy(surfaces, skull, repairs, labels, tissues),
        values,
        images,
        options,
        skull_layers=skull,
        meg_only=layers[-1].is_under_scalp,
    )


def layer_surfaces(head: Head) -> list[dict[str, Any]]:
    """Take the surfaces of a head of layers back out of it, as MNE's dicts."""
    if head.sizes is None:
        raise ValueError(
            "This head is not made of nested layers, so it has no surfaces."
        )
    n, surfaces = len(head.sizes.n_triangles), []
    skull = head.settings.get("skull_layers", [1])
    if len(skull) > 1 and head.settings["skull_holes"]:
        raise ValueError(
            "Holes cut the surfaces within the skull. Build it without them."
        )
    for i in range(
        n
    ):  # holes are a compartment of their own, within the last layer of bone
        holes = [n] * (i >= max(skull, default=n))
        used, tris = np.unique(
            head.outline(np.array([*range(i + 1), *holes])), return_inverse=True
        )
        surfaces.append((head.rr[used], in_icosahedral_order(tris.reshape(-1, 3))))
    sigma = as_tensors(head.settings["conductivity"], n, "layer")
    return surface_dicts(surfaces, mean_conductivity(sigma).tolist())
