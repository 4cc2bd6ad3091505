"""Telling from their names which tissue each probability map is of."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.messages import logger
from .conventions import SPM_MAPS

_WORDS = (  # in the order of SPM_MAPS
    "gm|gr[ae]y|gr[ae]ymatter",
    "wm|white|whitematter",
    "csf",
    "bone|skull",
    "scalp|skin|soft|softtissue",
    "air|background",
)
_FAST = (2, 0, 1)  # FSL's pve_0 is CSF


def _tissue_of(name: str) -> int | None:
    """Return the place in SPM_MAPS of the tissue that a file's name gives."""
    if found := re.match(r"(?:[a-z]{0,3}c|(?:mw|w|r)?p)(\d)", name):  # SPM and CAT
        return int(found[1]) - 1
    if found := re.search(r"_(?:pve|prob|seg)_([012])\b", name):
        return _FAST[int(found[1])]
    named = [
        k
        for k, words in enumerate(_WORDS)
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", name.lower())
    ]
    return named[0] if len(named) == 1 else None


def in_spm_order(maps: Sequence[Any]) -> Sequence[Any]:
    """Sort maps by their names, if each names a tissue. Else they stay as they are."""
    paths = [getattr(each, "get_filename", lambda each=each: each)() for each in maps]
    names = [Path(p).name if isinstance(p, str | os.PathLike) else "" for p in paths]
    shared = os.path.commonprefix(names)  # a subject may be called White, or c1
    found = [_tissue_of(name) for name in names]
    if len(set(found)) == 1 or None in found:
        shared = re.sub(r"[A-Za-z]*$", "", shared)
        found = [_tissue_of(name.removeprefix(shared)) for name in names]
    places = [k for k in found if k is not None]
    if len(places) < len(maps):
        logger.info(f"The maps are taken to be of {', '.join(SPM_MAPS[: len(maps)])}")
        return maps
    if sorted(places) != list(range(len(maps))):
        raise ValueError(
            f"The maps must be those of {', '.join(SPM_MAPS[: len(maps)])} (c1 to "
            f"c{len(maps)}), each once, got {', '.join(names)}."
        )
    return [maps[k] for k in np.argsort(places)]
