"""The BEM surfaces of a FreeSurfer subject."""

from pathlib import Path

import mne
import numpy as np

from .._geometry.mesh import Surface
from .._geometry.surfaces import as_arrays

FILES = {
    "inner skull": "inner_skull.surf",
    "outer skull": "outer_skull.surf",
    "scalp": "outer_skin.surf",
}


def read_surfaces(folder: Path, n_layers: int) -> list[Surface]:
    """Read a subject's inner skull, or all three surfaces from inside to outside."""
    return [
        _read_surface(name, Path(folder) / "bem" / fname)
        for name, fname in list(FILES.items())[:n_layers]
    ]


def _read_surface(name: str, path: Path) -> Surface:
    cure = "mne.bem.make_watershed_bem or make_flash_bem writes the BEM surfaces."
    if not path.is_file():
        fault = "is a link that leads nowhere" if path.is_symlink() else "is missing"
        raise FileNotFoundError(f"The {name}, {path}, {fault}. {cure}")
    try:
        with np.errstate(over="raise"):  # a header that claims an absurd size
            rr, tris = mne.read_surface(path, verbose="error")
    except (ValueError, IndexError, ArithmeticError, MemoryError) as error:
        raise ValueError(
            f"The {name}, {path}, is cut short or is not a FreeSurfer surface. Copy "
            f"it again, or make it anew: {cure}"
        ) from error
    return as_arrays(Surface(name, rr / 1000, tris))
