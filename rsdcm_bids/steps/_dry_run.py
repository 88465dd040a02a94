"""What a plan would do to each run, found without writing anything."""

from collections.abc import Iterator
from functools import partial

from rsdcm_bids._outcomes import FITTED, Outcome, attempt
from rsdcm_bids.datasets._inspection import inspect_run
from rsdcm_bids.steps._plan import Plan, PlannedRun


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
