"""Regional time series, one row a volume, with or without names and a column of times."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._arrays import ARRAY_SUFFIXES, read_array
from rsdcm_bids.tables._cells import Cells, Row, column, heading_key, read_cells, require_unique
from rsdcm_bids.tables._numbers import is_count, is_number, is_text

# As `heading_key` spells them.
_TIME_HEADINGS = (
    *("", "index", "row", "t", "time", "times", "timesec", "seconds", "timepoint"),
    *("tr", "volume", "vol", "frame", "scan", "sample"),
)
# Rounded times stray from an even grid by far less than this share of a step; a lost row, by one.
TIME_STEP_TOLERANCE = 0.25
# Fewer numbers than this can rise evenly by chance.
MIN_COUNTING_LENGTH = 4


class SeriesTable(NamedTuple):
    series: pd.DataFrame
    """[time, region], with NaN for what is missing."""
    notes: tuple[str, ...] = ()
    """What was taken for something other than data, in sentences for the user."""


def read_series(path: str | Path) -> pd.DataFrame:
    """Read time series [time, region]. Missing values are NaN; row numbers are dropped."""
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        values, header = read_array(path), None
    else:
        values, header = _read_series_text(read_cells(path))
    regions = [
        i
        for i in range(values.shape[1])
        if not _is_time(path, values[:, i], i, header[i] if header else None)
    ]
    names = [header[i] if header else f"region_{n}" for n, i in enumerate(regions, 1)]
    if "" in names:
        raise InputError(f"{path}: column {regions[names.index('')] + 1} has no name. Name it.")
    require_unique(path, names, "region name")
    return pd.DataFrame(values[:, regions], columns=names)


def _read_series_text(table: Cells) -> tuple[np.ndarray, list[str] | None]:
    header = table.rows[0].cells if _starts_with_names(table.rows) else None
    body = table.rows[1:] if header else table.rows
    if not body:
        raise InputError(f"{table.path} has a header but no volumes. Check that it is complete.")
    if all(map(is_text, column(body, 0))):
        raise InputError(
            f"{table.path} has names down the side ({body[0].cells[0]!r}, ...). A table needs one "
            "row a volume and one column a region: transpose it, or remove that column."
        )
    for line in table.empty_lines:
        if body[0].line < line < body[-1].line:
            raise InputError(
                f"{table.path}, line {line}: a row of empty cells could be a censored volume or "
                "just a gap. Fill it with n/a if it is a volume; otherwise delete it."
            )
    return table.numbers(body, range(len(body[0].cells))), header


def _starts_with_names(rows: Sequence[Row]) -> bool:
    """Whether the first row names the regions, in words or by whole numbers."""
    first = rows[0].cells
    numbers = [cell for cell in first if is_number(cell)]
    if not all(cell.isdigit() for cell in numbers):
        return False
    if any(map(is_text, first)):
        return True
    if not all(cell.isdigit() for cell in first[1:]) or len(set(first)) < len(first):
        return False
    if is_count(numbers) and (len(numbers) >= MIN_COUNTING_LENGTH or not first[0]):
        return True
    return not any(all(cell.lstrip("-").isdigit() for cell in row.cells[1:]) for row in rows[1:])


def _is_time(path: Path, values: np.ndarray, position: int, heading: str | None) -> bool:
    """Whether a column counts the volumes. If it shows that some were deleted, refuse."""
    steps = np.diff(values)
    if len(values) < MIN_COUNTING_LENGTH or not (steps > 0).all():
        return False
    named = heading is not None and heading_key(heading) in _TIME_HEADINGS
    uneven = np.abs(steps / np.median(steps) - 1) > TIME_STEP_TOLERANCE
    if uneven.any() and (named or (position == 0 and uneven.mean() < 0.5)):
        at = uneven.argmax()
        raise InputError(
            f"{path}: column {position + 1} counts the volumes, but goes from {values[at]:g} to "
            f"{values[at + 1]:g}. Keep the time axis whole: give a censored volume a row of n/a."
        )
    return not uneven.any() and (named or position == 0)
