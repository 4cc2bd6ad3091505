"""The arguments that heads made of layers share."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._base.checks import check_number, check_option
from ..._core.mesh.surface_repair import ON_DEFECTS
from ..skull_rules import CONSTRAINTS


@dataclass(kw_only=True)
class LayerOptions:
    """Those arguments, checked."""

    skull_anisotropy: float
    skull_constraint: str
    skull_holes: Any
    spacing: float
    layer_thickness: float | None
    epsilon: float = 1e-3
    on_defects: str

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "LayerOptions":
        """Pick them from all the arguments of a constructor."""
        names = (field.name for field in fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        self.skull_anisotropy = check_number("skull_anisotropy", self.skull_anisotropy)
        check_option("skull_constraint", self.skull_constraint, CONSTRAINTS)
        self.spacing = check_number("spacing", self.spacing)
        if self.layer_thickness is not None:
            self.layer_thickness = check_number("layer_thickness", self.layer_thickness)
        self.epsilon = check_number("epsilon", self.epsilon, zero=True)
        check_option("on_defects", self.on_defects, ON_DEFECTS)
        holes = np.array([] if self.skull_holes is None else self.skull_holes, float)
        if holes.size and not (
            holes.shape[1:] == (4,)
            and np.isfinite(holes).all()
            and (holes[:, 3] > 0).all()
        ):
            raise ValueError(
                "skull_holes must be a list of (x, y, z, radius), in metres in the MRI "
                f"frame, got {self.skull_holes!r}."
            )
        self.skull_holes = holes.tolist()
