"""A table of the regions' centres."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._arrays import ARRAY_SUFFIXES, read_array
from rsdcm_bids.tables._cells import Cells, column, find_column, read_cells
from rsdcm_bids.tables._matrices import find_regions
from rsdcm_bids.tables._numbers import is_count, is_number
from rsdcm_bids.tables._side_columns import is_text_column

AXES = (("x", "y", "z"), ("xmm", "ymm", "zmm"), ("mnix", "mniy", "mniz"), ("r", "a", "s"))
NAME_HEADINGS = ("name", "label", "roiname", "regionname", "region", "parcel", "roi")


def read_positions(path: str | Path, names: Sequence[str]) -> np.ndarray:
    """[region, 3] in the order of `names`, with NaN where a centre is missing.

    A table without names is taken to be in that order already.
    """
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        centres, found = read_array(path), None
    else:
        centres, found = _read_text(read_cells(path), names)
    if centres.shape[1] != 3:
        raise InputError(
            f"{path} has {centres.shape[1]} columns of numbers. Give it a row for each region, and "
            "head its columns name, x, y and z."
        )
    unnamed = [f"region_{number}" for number in range(1, len(names) + 1)]
    if found and list(names) == unnamed and set(found).isdisjoint(names):
        found = None  # the series had no header, so only the order can match
    if found is None and len(centres) != len(names):
        raise InputError(
            f"{path} has {len(centres)} rows, but there are {len(names)} regions. Give it a row "
            "for each region, and head its columns name, x, y and z."
        )
    return centres[find_regions(path, found, len(centres), names)]


def _read_text(table: Cells, names: Sequence[str]) -> tuple[np.ndarray, list[str] | None]:
    first = table.rows[0].cells
    from_pandas = first[-3:] == ["0", "1", "2"] and first[:-3] in ([], [""])
    has_header = from_pandas or not any(map(is_number, first))
    header, body = first if has_header else [""] * len(first), table.rows[has_header:]
    if not body:
        raise InputError(f"{table.path} has nothing below its header. Check that it is complete.")
    places = range(len(first))
    texts = [i for i in places if is_text_column(column(body, i))]
    headed = ([find_column(header, [axis]) for axis in axes] for axes in AXES)
    complete = ([i for i in found if i is not None] for found in headed if None not in found)
    axes = next(complete, [i for i in places if i not in texts])
    if len(axes) == 4 and is_count(column(body, axes[0])):
        axes = axes[1:]
    others = [i for i in places if i not in axes]
    name = find_column(header, NAME_HEADINGS, others)
    matching = [i for i in others if set(names) <= set(column(body, i))]
    named = [*matching, *([] if name is None else [name]), *texts]
    return table.numbers(body, axes), column(body, named[0]) if named else None
