"""Whether tensors have the size that their kind implies."""

import numpy as np

from ..._base.messages import warn

# Medians over an image. A living brain has about 0.0008 mm²/s and 0.3 S/m.
_DIFFUSION = (1e-4, 5e-3)
_CONDUCTIVITY = (5e-3, 10.0)
_OTHER_UNITS = {
    1e3: " That is the magnitude of µm²/ms (DTI-TK's unit, 1000 times larger numbers), "
    "or of conductivity in S/m (kind='conductivity').",
    1e-6: " That is the magnitude of m²/s.",
}


def diffusion_unit(size: float) -> float:
    """Return what stands for 1 mm²/s, a power of 1000, given a brain's diffusivity."""
    return float(1e3 ** np.round(np.log10(size / 1e-3) / 3))


def diffusion_magnitude_problem(size: float) -> str | None:
    """Say what is wrong with a median diffusivity, if it cannot be in mm²/s."""
    if _DIFFUSION[0] <= size <= _DIFFUSION[1]:
        return None
    hint = _OTHER_UNITS.get(round(diffusion_unit(size), 12), "")
    found = f"The median diffusivity is {size:.3g}"
    return f"{found}, but a brain's is about 0.0008 mm²/s.{hint}"


def check_magnitude(size: float, kind: str) -> None:
    """Judge the median mean eigenvalue of a file from another program."""
    if kind == "diffusion":
        if problem := diffusion_magnitude_problem(size):
            warn(
                f"{problem} Check the unit and the kind. If they are diffusion, only "
                "Tuch's rule depends on their unit."
            )
        return
    found = f"The median conductivity is {size:.3g} S/m, but a brain's is about 0.3."
    if size < _CONDUCTIVITY[0]:
        raise ValueError(
            f"{found} That is the magnitude of diffusion in mm²/s, which is what "
            "SimNIBS files hold too: read it with kind='diffusion'."
        )
    if size > _CONDUCTIVITY[1]:
        warn(f"{found} Check that the unit is S/m.")


def check_against_scalar(size: float, scalar: float) -> None:
    """Judge a volume's median conductivity by the scalar of the same brain."""
    factor = max(size / scalar, scalar / size)
    message = (
        f"The tensors' median conductivity is {size:.3g} S/m and the brain's scalar is "
        f"{scalar:g} S/m, a factor of {factor:.0f} in magnitude. Both must be in S/m; "
        "diffusion tensors (about 0.0008 mm²/s) need kind='diffusion'."
    )
    if factor > 100:
        raise ValueError(message)
    if factor > 10:
        warn(message)
