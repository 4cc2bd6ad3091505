"""What the labels of each program mean, and looking them up."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._base.messages import join_names
from ..._base.threads import chunks, parallel_map
from .freesurfer import ALL_FREESURFER, LESIONS
from .label_image import AIR, TISSUES, ExtraTissue, joined, tissue_names

_UNKNOWN = 255
_SIMNIBS = {
    "white": [1],
    "gray": [2],
    "csf": [3],
    "skull": [4, 7],
    "scalp": [5, 6, 10, 11, 12],
    "spongy_bone": [8],
    "blood": [9],
}
_ROAST = {
    "white": [1],
    "gray": [2],
    "csf": [3],
    "skull": [4],
    "scalp": [5],
    "air": range(6, 1000),  # the cavities, then a label for each gel and electrode
}
CONVENTIONS = {
    name: {label: tissue for tissue, labels in table.items() for label in labels}
    for name, table in dict[str, Mapping[str, Collection[int]]](
        freesurfer=ALL_FREESURFER, simnibs=_SIMNIBS, roast=_ROAST
    ).items()
}
# Labels that conduct as the tissue in their convention, unless they get a value.
SUBTISSUES = dict(
    freesurfer=dict.fromkeys(LESIONS, "lesion"),
    simnibs={4: "bone", 6: "eyes", 10: "muscle", 11: "cartilage", 12: "fat"},
)
SPM_MAPS = ("gray", "white", "csf", "skull", "scalp", "air")


class Convention(NamedTuple):
    """The code of each label, and the tissues that are not built in."""

    table: dict[int, int]
    extra: tuple[ExtraTissue, ...]


def check_tissue_name(name: Any) -> str:
    """Refuse what is no name, or is plainly a built-in one misspelt."""
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"A tissue must be a name, got {name!r}.")
    meant = name.strip().lower().replace("grey", "gray").replace(" ", "_")
    if meant in TISSUES and meant != name:
        raise ValueError(f"There is no tissue {name!r}. Write {meant!r}.")
    return name


def _names_by_label(convention: Any) -> dict[int, str]:
    if isinstance(convention, str) and convention.strip().lower() in CONVENTIONS:
        return CONVENTIONS[convention.strip().lower()]
    if not isinstance(convention, Mapping):
        raise ValueError(
            "convention must be 'freesurfer', 'simnibs', 'roast', 'spm' (for a list of "
            "probability maps), 'mne_anisbem' (for a file that Segmentation.save "
            f"wrote), or a dict from label to tissue, got {convention!r}."
        )
    for label, name in convention.items():
        try:
            if not (isinstance(label, int | float | np.number) and label == int(label)):
                raise ValueError("The label comes first.")
            check_tissue_name(name)
        except ValueError as error:
            raise ValueError(
                "convention must map whole numbers to the names of tissues, but has "
                f"{label!r}: {name!r}. {error}"
            ) from None
    return {int(label): name for label, name in convention.items()}


def read_convention(convention: Any, sources: Any = ()) -> Convention:
    """Give each label a code. 0 is the background, unless it is listed.

    ``sources`` names those of the user's tissues that hold sources.
    """
    names = dict(_names_by_label(convention))
    users = [name for name in dict.fromkeys(names.values()) if name not in TISSUES]
    sources = [sources] if isinstance(sources, str) else list(sources)
    if unknown := [name for name in sources if name not in users]:
        raise ValueError(
            "sources must name tissues of your own in the convention "
            f"({join_names(users) or 'it has none'}), got "
            f"{join_names(list(map(repr, unknown)))}."
        )
    own = [ExtraTissue(name, name in sources) for name in users]
    for (
        program,
        parts,
    ) in SUBTISSUES.items():  # also of a table that the user has added to
        theirs = CONVENTIONS[program]
        if theirs.keys() <= names.keys():
            kept = {k: part for k, part in parts.items() if names[k] == theirs[k]}
            own += [ExtraTissue(part, False, theirs[k]) for k, part in kept.items()]
            names |= kept
    listed = tissue_names(tissues := joined(*own))
    table = {label: listed.index(name) for label, name in names.items()}
    return Convention({0: AIR} | table, tissues)


def encode(values: np.ndarray, table: dict[int, int]) -> np.ndarray:
    """Look up the labels of an image, of any number type. NaN is the background."""
    labels = np.array(sorted(table))
    codes = np.array([table[label] for label in labels.tolist()] + [_UNKNOWN], np.uint8)

    def look_up(own: np.ndarray) -> np.ndarray:
        own = np.nan_to_num(own.astype(float))
        at = np.minimum(labels.searchsorted(own - 1e-3), len(labels) - 1)
        return codes[np.where(abs(labels[at] - own) <= 1e-3, at, -1)]

    out = np.empty_like(values, np.uint8)
    flat, result = values.ravel("K"), out.ravel("K")
    small = values.dtype.kind in "iu" and 0 <= flat.min() and flat.max() < 1 << 16
    every = look_up(np.arange(1 << 16))

    def fill(part: slice) -> None:
        result[part] = every[flat[part]] if small else look_up(flat[part])

    parallel_map(fill, chunks(len(flat), 1 << 20))
    if len(unknown := np.unique(flat[result == _UNKNOWN])):
        if (abs(unknown - np.round(unknown)) > 1e-3).any():
            raise ValueError(
                "The segmentation does not hold labels, but values such as "
                f"{join_names([f'{v:g}' for v in unknown[unknown % 1 != 0]], 3)}. "
                "Resample labels by the nearest neighbour; probability maps take the "
                "convention 'spm'."
            )
        raise ValueError(
            "The segmentation has labels that the convention does not know: "
            f"{join_names([f'{v:.0f}' for v in unknown], 40)}. Check the convention, "
            "or give a dict from each label to its tissue; Segmentation.conventions "
            "has those that are built in, to add to."
        )
    return out
