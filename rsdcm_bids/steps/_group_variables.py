"""Where a formula's variables come from in a BIDS dataset, and their value for each fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.analysis.group._rows import MEAN_FD
from rsdcm_bids.datasets._participants import Variables, find_sessions, session_row
from rsdcm_bids.derivatives._stored_fits import StoredFit
from rsdcm_bids.tables._covariates import Covariate
from rsdcm_bids.tables._sessions import session_key

ENTITY_KEYS = {"session": "ses", "task": "task", "acquisition": "acq", "run": "run"}
_WITH_SHORT_NAMES = ENTITY_KEYS | {key: key for key in ENTITY_KEYS.values()}


class Source(Protocol):
    def column(self, name: str, fits: Sequence[StoredFit]) -> Covariate:
        """With a value for each of the fits, in their order."""

    def remark(self, person: str) -> str:
        """Added to the reason why a person has no value."""


@dataclass(frozen=True)
class DatasetSource:
    """A name is a column of participants.tsv, or else of the sessions tables, or an entity."""

    bids_dir: Path
    participants: Variables | None
    people: Sequence[str]

    @cached_property
    def _sessions(self) -> Variables | None:
        return find_sessions(self.bids_dir, self.people)

    def is_task(self, name: str) -> bool:
        """Whether the variable compares tasks, which must then share one analysis."""
        return name == "task" and not (self.participants and self.participants.heading(name))

    def remark(self, person: str) -> str:
        if self.participants and person not in self.participants.table.index:
            return f" (not in {self.participants.path.name})"
        return ""

    def column(self, name: str, fits: Sequence[StoredFit]) -> Covariate:
        is_motion = name == MEAN_FD and not (self.participants and name in self.participants.table)
        if not is_motion and self.participants and (found := self.participants.covariate(name)):
            rival = self._rival(name, fits)
            note = f"{name} is taken from {self.participants.path.name}, and not from {rival}."
            own = pick(found, [fit.entities["sub"] for fit in fits])
            return replace(own, notes=(*own.notes, *[note] * bool(rival)))
        if name in _WITH_SHORT_NAMES:
            return _entity(_WITH_SHORT_NAMES[name], fits)
        if is_motion:
            return Covariate(pd.Series([fit.record.mean_fd for fit in fits], dtype=float), False)
        if self._sessions and (found := self._sessions.covariate(name)):
            rows = (session_row(fit.entities["sub"], fit.entities.get("ses", "")) for fit in fits)
            return pick(found, list(rows))
        raise InputError(self._unknown(name))

    def _rival(self, name: str, fits: Sequence[StoredFit]) -> str:
        """Another place that has the name, and might have been meant."""
        if any(_WITH_SHORT_NAMES.get(name) in fit.entities for fit in fits):
            return "the scans' names"
        try:
            return "the sessions tables" if self._sessions and self._sessions.heading(name) else ""
        except InputError:
            return ""  # Tables that the design does not need must do no harm.

    def _unknown(self, name: str) -> str:
        tables = [own for own in (self.participants, self._sessions) if own]
        columns = [column for own in tables for column in own.table.columns]
        choices = ", ".join(dict.fromkeys([*columns, MEAN_FD, *ENTITY_KEYS]))
        if self.participants:
            return f"{self.participants.path} has no column {name!r}. A design can use: {choices}."
        return (
            f"The variable {name!r} needs participants.tsv, and the input dataset has none. Name "
            f"the table with --participants-file. Without it, a design can use: {choices}."
        )


def pick(column: Covariate, rows: Sequence[Hashable]) -> Covariate:
    """The values in these rows, which may repeat. One that the table lacks is unknown."""
    return replace(column, values=column.values.reindex(rows).reset_index(drop=True))


def _entity(key: str, fits: Sequence[StoredFit]) -> Covariate:
    """run-1 and run-01 are one level, under the first spelling."""
    labels, spellings = [fit.entities.get(key) for fit in fits], dict[str, str]()
    values = [spellings.setdefault(session_key(own), own) if own else np.nan for own in labels]
    return Covariate(pd.Series(values, dtype=object), is_categorical=True)
