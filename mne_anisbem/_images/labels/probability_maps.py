"""Labels from maps of the probability of each tissue."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.messages import logger
from ..._core.grid.image import Image, same_grid
from ..._formats.volumes.label_files import read_volume

SPM_MAPS = ("gray", "white", "csf", "skull", "scalp", "air")
_WORDS = (  # in the order of SPM_MAPS
    "gm|gr[ae]y|gr[ae]ymatter",
    "wm|white|whitematter",
    "csf",
    "bone|skull",
    "scalp|skin|soft|softtissue",
    "air|background",
)
_FAST = (2, 0, 1)  # FSL's pve_0 is CSF


def _by_spm(name: str) -> int | None:
    found = re.match(r"(?:[a-z]{0,3}c|(?:mw|w|r)?p)(\d)", name)  # CAT's names too
    return int(found[1]) - 1 if found else None


def _by_fast(name: str) -> int | None:
    found = re.findall(r"_(?:pve|prob|seg)_([012])\b", name)
    return _FAST[int(found[-1])] if found else None


def _by_word(name: str) -> int | None:
    named = [
        k
        for k, words in enumerate(_WORDS)
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", name.lower())
    ]
    return named[0] if len(named) == 1 else None


def _in_spm_order(maps: Sequence[Any]) -> Sequence[Any]:
    """Sort maps by their names, if each names a tissue. Else they stay as they are."""
    paths = [getattr(each, "get_filename", lambda each=each: each)() for each in maps]
    names = [Path(p).name if isinstance(p, str | os.PathLike) else "" for p in paths]
    # A subject may be called White, c1 or p01, so only what differs names a tissue.
    shared = re.sub(r"[A-Za-z]*$", "", os.path.commonprefix(names))
    readings = (
        [place_of(name.removeprefix(start)) for name in names]
        for start in ("", shared)
        for place_of in (_by_fast, _by_spm, _by_word)
    )
    places: Any = next((r for r in readings if None not in r and len(set(r)) > 1), None)
    if places is None:
        logger.info(f"The maps are taken to be of {', '.join(SPM_MAPS[: len(maps)])}")
        return maps
    if sorted(places) != list(range(len(maps))):
        raise ValueError(
            f"The maps must be those of {', '.join(SPM_MAPS[: len(maps)])} (c1 to "
            f"c{len(maps)}), each once, got {', '.join(names)}."
        )
    return [maps[k] for k in np.argsort(places)]


def likeliest(maps: Any) -> Image:
    """Return the place in SPM_MAPS of the likeliest tissue. What is left is air."""
    if not isinstance(maps, list | tuple) or len(maps) not in (3, 5, 6):
        raise ValueError(
            "The convention 'spm' needs a list of the maps c1 to c3, c5 or c6: "
            "grey matter, white matter, CSF, bone, soft tissue and air."
        )
    for k, source in enumerate(_in_spm_order(maps)):
        values, grid, name = read_volume(source, bytes_per_value=28)
        values = np.nan_to_num(values.astype(np.float32), copy=False)
        if not (values.min() > -0.01 and 0.5 < values.max() < 1.01):
            raise ValueError(
                f"{name} is not a map of probabilities from 0 to 1: it runs from "
                f"{values.min():g} to {values.max():g}. Give SPM's c1, c2, c3... files."
            )
        if not k:
            labels = Image(np.zeros_like(values, np.uint8), grid.affine)
            best, left = np.zeros_like(values), np.ones_like(values)
        if not same_grid(grid, labels.grid):
            raise ValueError(
                f"{name} is on another grid than the first map. Give the maps of one "
                "run of SPM."
            )
        left -= values
        if SPM_MAPS[k] != "air":
            labels.values[values > best] = k
            np.maximum(best, values, out=best)
    if np.mean(left < -0.5) > 1e-3:
        raise ValueError(
            "The maps add up to much more than 1. Give each tissue's map once, all "
            "from one run of SPM."
        )
    air = left + values if SPM_MAPS[k] == "air" else left
    labels.values[air > best] = SPM_MAPS.index("air")
    return labels
