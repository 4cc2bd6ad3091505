"""What the names of electric channels tell: their shafts, and which are pairs."""

import re
from collections import Counter

_CONTACT = r"([^\W\d_][\w'′ ]*?)(\d+|[zZ])"
_PAIR = re.compile(rf"\s*{_CONTACT}\s*([-–_])\s*(?:{_CONTACT}|(\d+))\s*")
_LABEL = re.compile(r"^(S?EEG|ECOG|POL)\s+(?=\D)", re.IGNORECASE)  # EDF's prefixes
_MOST_PAIRS = 3  # that one electrode is the anode of; a name in more is a shaft's


def bare(name: str) -> str:
    """Write the name of a contact without what clinical systems vary."""
    return re.sub(r"\s|(?<!\d)0+(?=\d)", "", _LABEL.sub("", name.strip())).upper()


def shaft_of(name: str) -> str:
    """Return the name of a contact's shaft, strip or grid."""
    return re.sub(r"\d+\D*$", "", bare(name))


def split_pair(name: str) -> tuple[str, str] | None:
    """Return the two contacts in a name such as ``AD1-AD2`` or ``AD1-2``, bare."""
    if not (match := _PAIR.fullmatch(name)):
        return None
    stem, number, between, other_stem, other_number, short = match.groups()
    anode = bare(stem + number)
    cathode = bare(stem + short if short else other_stem + other_number)
    if short and not (number.isdigit() and int(short) == int(number) + 1):
        return None
    if between == "_" and (short or shaft_of(anode) != shaft_of(cathode)):
        return None
    return None if cathode.startswith("REF") else (anode, cathode)


def named_pairs(names: list[str]) -> list[str]:
    """List the channels, among those of one type, that are named as differences.

    Names that all end in one electrode tell of a common reference, and are left out.
    """
    pairs = {name: pair for name in names if (pair := split_pair(name))}
    starts = Counter(re.split("[-–]", name)[0] for name in names)
    # In LA1-1, LA1-2, LA1-3, the first part is the shaft.
    numbered = {name.split("-")[0] for name in names if re.search(r"-0*1$", name)}
    pairs = {
        name: pair
        for name, pair in pairs.items()
        if starts[start := re.split("[-–]", name)[0]] <= _MOST_PAIRS
        and start not in numbered
    }
    common = len(pairs) > 1 and len({cathode for _, cathode in pairs.values()}) == 1
    return [] if common else list(pairs)
