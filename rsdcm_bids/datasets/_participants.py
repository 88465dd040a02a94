"""A dataset's tables of people and of their sessions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rsdcm_bids._files import read_json
from rsdcm_bids.tables._cells import heading_key
from rsdcm_bids.tables._covariates import Covariate, clean_covariate
from rsdcm_bids.tables._participants import read_participants
from rsdcm_bids.tables._sessions import read_sessions, session_key


@dataclass(frozen=True)
class Variables:
    """A table whose columns a design may use. A row is a person, a session or a scan."""

    path: Path
    table: pd.DataFrame
    """As text."""
    descriptions: dict[str, Any]
    """The JSON sidecar."""

    def heading(self, name: str) -> str | None:
        """The column `name`, or else the only one that differs from it in case or punctuation."""
        alike = [heading for heading in self.table if heading_key(heading) == heading_key(name)]
        return name if name in self.table else alike[0] if len(alike) == 1 else None

    def covariate(self, name: str) -> Covariate | None:
        if (heading := self.heading(name)) is None:
            return None
        about = self.descriptions.get(heading)
        return clean_covariate(
            self.table[heading], str(self.path), about if isinstance(about, dict) else None
        )


def read_descriptions(table: Path) -> dict[str, Any]:
    sidecar = Path(str(table).removesuffix(".gz")).with_suffix(".json")
    return read_json(sidecar) if sidecar.exists() else {}


def find_participants(bids_dir: Path, participants_file: Path | None) -> Variables | None:
    """The given table, or participants.tsv of the dataset or of the raw dataset that holds it."""
    path = participants_file or _first(_datasets(bids_dir), "participants.tsv")
    return Variables(path, read_participants(path), read_descriptions(path)) if path else None


def find_sessions(bids_dir: Path, people: Sequence[str]) -> Variables | None:
    """All these people's sub-*_sessions.tsv as one table, indexed by `session_row`."""
    datasets = _datasets(bids_dir)
    found = {own: _first(datasets, f"sub-{own}/sub-{own}_sessions.tsv") for own in people}
    paths = {person: path for person, path in found.items() if path}
    if not paths:
        return None
    tables, headings = [], dict[str, str]()
    for person, path in paths.items():
        table = read_sessions(path).rename(index=partial(session_row, person))
        spelt = [headings.setdefault(heading_key(own), own) for own in table]
        tables.append(table.set_axis(spelt, axis=1) if len(set(spelt)) == len(spelt) else table)
    first = next(iter(paths.values()))
    root = first.parents[1]
    descriptions = read_descriptions(root / "sessions.tsv") | read_descriptions(first)
    return Variables(root / "sub-*" / "sub-*_sessions.tsv", pd.concat(tables), descriptions)


def session_row(person: str, session: str) -> str:
    return f"sub-{person}, session {session_key(session)}"


def _datasets(bids_dir: Path) -> list[Path]:
    raw = [p.parent for p in bids_dir.resolve().parents[:2] if p.name == "derivatives"]
    return [bids_dir, *raw, *sorted(bids_dir.glob("derivatives/*"))]


def _first(folders: Sequence[Path], name: str) -> Path | None:
    return next((path for folder in folders if (path := folder / name).exists()), None)
