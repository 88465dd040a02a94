"""The participant level from end to end: plan, clear what is outdated, run, and cite."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import Resources
from rsdcm_bids.io._dataset import is_surface
from rsdcm_bids.io._derivatives import describe_dataset
from rsdcm_bids.io._inspection import inspect_run
from rsdcm_bids.io._methods import withdraw_citation, write_citation
from rsdcm_bids.io._outdated import clear_outdated
from rsdcm_bids.io._planning import Plan, PlannedRun, require_runs
from rsdcm_bids.io._series import series_settings
from rsdcm_bids.io._status import FITTED, Outcome, RunStatus, attempt
from rsdcm_bids.io._store import Store
from rsdcm_bids.io._surface_atlas import fetch_gordon_surface

logger = logging.getLogger(__name__)


def describe_plan(plan: Plan) -> Iterator[str]:
    """What --dry-run prints: a line for every run."""
    verbs = {"fitted": "would fit", "skipped": "would skip", "failed": "would fail"}
    yield f"Networks of {plan.atlas.name}: {', '.join(plan.networks)}"
    yield f"Noise: {', '.join(plan.model.noise)}. Method: {plan.model.method}."
    for subject in plan.subjects:
        for group in subject.groups:
            forecasts = [attempt(partial(_foresee, run, plan)) for run in group]
            partners = sum(forecast.status == FITTED for forecast in forecasts)
            for run, forecast in zip(group, forecasts, strict=True):
                joined = f" Combines {partners} runs." * (
                    partners > 1 and forecast.status == FITTED
                )
                yield f"{verbs[forecast.status]:10}  {run.path.name}: {forecast.reason}{joined}"
        for row in (*subject.unusable, *subject.unselected):
            yield f"{verbs[row.status]:10}  {row.run}: {row.reason}"


def _foresee(run: PlannedRun, plan: Plan) -> Outcome:
    found = inspect_run(run.path, plan.series)
    keep = found.denoising.keep
    size = f"{keep.sum()} of {len(keep)} volumes, TR {found.t_r:g} s."
    return Outcome(FITTED, " ".join(filter(None, [size, run.row.reason, *found.warnings])))


def run_participant_level(
    plan: Plan, out_dir: Path, resources: Resources, scratch: Path, truth: Any = None
) -> tuple[list[RunStatus], bool]:
    """Returns the status of the runs that were wanted, and whether every report was written."""
    from rsdcm_bids.workflows._execution import execute, plugin_class  # --dry-run does without

    require_runs(plan)
    if resources.plugin:
        plugin_class(resources.plugin, resources.work_dir)
    runs = [run for subject in plan.subjects for run in subject.runs]
    _announce(plan, len(runs))
    if plan.atlas.path is None and all(is_surface(run.path) for run in runs):
        fetch_gordon_surface()
    describe_dataset(out_dir, plan.dataset.root)
    stores = [Store(out_dir, subject.subject) for subject in plan.subjects]
    settings = series_settings(plan.series, plan.atlas, plan.dataset.is_xcpd)
    removed = []
    for store, subject in zip(stores, plan.subjects, strict=True):
        names = [run.row.run for run in subject.runs]
        removed += clear_outdated(
            store, names, plan.networks, settings, plan.model, plan.dataset.root
        )
    if removed:
        withdraw_citation(out_dir)

    rows, reported = execute(plan, out_dir, resources, scratch, truth)
    write_citation(out_dir, (record for store in stores for record in store.fits().values()))
    return rows, reported


def _announce(plan: Plan, n_runs: int) -> None:
    kind = "XCP-D" if plan.dataset.is_xcpd else "fMRIPrep"
    logger.info("Input: %s output in %s", kind, plan.dataset.root)
    logger.info(
        "Subjects: %d. Runs: %d. Atlas: %s. Networks: %s.",
        *(len(plan.subjects), n_runs, plan.atlas.name, ", ".join(plan.networks)),
    )
    left_out: dict[str, list[str]] = {}
    for subject in plan.subjects:
        for row in subject.unselected:
            left_out.setdefault(row.reason, []).append(row.run)
    for reason, (first, *others) in left_out.items():
        logger.info(
            "Left out %s: %s", f"{first} and {len(others)} more" if others else first, reason
        )


def rewrite_reports(out_dir: Path, labels: Sequence[str]) -> list[Path]:
    """Each subject's page again, from the results on the disk."""
    from rsdcm_bids.reports._subject import write_subject_report  # --dry-run does without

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
