"""The conductivity of a skull that conducts better along itself than across."""

import numpy as np

# The radial conductivity is the scalar one times the ratio to this power.
CONSTRAINTS = {"volume": -2 / 3, "wang": -1 / 2, "radial": 0.0}


def skull_conductivities(
    scalar: float, ratio: float, constraint: str
) -> tuple[float, float]:
    """Return the radial and tangential conductivity."""
    radial = scalar * ratio ** CONSTRAINTS[constraint]
    return radial, radial * ratio


def skull_tensors(
    normals: np.ndarray, radial: float | np.ndarray, tangential: float | np.ndarray
) -> np.ndarray:
    """Return the tensor about each unit normal."""
    along = normals[:, :, None] * normals[:, None, :]
    return tangential * np.eye(3) + (radial - tangential) * along
