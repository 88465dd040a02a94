"""A table of people and their covariates."""

from pathlib import Path

import pandas as pd

from rsdcm_bids.tables._cells import require_unique
from rsdcm_bids.tables._columns import read_columns

# In order of preference.
PARTICIPANT_HEADINGS = ("participant_id", "participant", "subject_id", "subject", "sub", "id")


def read_participants(path: str | Path) -> pd.DataFrame:
    """Read participants.tsv as text, indexed by label without `sub-`.

    `clean_covariate` reads a column's values, so one that nobody uses can do no harm.
    """
    table = read_columns(path).without_total(*PARTICIPANT_HEADINGS)
    labels = list(map(person_label, table.text(*PARTICIPANT_HEADINGS)))
    require_unique(table.cells.path, labels, "participant")
    variables = table.as_text(labels, without=[table.require(*PARTICIPANT_HEADINGS)])
    return variables.rename_axis("participant_id")


def person_label(cell: str) -> str:
    return cell[4:] if cell.lower().startswith("sub-") else cell
