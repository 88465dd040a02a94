"""The table of `rsdcm study`: a row for each scan, with its file, its person and any variables."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import require_unique
from rsdcm_bids.tables._columns import read_columns
from rsdcm_bids.tables._numbers import is_missing
from rsdcm_bids.tables._participants import PARTICIPANT_HEADINGS, person_label

_FILE_HEADINGS = ("file", "filename", "path", "filepath")
_T_R_HEADINGS = ("tr", "repetitiontime")


@dataclass(frozen=True)
class ListedScan:
    line: int
    written: str
    """The file, as the table spells it."""
    path: Path
    person: str
    t_r: float | None


def read_scan_list(path: Path) -> tuple[list[ListedScan], pd.DataFrame]:
    """The scans, and their variables as text, with a row for each."""
    table = read_columns(path).without_total(*_FILE_HEADINGS)
    files, people = table.text(*_FILE_HEADINGS), table.text(*PARTICIPANT_HEADINGS)
    times = np.full(len(files), np.nan)
    if (place := table.find(*_T_R_HEADINGS)) is not None:
        times = table.cells.numbers(table.body, [place])[:, 0]
    scans = []
    for row, file, person, t_r in zip(table.body, files, people, times.tolist(), strict=True):
        if is_missing(person):
            # Such rows would otherwise be one person's repeated scans.
            raise InputError(f"{path}, line {row.line}: no participant_id. Fill it in.")
        own_t_r = None if np.isnan(t_r) else t_r
        scans.append(ListedScan(row.line, file, _locate(file, path), person_label(person), own_t_r))
    require_unique(path, [str(scan.path) for scan in scans], "file")
    keys = [table.require(*_FILE_HEADINGS), table.require(*PARTICIPANT_HEADINGS)]
    return scans, table.as_text([f"line {scan.line}" for scan in scans], without=keys)


def _locate(file: str, table: Path) -> Path:
    """Relative to the table, which may have been written on Windows."""
    spellings = (file, file.replace("\\", "/"))
    paths = [Path(os.path.abspath(table.parent / os.path.expanduser(own))) for own in spellings]
    return next(filter(os.path.lexists, paths), paths[0])
