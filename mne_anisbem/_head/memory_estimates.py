"""The memory that a head will need, from counts that are known before meshing.

The dense blocks are counted. The constants for the finite elements were fitted to real
heads from ico 3 to 5 and spacings from 3 to 12 mm.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.memory import require_memory
from .._core.mesh.measures import Surface, areas, enclosed_volume
from .methods import MOST_TRIANGLES, meshed_layers, thin_or_varying

BYTES_PER_TET = 1200  # for the mesh, its tensors, and the searches and lists made of it
_SAVED_BY_CUTTING = 0.75  # of a scalp's tetrahedra, counted as finite elements
_DENSE_LAYER = 60  # bytes for each squared triangle, if currents are shared
_MARGIN, _SLACK = 0.85, 2e6  # a fraction of the limit, and bytes, for misestimates
_SPACINGS = (1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 20)  # in mm


def fem_memory(n_fem: float) -> float:
    """Estimate the bytes of the blocks and the factor of so many finite elements."""
    return 4 * 27 * n_fem ** (4 / 3) + 800 * n_fem


class LayerSizes(NamedTuple):
    """What decides the size of a head of nested layers. Lengths are in mm."""

    n_triangles: list[int]
    meshed: list[bool]  # whatever its size
    volume: float  # of the innermost layer
    thicknesses: list[float]  # the mean of each other layer
    spacing: float
    step: float

    @classmethod
    def measure(
        cls, surfaces: list[Surface], varying: list[bool], spacing: float, step: float
    ) -> "LayerSizes":
        """Take surfaces from the inside out, and which layers' tensors vary."""
        volumes = [enclosed_volume(1e3 * rr, tris) for _, rr, tris in surfaces]
        walls = [areas(1e3 * rr, tris).sum() for _, rr, tris in surfaces[1:]]
        thicknesses = (np.diff(volumes) / walls).tolist()
        n_triangles = [len(surface.tris) for surface in surfaces]
        meshed = thin_or_varying(varying)
        return cls(n_triangles, meshed, volumes[0], thicknesses, spacing, float(step))

    @property
    def in_fem(self) -> list[bool]:
        """Whether each layer gets tetrahedra."""
        return meshed_layers(self.meshed, self.n_triangles)

    @property
    def cuts_scalp(self) -> bool:
        """Whether the outer layer is tetrahedra only so as to be cut up."""
        return len(self.meshed) > 1 and self.in_fem[-1] and not self.meshed[-1]

    def _tetrahedra(self) -> np.ndarray:
        """Estimate how many fill each layer."""
        n = np.array(self.n_triangles, float)
        lattice = 12 * min((self.volume ** (1 / 3) / self.spacing), 1e9) ** 3 + n[0] / 3
        prisms = 3 * n[1:] * np.maximum(np.divide(self.thicknesses, self.step) + 0.4, 1)
        return np.r_[lattice, prisms] * self.in_fem

    def memory(self) -> float:
        """Estimate the peak, in bytes, of the condensed formulation."""
        n = np.array(self.n_triangles)
        tets = self._tetrahedra()
        in_fem = self.in_fem
        n_fem = tets.sum() - _SAVED_BY_CUTTING * tets[-1] * self.cuts_scalp
        mesh = BYTES_PER_TET * tets.sum()
        scalp = n[-2:].sum() / 2 * (not in_fem[-1])
        if len(n) == 1 and not in_fem[0]:
            return 2 * 4 * scalp**2
        currents = 0.0 if len(n) == 1 or in_fem[-1] else float(n[-2])
        assembling = 4 * (currents * (currents + scalp) + scalp**2)
        dense = scalp**2 + (0.9 if in_fem[0] else 1.5) * currents**2
        if not in_fem[0]:  # the brain keeps its currents
            dense += 1.75 * float(n[0]) ** 2
        return mesh + max(assembling, 4 * dense + fem_memory(n_fem))

    def most_symmetric(self) -> float:
        """Bound the symmetric formulation's peak, where any layer may be dense."""
        n = max(self.n_triangles)
        n_tets = self._tetrahedra().sum()
        dense = _DENSE_LAYER * (len(self.n_triangles) - 1) * min(n, MOST_TRIANGLES) ** 2
        size = BYTES_PER_TET * n_tets + fem_memory(n_tets) + dense
        return max(size, self.memory())

    def smaller(
        self, limit: float, formulation: str = "condensed", known: float = 0.0
    ) -> str:
        """Name the finest settings that are safely within a limit.

        ``known`` is what the present ones take, if that has been counted.
        """
        symmetric = formulation == "symmetric"
        estimate = LayerSizes.most_symmetric if symmetric else LayerSizes.memory
        allowed = (_MARGIN * limit - _SLACK) / max(known / estimate(self), 1)
        ico = math.ceil(math.log(max(self.n_triangles) / 20, 4) - 1e-9)
        spacings = [self.spacing, *(s for s in _SPACINGS if s > self.spacing)]
        steps = sorted({self.step, max(self.step, 5.0)})
        found: list[str] = []
        for grade in range(ico, 1, -1):
            counts = [min(n, 20 * 4**grade) for n in self.n_triangles]
            options = [
                self._replace(n_triangles=counts, spacing=spacing, step=step)
                for step in steps
                for spacing in spacings
            ]
            fit = next((each for each in options if estimate(each) < allowed), None)
            if fit is not None and len(found) < 2:
                words = [f"ico={grade} ({20 * 4**grade:,} triangles a surface)"]
                words += [f"spacing={fit.spacing:g}"] * fit.in_fem[0]
                words += [f"layer_thickness={fit.step:g}"] * (fit.step != self.step)
                found.append(" with ".join(words))
        if not found:
            return "Use a machine with more memory."
        return f"This would fit: {', or '.join(found)}."

    def require_memory(self) -> None:
        """Refuse a head that is past the limit."""
        lattice = f" and spacing={self.spacing:g}" if self.meshed[0] else ""
        job = f"A head with {max(self.n_triangles):,} triangles a surface{lattice}"
        require_memory(self.memory(), job, self.smaller)
