"""From the labels of a whole head to a head."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import check_option
from ..._images.labels.borders import with_built_in_roles
from ..._images.labels.conductivities import TissueList
from ..._images.labels.label_image import LabelImage
from ..head import Head
from ..layer_values import MNE_DEFAULT
from ..subject_images import SubjectImages
from ..user_tissue_limits import marked_as_bone
from .build import Anatomy, layered_head
from .envelopes import make_envelopes
from .from_layers import subject_values
from .label_repairs import report
from .labelled_bone import OPENINGS
from .options import LayerOptions


def check_arguments(conductivity: Any, ico: Any, openings: str | None) -> Any:
    """Refuse what is wrong whatever the labels, and return the conductivity."""
    if ico not in (2, 3, 4, 5):
        raise ValueError(f"ico must be 2, 3, 4 or 5, got {ico!r}.")
    if openings is None:
        return conductivity
    check_option("openings", openings, OPENINGS)
    if conductivity is None or conductivity is MNE_DEFAULT:
        return {}
    if isinstance(conductivity, str | Mapping):
        return conductivity
    if np.shape(conductivity) != (3,):
        raise ValueError(
            "conductivity must be a dict by tissue, or three values of which the last "
            f"two are the skull's and the scalp's, got {conductivity!r}."
        )
    return dict(skull=conductivity[1], scalp=conductivity[2])


def from_segmentation(
    labels: LabelImage,
    conductivity: Any,
    *,
    ico: Any,
    openings: str | None,
    images: SubjectImages,
    options: LayerOptions,
    **settings: Any,
) -> Head:
    """Build scalp, skull and the tissues within, from labels in the model's frame.

    With no ``openings``, the layers between the surfaces are uniform.
    """
    conductivity = check_arguments(conductivity, ico, openings)
    tissues = None if openings is None else TissueList.of(labels)
    values = subject_values(conductivity, tissues)
    if tissues is not None:
        labels = marked_as_bone(labels, tissues.completed(values.given))
    roles = with_built_in_roles(labels)
    if tissues is not None:
        labels, tissues = (
            replace(labels, extra=roles.extra),
            tissues._replace(extra=roles.extra),
        )
    surfaces, findings = make_envelopes(roles, int(ico))
    repairs, n = report(findings, options.on_defects), len(values.layers)
    anatomy = Anatomy(surfaces[:n], [1] * (n == 3), repairs)
    if openings is None:
        settings["meg_only"] = n == 1
    else:
        anatomy = anatomy._replace(
            labels=labels, tissues=tissues, roles=roles, openings=openings
        )
    return layered_head(anatomy, values, images, options, ico=int(ico), **settings)
