"""From a subject's surfaces, or MNE's, to a head of nested layers."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._geometry.icosphere import coarsen
from .._geometry.mesh import Surface, enclosed_volume
from .._geometry.repair import Repair
from .._geometry.surfaces import check_surface
from .._mne.surfaces import read_layers
from .._support.checks import subject_folder
from .conductivity import as_tensors, listed
from .head import Head
from .images import SubjectImages
from .layers import LayerOptions, find_skull, layered_head
from .subject import read_surfaces
from .tetrahedra import positions_of


def _checked(
    surfaces: list[Surface], on_defects: str
) -> tuple[list[Surface], list[Repair]]:
    results = [check_surface(surface, on_defects) for surface in surfaces]
    return [r[0] for r in results], [repair for r in results for repair in r[1]]


def _layered(
    surfaces: list[Surface],
    sigma: np.ndarray,
    skull: list[int],
    repairs: list[Repair],
    images: SubjectImages,
    options: LayerOptions,
    **settings: Any,
) -> Head:
    head = layered_head(surfaces, sigma, skull, images, options)
    settings.update(images.settings(), conductivity=listed(sigma), **vars(options))
    return replace(head, settings=settings, repairs=repairs + head.repairs)


def from_subject(
    subject: str,
    ico: int | None,
    conductivity: Any,
    *,
    images: SubjectImages,
    options: LayerOptions,
) -> Head:
    """Build the layers of a FreeSurfer subject."""
    conductivity = [conductivity] if np.isscalar(conductivity) else conductivity
    n = len(conductivity) if hasattr(conductivity, "__len__") else 0
    if n not in (1, 3):
        raise ValueError(
            "conductivity must have three values (brain, skull, scalp) or, for MEG "
            f"alone, one; got {conductivity!r}. AnisoBEMModel.from_surfaces takes any "
            "number of layers."
        )
    sigma = as_tensors(conductivity, n, "layer")
    folder = subject_folder(subject, images.subjects_dir)
    surfaces, repairs = _checked(read_surfaces(folder, n), options.on_defects)
    if ico is not None:
        surfaces, ico = [coarsen(surface, ico) for surface in surfaces], int(ico)
    skull = [1] if n == 3 else []
    return _layered(
        surfaces, sigma, skull, repairs, images, options, ico=ico, meg_only=n == 1
    )


def from_surfaces(
    surfs: Any,
    conductivity: Any,
    *,
    skull_layers: Any,
    images: SubjectImages,
    options: LayerOptions,
) -> Head:
    """Build nested layers from MNE's dicts."""
    layers = read_layers(surfs)
    surfaces, repairs = _checked(
        [layer.surface for layer in layers], options.on_defects
    )
    order = np.argsort([enclosed_volume(s.rr, s.tris) for s in surfaces])
    if conductivity is None:
        conductivity = [layers[i].sigma for i in order]
        if any(value is None for value in conductivity):
            raise ValueError("Give each surface a 'sigma', or pass conductivity.")
    sigma = as_tensors(conductivity, len(layers), "layer")
    skull = find_skull(sigma, [layers[i].is_outer_skull for i in order])
    if skull_layers is not None:
        between = np.arange(1, len(layers) - 1)
        skull = between[positions_of("skull_layers", skull_layers, between)].tolist()
    surfaces = [surfaces[i] for i in order]
    settings = dict(skull_layers=skull, meg_only=layers[order[-1]].is_under_scalp)
    return _layered(surfaces, sigma, skull, repairs, images, options, **settings)
