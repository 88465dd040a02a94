"""A person's table of sessions and their variables."""

from pathlib import Path

import pandas as pd

from rsdcm_bids.tables._cells import require_unique
from rsdcm_bids.tables._columns import read_columns

_SESSION_HEADINGS = ("session_id", "session", "ses")


def read_sessions(path: Path) -> pd.DataFrame:
    """Read sub-*_sessions.tsv as text, indexed by `session_key`."""
    table = read_columns(path).without_total(*_SESSION_HEADINGS)
    keys = list(map(session_key, table.text(*_SESSION_HEADINGS)))
    require_unique(path, keys, "session")
    return table.as_text(keys, without=[table.require(*_SESSION_HEADINGS)])


def session_key(label: str) -> str:
    """The same for ses-01, 01, and the 1 that a spreadsheet makes of it."""
    label = label.lower().removeprefix("ses-")
    return str(int(label)) if label.isdecimal() else label
