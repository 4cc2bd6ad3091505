"""A paragraph for the methods section of a paper, filled in from a head."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import __version__
from .._fields.division import Discretisation
from .._images.tensors.diffusion_rules import Rule

_TISSUES = dict(white="white matter", gray="grey matter", csf="CSF")
_CONSTRAINTS = dict(
    volume="the geometric mean of its conductivities (Wolters et al. 2006)",
    wang="the product of the two (Wang et al. 2001)",
    radial="the radial value",
)


def methods_text(system: Discretisation) -> str:
    """Describe a head and how it is solved. What it does not record is in brackets."""
    settings = system.head.settings
    sentences = [
        f"Leadfields were computed with mne_anisbem {__version__}, by "
        f"{_method(system)}",
        _geometry(settings),
        _conductivities(settings, system.head.given),
        _skull(settings),
        _fibres(settings),
    ]
    return " ".join(f"{sentence}." for sentence in sentences if sentence)


def _listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def _method(system: Discretisation) -> str:
    fem = "linear" if system.finite_elements == "linear" else "quadratic"
    used = {
        "boundary elements (after Pillain et al. 2019)": system.n_uncut > 0,
        f"{fem} finite elements on tetrahedra": (system.tet_domain < 0).any(),
        "trilinear finite elements on the voxels within the skull": system.head.voxels,
    }
    return _listed(name for name, is_used in used.items() if is_used)


def _geometry(settings: dict[str, Any]) -> str:
    if settings.get("surfaces") == "T1":
        return "The scalp and the skull were segmented from the T1 by mne_anisbem"
    return "The head's geometry came from [the program that segmented it]"


def _conductivities(settings: dict[str, Any], given: dict[str, float]) -> str:
    layers = settings.get("conductivity", [])
    has_names = "skull_constraint" in settings and len(layers) in (1, 3)
    if not has_names or any(map(np.ndim, layers)):
        return "The conductivities were [those of each compartment]"
    values = dict(zip(("brain", "skull", "scalp"), layers, strict=False))
    if "tissues" in settings:
        del values["brain"]
        values = settings["tissues"] | values | given
    named = (
        f"{value:g} for {_TISSUES.get(name, name.replace('_', ' '))}"
        for name, value in values.items()
    )
    return f"The conductivities, in S/m, were {_listed(named)}"


def _skull(settings: dict[str, Any]) -> str:
    ratio, holes = settings.get("skull_anisotropy", 1), settings.get("skull_holes")
    clauses = []
    if ratio != 1:
        clauses.append(
            f"had a radial to tangential conductivity of 1:{ratio:g}, keeping "
            f"{_CONSTRAINTS[settings['skull_constraint']]}"
        )
    if holes:
        clauses.append(f"had {len(holes)} hole{'s' * (len(holes) > 1)}")
    return f"The skull {', and '.join(clauses)}" if clauses else ""


def _fibres(settings: dict[str, Any]) -> str:
    tensors = settings.get("tensors")
    if not tensors:
        return ""
    if "diffusion" not in tensors:
        return "Conductivity tensors were mapped from DTI by [the rule]"
    return (
        f"In {'white matter' if 'tissues' in settings else 'the brain'}, diffusion "
        f"tensors with a fractional anisotropy above {Rule().fa_threshold:g} gave the "
        "conductivity its shape, keeping its geometric mean (Güllmar et al. 2010), "
        f"with a ratio of at most {Rule().max_ratio:g}"
    )
