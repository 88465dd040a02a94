"""A list of chosen regions, one a line."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_file
from rsdcm_bids.tables._cells import Row, find_column, heading_key, read_cells
from rsdcm_bids.tables._positions import NAME_HEADINGS
from rsdcm_bids.tables._text import read_text


def read_region_list(path: Path, names: Sequence[str]) -> list[int]:
    """The positions in `names` of the regions that the file lists, in the order of `names`.

    A table with a column of names serves as well, and so does one line that holds them all.
    """
    position = {name: i for i, name in enumerate(names)}
    first, *others = _rows(path, position)
    headed = None if first.cells[0] in position else find_column(first.cells, NAME_HEADINGS)
    if headed is not None:
        listed = [(row.line, row.cells[headed]) for row in others]
    else:
        listed = [(row.line, cell) for row in (first, *others) for cell in row.cells if cell]
    keys = list(map(heading_key, names))
    chosen = set()
    for line, name in listed:
        if name in position:
            chosen.add(position[name])
        elif keys.count(heading_key(name)) == 1:
            chosen.add(keys.index(heading_key(name)))
        else:
            similar = get_close_matches(name, names) or names[:3]
            raise InputError(
                f"{path}, line {line}: the atlas has no region {name!r}. List one name a line, "
                f"such as {', '.join(similar)}."
            )
    if len(chosen) < 2:
        raise InputError(f"{path} must list two or more regions, one a line.")
    return sorted(chosen)


def _rows(path: Path, names: Collection[str]) -> list[Row]:
    """A comma or a space that is part of a region's name is no delimiter."""
    lines = [line.strip() for line in read_text(require_file(path))[0].splitlines()]
    if any(line in names and re.search("[;|, ]", line) for line in lines):
        return [Row(n, [line]) for n, line in enumerate(lines, 1) if line[:1] not in ("", "#")]
    return read_cells(path).rows
