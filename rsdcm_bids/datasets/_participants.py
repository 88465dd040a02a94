"""A dataset's table of people."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rsdcm_bids._files import read_json
from rsdcm_bids.tables._cells import heading_key
from rsdcm_bids.tables._covariates import Covariate, clean_covariate
from rsdcm_bids.tables._participants import read_participants


@dataclass(frozen=True)
class Participants:
    path: Path
    table: pd.DataFrame
    """As text."""
    descriptions: dict[str, Any]
    """The JSON sidecar."""

    def covariate(self, name: str) -> Covariate | None:
        """The column `name`, or else the only one that differs from it in case or punctuation."""
        alike = [heading for heading in self.table if heading_key(heading) == heading_key(name)]
        if name not in self.table and len(alike) != 1:
            return None
        heading = name if name in self.table else alike[0]
        about = self.descriptions.get(heading)
        return clean_covariate(
            self.table[heading], str(self.path), about if isinstance(about, dict) else None
        )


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
    sidecar = Path(str(participants_file).removesuffix(".gz")).with_suffix(".json")
    return Participants(participants_file, table, read_json(sidecar) if sidecar.exists() else {})
