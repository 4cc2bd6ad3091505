"""The conductivities of a head of layers, from the argument ``conductivity``."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_number
from .._base.messages import join_names, logger
from .._core.maths.algebra import mean_conductivity
from .._images.labels.conductivities import DEFAULTS, TissueList, check_magnitudes
from .conductivity_checks import as_tensors

ROLES = ("brain", "skull", "scalp")
MNE_DEFAULT = (DEFAULTS["brain"], DEFAULTS["skull"], DEFAULTS["scalp"])
_ADVISED_SKULL = 0.01


class LayerValues(NamedTuple):
    """A tensor for each layer, from the inside out, and the values given by name.

    A name that was not given keeps its default, or follows another tissue.
    """

    layers: np.ndarray
    given: dict[str, float]

    @classmethod
    def defaults(cls, n_layers: int) -> "LayerValues":
        """Return MNE's values. Every layer between the first and last is skull."""
        roles = ["brain", *["skull"] * (n_layers - 2), "scalp"][:n_layers]
        return cls(np.multiply.outer([DEFAULTS[r] for r in roles], np.eye(3)), {})

    def changed(
        self, conductivity: Any, skull: Sequence[int], tissues: TissueList | None
    ) -> "LayerValues":
        """Take a value for each layer, a dict by name, or the name of a set."""
        n = len(self.layers)
        where = dict(brain=[0], skull=list(skull), scalp=list(range(1, n))[-1:])
        if isinstance(conductivity, str | Mapping):
            named, layers = _by_name(conductivity, tissues), self.layers.copy()
            for role in (role for role in ROLES if role in named):
                if not where[role] and not isinstance(conductivity, str):
                    raise ValueError(
                        f"conductivity names the {role}, but no layer is that."
                    )
                layers[where[role]] = named[role] * np.eye(3)
        else:
            listed = [conductivity] if np.isscalar(conductivity) else conductivity
            layers = as_tensors(listed, n, "layer")
            scalars = mean_conductivity(layers).round(15)
            named = {r: float(scalars[own[0]]) for r, own in where.items() if own}
        given = self.given | named
        if tissues is not None:
            given.pop("brain", None)
            layers[0] = tissues.completed(given)["gray"] * np.eye(3)
        return LayerValues(layers, given)

    def check_units(self, tissues: TissueList | None) -> None:
        """Catch the values of built-in tissues that cannot be in S/m."""
        values = {role: self.given.get(role, DEFAULTS[role]) for role in ROLES}
        if tissues is not None:
            users = [tissue.name for tissue in tissues.extra if not tissue.part_of]
            values = tissues.completed(self.given)
            shown = {"white", "gray", "csf", "skull", "scalp", *self.given}
            values = {k: v for k, v in values.items() if k in shown and k not in users}
        check_magnitudes(values)

    def log(self, values: dict[str, float]) -> None:
        """Say which values are in use, and which of them are defaults."""
        each = (
            f"{name} {value:g}" + " (default)" * (name not in self.given)
            for name, value in values.items()
        )
        logger.info(f"Conductivities in S/m: {', '.join(each)}")
        if "csf" in values and "skull" in values and "skull" not in self.given:
            logger.info(
                "    The skull's default is MNE's, for a head without CSF. With CSF, "
                f"about {_ADVISED_SKULL:g} S/m is advised."
            )


def _by_name(conductivity: Any, tissues: TissueList | None) -> dict[str, float]:
    if tissues is not None:
        if isinstance(conductivity, str):
            return tissues.named_set(conductivity)
        return tissues.checked(conductivity)
    if isinstance(conductivity, str) or not set(conductivity) <= set(ROLES):
        raise ValueError(
            "A dict of conductivities needs tissues, as does a named set, unless its "
            f"keys are among {join_names(list(map(repr, ROLES)))}; got "
            f"{conductivity!r}. Pass tissues, or give a conductivity for each layer."
        )
    return {k: check_number(f"conductivity[{k!r}]", v) for k, v in conductivity.items()}
