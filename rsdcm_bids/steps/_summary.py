"""A subject's last step: the status table and the report."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids._names import dataset_root
from rsdcm_bids._outcomes import FITTED, Outcome, RunStatus
from rsdcm_bids.datasets._dataset import is_parcellated
from rsdcm_bids.derivatives._commands import record_command
from rsdcm_bids.derivatives._replacement import discarded_results, retire_discarded
from rsdcm_bids.derivatives._status import status_rows, update_status
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._stored_fits import find_fits
from rsdcm_bids.reports._subject import write_subject_report
from rsdcm_bids.steps._plan import SubjectPlan

logger = logging.getLogger(__name__)


def summarise(
    out_dir: Path,
    plan: SubjectPlan,
    networks: Sequence[str],
    outcomes: Mapping[str, Outcome],
    truth: Any = None,
    command: str = "",
) -> Outcome:
    """Write a subject's status table, from the `outcomes` of its steps by name, and its report."""
    store = Store(out_dir, plan.subject)
    rows = plan.conclude(networks, outcomes)
    with store.locked():
        # A call that fits nothing may be a slip, and must move nothing.
        discarded = find_discarded(store, plan) if any(r.status == FITTED for r in rows) else []
        retire_discarded(store, discarded)
        update_status(store, rows, plan.unselected)
        reused = truth is None and store.report_is_current()
        if not reused:
            record_command(store.report, command)
            write_subject_report(out_dir, plan.subject, truth=truth)
        doubts = [f"{t.name} is superseded: its run is gone from the input." for t in discarded]
        doubts += _left_behind(store, rows)
    return Outcome(FITTED, files=(store.report,), reused=reused, doubts=tuple(doubts))


def find_discarded(store: Store, plan: SubjectPlan) -> list[Path]:
    """The results of runs that the input no longer has. The plan must have a run to fit."""
    first = plan.runs[0]
    rows = (*(run.row for run in plan.runs), *plan.unusable, *plan.unselected)
    source, present = dataset_root(first.path), [row.run for row in rows]
    return discarded_results(store, source, present, first.row.atlas, is_parcellated(first.path))


def _left_behind(store: Store, rows: Sequence[RunStatus]) -> Iterator[str]:
    """Fits that stay though this call has not confirmed them."""
    unfitted = {(row.run, row.atlas) for row in rows if row.status != FITTED}
    for row in status_rows(store):
        if row.fits and (row.run, row.atlas) in unfitted:
            yield f"{row.run} keeps its finished fits."
    for fit in find_fits(store.home):
        if fit.is_outdated:
            yield f"{fit.path.name} stays, but its series have been replaced. Fit it again."


def rewrite_reports(out_dir: Path, labels: Sequence[str]) -> list[Path]:
    """Each subject's page again, from the results on the disk."""
    present = sorted(path.parent.name[4:] for path in out_dir.glob("sub-*/sub-*_status.tsv"))
    absent = [label for label in labels if label not in present]
    if absent or not present:
        whose = f" of participant {', '.join(absent)}" if absent else ""
        raise InputError(f"{out_dir} holds no results{whose}. Run it once without --reports-only.")
    pages: list[Path] = []
    for label in labels or present:
        with under_way(bool(pages)), Store(out_dir, label).locked():
            pages.append(write_subject_report(out_dir, label))
        logger.info("Wrote %s", pages[-1])
    return pages
