"""Which scans are averaged into one row of the design, and which are left out."""

from collections import defaultdict
from dataclasses import dataclass

import pandas as pd

MEAN_FD = "mean_fd"
"""Head motion differs between any two scans, so it is averaged and does not set them apart."""


@dataclass(frozen=True)
class Rows:
    """A row is one person in one condition. A person's rows stand together."""

    values: pd.DataFrame
    """[row, variable], complete, indexed by person."""
    scans: list[list[int]]
    """Each row's scans, by their position in the table."""
    unused: dict[int, str]
    """Why each of the other scans is left out."""


def find_rows(table: pd.DataFrame) -> Rows:
    """Join the scans of `table` [scan, variable] that agree in person (the index) and values."""
    averaged = MEAN_FD in table and pd.api.types.is_numeric_dtype(table[MEAN_FD])
    conditions = table.drop(columns=MEAN_FD) if averaged else table
    person = pd.factorize(table.index)[0]
    codes = [pd.factorize(values)[0] for _, values in conditions.items()]
    alike = defaultdict(list)
    for scan, key in enumerate(zip(person, *codes, strict=True)):
        alike[key].append(scan)
    scans = sorted(alike.values(), key=lambda own: person[own[0]])
    values = table.iloc[[own[0] for own in scans]].copy()
    if averaged:
        values[MEAN_FD] = [table[MEAN_FD].iloc[own].mean() for own in scans]
    gaps = values.isna().to_numpy(bool)
    unused = {
        scan: f"no value for {', '.join(values.columns[own_gaps])}"
        for own, own_gaps in zip(scans, gaps, strict=True)
        if own_gaps.any()
        for scan in own
    }
    return Rows(values[~gaps.any(axis=1)], [own for own in scans if own[0] not in unused], unused)
