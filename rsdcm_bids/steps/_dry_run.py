"""What a plan would do to each run and to earlier results, found without writing anything."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from rsdcm_bids._names import scan_key
from rsdcm_bids._outcomes import FITTED, Outcome, attempt
from rsdcm_bids.datasets._inspection import inspect_run
from rsdcm_bids.derivatives._fit_files import description
from rsdcm_bids.derivatives._replacement import fits_of_scans
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.steps._fit import current_fits
from rsdcm_bids.steps._plan import Plan, PlannedRun
from rsdcm_bids.steps._series import pose_series
from rsdcm_bids.steps._summary import find_discarded


def describe_plan(plan: Plan, out_dir: Path) -> Iterator[str]:
    """What --dry-run prints: a line for every run, and for every result that would make way."""
    verbs = {"fitted": "would fit", "skipped": "would skip", "failed": "would fail"}
    yield f"Networks of {plan.atlas.name}: {', '.join(plan.networks)}"
    yield f"Noise: {', '.join(plan.model.noise)}. Method: {plan.model.method}."
    for subject in plan.subjects:
        store, any_usable = Store(out_dir, subject.subject), False
        outgoing: list[Path] = []
        for group in subject.groups:
            forecasts = [(run, attempt(partial(_foresee, run, plan))) for run in group]
            usable = [run for run, forecast in forecasts if forecast.status == FITTED]
            for run, forecast in forecasts:
                joined = f" Combines {len(usable)} runs." * (len(usable) > 1 and run in usable)
                yield f"{verbs[forecast.status]:10}  {run.path.name}: {forecast.reason}{joined}"
            if usable and store.home.is_dir():
                outgoing += attempt(partial(_replaced, store, usable, plan)).files
            any_usable |= bool(usable)
        for row in (*subject.unusable, *subject.unselected):
            yield f"{verbs[row.status]:10}  {row.run}: {row.reason}"
        for table in dict.fromkeys(outgoing):
            yield f"would replace  {table.relative_to(out_dir)}"
        for table in find_discarded(store, subject) if any_usable else ():
            yield f"would supersede  {table.relative_to(out_dir)}: its run is gone from the input."


def _foresee(run: PlannedRun, plan: Plan) -> Outcome:
    found = inspect_run(run.path, plan.series)
    keep = found.denoising.keep
    size = f"{keep.sum()} of {len(keep)} volumes, TR {found.t_r:g} s."
    return Outcome(FITTED, " ".join(filter(None, [size, run.row.reason, *found.warnings])))


def _replaced(store: Store, runs: Sequence[PlannedRun], plan: Plan) -> Outcome:
    """Its files are the series and fits that fitting `runs` as one model would replace."""
    jobs = [pose_series(run.path, store.root, plan.series) for run in runs]
    changing = [job.table for job in jobs if not store.is_current(job.table, job.mark)]
    scans = {scan_key(job.origin.scan or job.origin.run) for job in jobs}
    files = [table for table in changing if table.exists()]
    for subset in plan.subsets:
        tables = [job.table for job in jobs]
        kept = [] if changing else current_fits(tables, subset.request, plan.model)
        for noise in plan.model.noise:
            desc = description(noise, plan.model.method)
            earlier = fits_of_scans(store, scans, plan.atlas.name, subset.name, desc)
            files += [table for table in earlier if table not in kept]
    return Outcome(FITTED, files=tuple(files))
