"""A subject's last step: the status table and the report."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError
from rsdcm_bids._outcomes import FITTED, Outcome
from rsdcm_bids.derivatives._status import update_status
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.reports._subject import write_subject_report
from rsdcm_bids.steps._plan import SubjectPlan

logger = logging.getLogger(__name__)


def summarise(
    out_dir: Path,
    plan: SubjectPlan,
    networks: Sequence[str],
    outcomes: Mapping[str, Outcome],
    truth: Any = None,
) -> Outcome:
    """Write a subject's status table, from the `outcomes` of its steps by name, and its report."""
    store = Store(out_dir, plan.subject)
    with store.locked():
        update_status(store, plan.conclude(networks, outcomes), plan.unselected)
        return Outcome(FITTED, files=(write_subject_report(out_dir, plan.subject, truth=truth),))


def rewrite_reports(out_dir: Path, labels: Sequence[str]) -> list[Path]:
    """Each subject's page again, from the results on the disk."""
    present = sorted(path.parent.name[4:] for path in out_dir.glob("sub-*/sub-*_status.tsv"))
    absent = [label for label in labels if label not in present]
    if absent or not present:
        whose = f" of participant {', '.join(absent)}" if absent else ""
        raise InputError(f"{out_dir} holds no results{whose}. Run it once without --reports-only.")
    pages = []
    for label in labels or present:
        with Store(out_dir, label).locked():
            pages.append(write_subject_report(out_dir, label))
        logger.info("Wrote %s", pages[-1])
    return pages
