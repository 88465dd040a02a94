"""The two answers for each run, and what several runs have in common."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from rsdcm_bids._outcomes import FITTED, RunStatus
from rsdcm_bids.analysis._reading import Reading
from rsdcm_bids.derivatives._answers import (
    DOUBTFUL,
    SOUND,
    limits,
    reading,
    run_concerns,
    said_once,
)
from rsdcm_bids.derivatives._status import read_status
from rsdcm_bids.derivatives._stored_fits import StoredFit

OUTDATED = "The series were replaced after the fit was made. Fit it again."
RUNS_NAMED = 3
"""Of those that share a remark. The status tables have them all."""
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")


@dataclass(frozen=True)
class Verdict:
    run: str
    atlas: str
    word: str
    """sound, doubtful, skipped or failed"""
    doubts: list[str]
    notes: str
    """The status table's reason."""
    readings: dict[str, Reading]
    """By the fits' titles."""
    limits: list[str]
    fits: list[StoredFit]

    @property
    def is_fitted(self) -> bool:
        return self.word in (SOUND, DOUBTFUL)


class Remark(NamedTuple):
    text: str
    whose: str
    """The runs that it concerns, in words. Empty if there is only one run."""


def fit_title(fit: StoredFit) -> str:
    """What tells a fit from the others of its run."""
    return f"{fit.record.network or 'All regions'}, {fit.desc}"


def judge_runs(status: Path, fits: Sequence[StoredFit]) -> list[Verdict]:
    """One verdict for each row of the status table, and for fits that it does not list yet."""
    listed = read_status(status).to_dict("records") if status.exists() else []
    rows = [RunStatus(**row) for row in listed]
    known = {(row.output, row.atlas) for row in rows}
    by_output = defaultdict(list)
    for fit in fits:
        by_output[fit.record.run, fit.record.atlas or ""].append(fit)
    rows += [
        RunStatus(run, FITTED, atlas=atlas, output=run)
        for run, atlas in by_output
        if (run, atlas) not in known
    ]
    return [judge_run(row, by_output.get((row.output, row.atlas), [])) for row in rows]


def judge_run(row: RunStatus, fits: list[StoredFit]) -> Verdict:
    records = [fit.record for fit in fits]
    word, doubts = row.status, [OUTDATED] * any(fit.is_outdated for fit in fits)
    doubts += run_concerns(records)
    if word == FITTED:
        doubts = doubts if fits else ["Its fits are no longer on the disk."]
        word = DOUBTFUL if doubts else SOUND
    readings = {fit_title(fit): reading(fit.record) for fit in fits}
    own = list(dict.fromkeys(text for record in records for text in limits(record)))
    return Verdict(row.run, row.atlas, word, doubts, row.reason, readings, own, fits)


def shared_doubts(verdicts: Sequence[Verdict]) -> list[Remark]:
    """Each kind of doubt once."""
    return _shared(verdicts, attrgetter("doubts"))


def shared_limits(verdicts: Sequence[Verdict]) -> list[Remark]:
    """Each kind of limit once."""
    return _shared(verdicts, attrgetter("limits"))


def _shared(verdicts: Sequence[Verdict], texts: Callable[[Verdict], list[str]]) -> list[Remark]:
    fitted = [verdict for verdict in verdicts if verdict.is_fitted]
    found = said_once((text, verdict.run) for verdict in fitted for text in texts(verdict))
    return list(_attribute(found, fitted))


def shared_notes(verdicts: Sequence[Verdict]) -> list[Remark]:
    """Each note on the fitted runs, and each limit of their fits, once."""
    fitted = [verdict for verdict in verdicts if verdict.is_fitted]
    # A run's notes are one text, of which another run may share some sentences.
    owners = defaultdict(list)
    for verdict in fitted:
        for sentence in dict.fromkeys(filter(None, _SENTENCE_END.split(verdict.notes))):
            owners[sentence].append(verdict.run)
    notes = [(" ".join(texts), runs) for runs, texts in groupby(owners, owners.__getitem__)]
    return [*_attribute(notes, fitted), *shared_limits(fitted)]


def _attribute(
    found: Iterable[tuple[str, list[str]]], verdicts: Sequence[Verdict]
) -> Iterator[Remark]:
    n_runs = len({verdict.run for verdict in verdicts})
    for text, owners in found:
        runs = list(dict.fromkeys(owners))
        if len(runs) == n_runs:
            yield Remark(text, f"all {n_runs} runs" if n_runs > 1 else "")
        else:
            more = f" and {len(runs) - RUNS_NAMED} more" * (len(runs) > RUNS_NAMED)
            yield Remark(text, ", ".join(runs[:RUNS_NAMED]) + more)
