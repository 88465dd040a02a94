"""A table of people and their covariates."""

from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import column, find_column, read_cells, require_unique
from rsdcm_bids.tables._numbers import is_missing, is_text

# In order of preference.
_PARTICIPANT_HEADINGS = ("participantid", "participant", "subjectid", "subject", "sub", "id")


def read_participants(path: str | Path) -> pd.DataFrame:
    """Read participants.tsv, indexed by label without `sub-`. Missing values are NaN.

    A column is float if all its values are numbers, and text otherwise.
    """
    table = read_cells(path)
    header, body = table.rows[0].cells, table.rows[1:]
    key = find_column(header, _PARTICIPANT_HEADINGS)
    if key is None:
        raise InputError(
            f"{path} has no participant_id column: line {table.rows[0].line} begins with "
            f"{header[0]!r}. Give the table a header row with that name."
        )
    if not body:
        raise InputError(f"{path} lists no participants. Check that it is complete.")
    for row in body:
        if not row.cells[key]:
            raise InputError(
                f"{path}, line {row.line}: no participant_id. Fill it in or delete it."
            )
    labels = [cell[4:] if cell.lower().startswith("sub-") else cell for cell in column(body, key)]
    require_unique(table.path, labels, "participant")
    named = [i for i, heading in enumerate(header) if heading and i != key]
    require_unique(table.path, [header[i] for i in (key, *named)], "column")

    frame = pd.DataFrame(index=pd.Index(labels, name="participant_id", dtype=object))
    for i in named:
        cells = column(body, i)
        if any(map(is_text, cells)):
            text = [np.nan if is_missing(cell) else cell for cell in cells]
            frame[header[i]] = pd.Series(text, frame.index, dtype=object)
        else:
            frame[header[i]] = table.numbers(body, [i])[:, 0]
    return frame
