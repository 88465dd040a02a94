"""Gordon's parcels under other names than today's.

XCP-D 0.4 and 0.5 number them through the atlas, and later versions within each network. So
L_SMhand_2 was parcel 2 and is now parcel 30: a name alone never says which parcel is meant.
"""

import re
from collections.abc import Sequence

from rsdcm_bids.regions._atlas import load_atlas


def todays_names(names: Sequence[str], said_to_be_gordon: bool) -> list[str]:
    """Today's name for each of Gordon's 333 parcels. Any other names come back as they are."""
    today = load_atlas().names
    if len(names) != len(today) or set(names) == set(today):
        return list(names)
    places = [int(found[0]) - 1 for name in names if (found := re.search(r"\d+$", name))]
    is_numbered = sorted(places) == list(range(len(today)))
    ordered = [today[place] for place in places] if is_numbered else list(today)
    # Networks have been renamed, so it is enough that the names group the parcels as today's do.
    theirs, ours = (list(map(_without_number, own)) for own in (names, ordered))
    if len(set(zip(theirs, ours, strict=True))) == len(set(theirs)) == len(set(ours)):
        return ordered
    # Parcel_1 and so on, or the column numbers of a table without names.
    is_plain = len(set(theirs)) == 1
    is_counted = is_numbered or places == list(range(-1, len(today) - 1))
    return ordered if said_to_be_gordon and is_plain and is_counted else list(names)


def _without_number(name: str) -> str:
    return name.rstrip("0123456789")
