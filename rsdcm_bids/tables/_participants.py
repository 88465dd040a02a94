"""A table of people and their covariates."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from rsdcm_bids.tables._cells import column, require_unique
from rsdcm_bids.tables._columns import read_columns

# In order of preference.
_PARTICIPANT_HEADINGS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")
_SUMMARIES = ("total", "sum", "mean", "average")


def read_participants(path: str | Path) -> pd.DataFrame:
    """Read participants.tsv as text, indexed by label without `sub-`.

    `clean_covariate` reads a column's values, so one that nobody uses can do no harm.
    """
    table = read_columns(path)
    last = table.body[-1].cells[table.require(*_PARTICIPANT_HEADINGS)]
    if last.lower() in _SUMMARIES and len(table.body) > 1:
        table = replace(table, body=table.body[:-1])
    key, cells = table.require(*_PARTICIPANT_HEADINGS), table.text(*_PARTICIPANT_HEADINGS)
    labels = [cell[4:] if cell.lower().startswith("sub-") else cell for cell in cells]
    require_unique(table.cells.path, labels, "participant")
    named = [i for i, heading in enumerate(table.header) if heading and i != key]
    require_unique(table.cells.path, [table.header[i] for i in named], "column")
    return pd.DataFrame(
        {table.header[i]: column(table.body, i) for i in named},
        index=pd.Index(labels, name="participant_id", dtype=object),
        dtype=object,
    )
