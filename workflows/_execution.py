"""Running the participant level's workflow, and accounting for every step of it."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import under_way
from rsdcm_bids._names import REPEAT, stem
from rsdcm_bids._options import Resources
from rsdcm_bids._outcomes import FITTED, RunStatus, attempt
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.steps._participant import finish_output, prepare_output
from rsdcm_bids.steps._plan import Plan, fit_step, require_runs, series_step
from rsdcm_bids.steps._summary import summarise
from rsdcm_bids.workflows._participant import SUMMARY, init_participant_wf, subject_wf_name
from rsdcm_bids.workflows._scheduler import Progress, Scheduler


def run_participant_level(
    plan: Plan, out_dir: Path, resources: Resources, scratch: Path, truth: Any = None
) -> tuple[list[RunStatus], bool]:
    """Run everything. Returns the wanted runs' status, and whether every report was written."""
    require_runs(plan)
    scheduler, progress = Scheduler(resources, scratch), Progress(_labels(plan))
    new = not all(Store(out_dir, each.subject).home.is_dir() for each in plan.subjects)
    prepare_output(plan, out_dir)
    with under_way():
        n_fits = sum(len(subject.groups) for subject in plan.subjects) * len(plan.subsets)
        threads = scheduler.threads(n_fits)
        workflow = init_participant_wf(
            plan=plan, out_dir=out_dir, threads=threads, mem_mb=resources.mem_mb, truth=truth
        )
        scheduler.run(workflow, progress, threads, new)
        rows, reported = _account(plan, out_dir, progress, truth)
        finish_output(plan, out_dir)
    return rows, reported


def _labels(plan: Plan) -> dict[tuple[str, str], str]:
    labels: dict[tuple[str, str], str] = {}
    for number, subject in enumerate(plan.subjects):
        steps = {SUMMARY: f"sub-{subject.subject} report"}
        for index, group in enumerate(subject.groups):
            for place, run in enumerate(group):
                steps[series_step(index, place)] = f"{run.row.run} time series"
            name = stem(group[0].row.run, REPEAT if plan.model.combine_runs else ())
            steps |= {fit_step(index, net): f"{name} {net}" for net in plan.networks}
        labels |= {(subject_wf_name(number), step): text for step, text in steps.items()}
    return labels


def _account(
    plan: Plan, out_dir: Path, progress: Progress, truth: Any
) -> tuple[list[RunStatus], bool]:
    """Nipype drops all that depends on a step that was cut short, so summarise those here."""
    rows, reported = [], True
    for number, subject in enumerate(plan.subjects):
        name = subject_wf_name(number)
        outcomes = progress.outcomes[name]
        if SUMMARY not in outcomes or (name, SUMMARY) in progress.crashed:
            step = partial(
                summarise, out_dir, subject, plan.networks, outcomes, truth, plan.command
            )
            start = time.monotonic()
            progress.record((name, SUMMARY), attempt(step), time.monotonic() - start)
        rows += subject.conclude(plan.networks, outcomes)
        reported &= outcomes[SUMMARY].status == FITTED
    return rows, reported
