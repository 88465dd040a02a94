"""A dataset's table of people."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from rsdcm_bids._files import read_json
from rsdcm_bids.tables._participants import read_participants


@dataclass(frozen=True)
class Participants:
    path: Path
    table: pd.DataFrame
    categorical: list[str]
    """Columns that the JSON sidecar gives `Levels`, and so are categories even if numbers."""


def find_participants(bids_dir: Path, participants_file: Path | None) -> Participants | None:
    """The given table, or participants.tsv of the dataset or of the raw dataset that holds it."""
    if participants_file is None:
        folders = [bids_dir]
        folders += [p.parent for p in bids_dir.resolve().parents[:2] if p.name == "derivatives"]
        folders += sorted(bids_dir.glob("derivatives/*"))
        tables = (folder / "participants.tsv" for folder in folders)
        participants_file = next((path for path in tables if path.exists()), None)
    if participants_file is None:
        return None
    table = read_participants(participants_file)
    sidecar = participants_file.with_suffix(".json")
    columns = read_json(sidecar) if sidecar.exists() else {}
    categorical = [
        name
        for name, column in columns.items()
        # Levels also serve to explain a few codes of a numeric column, such as "89+" for age.
        if name in table and isinstance(column, dict)
        if len(column.get("Levels") or ()) >= table[name].nunique()
    ]
    return Participants(participants_file, table, categorical)
