"""All that a model stores."""

from dataclasses import dataclass, field
from typing import Any

from .._geometry.mesh import Surface
from .._geometry.repair import Repair
from .head import Head
from .sizes import Layers


@dataclass(frozen=True)
class Record:
    """A head, and how it came to be."""

    head: Head
    # Decides which sources are kept. Repairs leave it alone, so that MNE agrees.
    source_surface: Surface
    settings: dict[str, Any]  # what JSON can hold
    repairs: list[Repair] = field(default_factory=list)
    coverage: dict[str, float] = field(default_factory=dict)
    layers: Layers | None = None  # to advise on settings that need less memory
