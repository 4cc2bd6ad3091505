"""The BEM surfaces of a FreeSurfer subject."""

from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import cKDTree

from ..._base.messages import join_names, logger, warn
from ..._base.verbosity import quietly
from ..._core.mesh.measures import Surface
from ..._core.mesh.surface_checks import as_arrays

FILES = {
    "inner skull": "inner_skull.surf",
    "outer skull": "outer_skull.surf",
    "scalp": "outer_skin.surf",
}
_IDS = (
    FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    FIFF.FIFFV_BEM_SURF_ID_SKULL,
    FIFF.FIFFV_BEM_SURF_ID_HEAD,
)
_ENDINGS = ("bem.fif", "bem.fif.gz", "bem-sol.fif", "bem-sol.fif.gz")
_SAME = 1e-4  # metres between the vertices of two files that hold one head
_MAKE = "mne.bem.make_watershed_bem or make_flash_bem writes the BEM surfaces."


def read_surfaces(folder: Path, n_layers: int) -> list[Surface]:
    """Read a subject's inner skull, or all three surfaces from inside to outside.

    If a ``.surf`` file is missing, they all come from one of MNE's BEM files.
    """
    folder = Path(folder) / "bem"
    paths = {name: folder / fname for name, fname in list(FILES.items())[:n_layers]}
    missing = [name for name, path in paths.items() if not path.is_file()]
    if not missing:
        return [read_surface(name, path) for name, path in paths.items()]
    path = paths[missing[0]]
    fault = "is a link that leads nowhere" if path.is_symlink() else "is missing"
    fault = f"The {missing[0]}, {path}, {fault}"
    models, refused = _read_models(folder, n_layers)
    if not models:
        others = f"No BEM file can stand in: {join_names(refused)}. " if refused else ""
        raise FileNotFoundError(
            f"{fault}. {others}Pass surfaces='T1' to find the skull in the T1. Or "
            f"else, {_MAKE}"
        )
    chosen = _choose(models)
    if len(missing) < n_layers:
        warn(f"{fault}, so all the surfaces are taken from {chosen.name}.")
    for reason in refused:
        logger.info(f"    Passed over: {reason}")
    return models[chosen]


def read_surface(name: str, path: Path) -> Surface:
    """Read a FreeSurfer surface, in metres."""
    try:
        # A header that claims an absurd size overflows.
        with quietly(), np.errstate(over="raise"):
            rr, tris = mne.read_surface(path)
    except (ValueError, IndexError, ArithmeticError, MemoryError) as error:
        raise ValueError(
            f"The {name}, {path}, is cut short or is not a FreeSurfer surface. Copy "
            f"it again, or make it anew: {_MAKE}"
        ) from error
    return as_arrays(Surface(name, rr / 1000, tris))


def _read_models(
    folder: Path, n_layers: int
) -> tuple[dict[Path, list[Surface]], list[str]]:
    """Read the BEM files that have the layers, and say what is wrong with the rest."""
    models, refused = {}, []
    for path in (p for ending in _ENDINGS for p in sorted(folder.glob(f"*{ending}"))):
        if path.name.startswith("."):  # such as the companions that macOS leaves
            continue
        try:
            with quietly():
                surfs = {int(surf["id"]): surf for surf in mne.read_bem_surfaces(path)}
        except Exception as error:  # MNE lets whatever it trips over escape
            refused.append(f"{path.name} cannot be read ({error})")
            continue
        layers = dict(zip(FILES, map(surfs.get, _IDS[:n_layers]), strict=False))
        found = {name: surf for name, surf in layers.items() if surf is not None}
        if absent := [name for name in layers if name not in found]:
            refused.append(f"{path.name} has no {absent[0]}")
        elif any(s["coord_frame"] != FIFF.FIFFV_COORD_MRI for s in found.values()):
            refused.append(f"{path.name} is not in the MRI frame")
        else:
            models[path] = [
                as_arrays(Surface(name, s["rr"], s["tris"]))
                for name, s in found.items()
            ]
    return models, refused


def _choose(models: dict[Path, list[Surface]]) -> Path:
    """Take the first of the finest, and warn if the others are not coarser copies."""
    chosen = max(models, key=lambda path: min(len(s.tris) for s in models[path]))
    logger.info(
        f"Taking the surfaces, but not the conductivities, from {chosen}"
        + (f", the finest of {len(models)} BEM files" if len(models) > 1 else "")
    )
    rivals = [
        path.name
        for path, surfaces in models.items()
        if any(map(_differ, surfaces, models[chosen]))
    ]
    if rivals:
        warn(
            f"The surfaces are taken from {chosen}, but those of {join_names(rivals)} "
            "differ. For another file's, move the rest away, or pass "
            "mne.read_bem_surfaces(file) to AnisoBEMModel.from_surfaces."
        )
    return chosen


def _differ(first: Surface, second: Surface) -> bool:
    coarse, fine = sorted((first.rr, second.rr), key=len)
    return bool(cKDTree(fine).query(coarse)[0].max() > _SAME)
