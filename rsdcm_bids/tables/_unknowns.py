"""The marks and the numbers that people write for "unknown" in a table of people."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._numbers import is_missing

# Short ones such as NR or DK are not here: they also name non-responders and Denmark.
_WORDS = re.compile(
    r"n ?[ak]|nat|unk(nown)?|unspecified|undefined|undisclosed|missing|blank|tbd|refused?|declined?"
    r"|(not|no) ?(known|available|applicable|reported|recorded|collected|specified|stated|given"
    r"|provided|assessed|measured|answered|answer|response|data|info|information)"
    r"|(do not|don t|dont) know|(prefers? not|declined?|refused?) to (say|answer|state)"
)
# Dashes, dots and question marks; Stata's .a to .z; a spreadsheet's errors.
_SIGNS = re.compile(r"[-\u2010-\u2015\u2212.?*_/]+|\.[a-z]|#[A-Z/0]+[!?]")
_LONG_CODE = re.compile(r"-?(9{2,}[5-9]|8{3,}|7{3,}|6{3,})(\.0*)?|-?9{2,}\.9+")
_SHORT_CODES = (9, 77, 88, 97, 98, 99, -7, -8, -9, -77, -88, -97, -98, -99)
# How many times the largest other value a code must be. Nines are by far the commonest codes.
NINES_FACTOR, OTHER_FACTOR = 1.5, 3.0


def means_unknown(text: str) -> bool:
    """Whether it is a word for it, or several, as in "unknown / not reported"."""
    parts = [text, *re.split(r"[/,;(]| or ", text)]
    plain = [" ".join(re.findall(r"[^\W_]+", part.lower())) for part in parts]
    plain = [re.sub(r" (data|values?)$", "", p) if p.startswith("miss") else p for p in plain]
    return bool(_WORDS.fullmatch(plain[0])) or all(map(_WORDS.fullmatch, plain[1:]))


def unknown_marks(cells: Collection[str]) -> set[str]:
    """Those of a column's cells that stand for no value. Beside a plus, a minus is a result."""
    marks = {cell for cell in cells if is_missing(cell) or _SIGNS.fullmatch(cell)}
    marks |= set(filter(means_unknown, cells))
    return marks - {"-", "\u2212"} if "+" in cells else marks


def is_long_code(cell: str) -> bool:
    return bool(_LONG_CODE.fullmatch(cell))


def find_codes(
    values: pd.Series, where: str, about: Mapping[str, Any], real: Collection[float], is_age: bool
) -> list[float]:
    """The numbers, such as -9999, that stand for unknown. One that only may, as 99, is refused.

    A code has a customary form and lies far from the other values. Those in `real` are none, nor
    are those between the sidecar's `Minimum` and `Maximum`.
    """
    distinct = np.unique(values).tolist()
    long = [value for value in distinct if is_long_code(f"{value:.15g}")]
    short = [v for v in distinct if v in (-1, *_SHORT_CODES) or (is_age and v == 0)]
    low, high = about.get("Minimum"), about.get("Maximum")
    has_low, has_high = (isinstance(limit, int | float) for limit in (low, high))
    codes = []
    for value in (value for value in (*long, *short) if value not in real):
        # Other codes must not hide this one, but numbers such as 88 are more often data.
        rivals = [*long, *(v for v in short if v < 0)]
        others = np.array([v for v in distinct if v not in (value, *rivals)])
        if (has_low and value < low) or (has_high and value > high):
            codes.append(value)
        elif (has_low if value <= 0 else has_high) or not _stands_apart(value, others):
            continue
        elif value in long:
            codes.append(value)
        else:
            raise InputError(
                f"{where} has {value:g} among values from {others.min():g} to {others.max():g}, "
                "and that is a usual code for unknown. If it is one here, write n/a in its place. "
                "If it is real, give the column a Minimum and a Maximum in the JSON sidecar."
            )
    return codes


def _stands_apart(value: float, others: np.ndarray) -> bool:
    if not len(others):
        return False
    low, high = others.min(), others.max()
    if value == 0:  # An age, among no infants.
        return bool(low > 5)
    if value == -1:  # Unless the column is coded -1, 0, 1, or the like.
        return bool(low >= 0 and high > 1)
    nines = set(f"{abs(value):.15g}") <= set("9.")
    if value < 0 <= low and nines:
        return True
    if max(low - value, value - high) <= high - low:
        return False
    is_small = is_long_code(f"{value:.15g}") and value < low / 10
    factor = NINES_FACTOR if nines else OTHER_FACTOR
    return bool(is_small or abs(value) > factor * max(-low, high))
