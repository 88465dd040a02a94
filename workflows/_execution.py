"""Running the participant level's workflow, and accounting for every step of it."""

import gc
import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase, SGELikeBatchManagerBase

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids._names import REPEAT, stem
from rsdcm_bids._options import MAX_DEFAULT_THREADS, Resources
from rsdcm_bids._outcomes import FAILED, FITTED, Outcome, RunStatus, attempt
from rsdcm_bids.steps._participant import finish_output, prepare_output
from rsdcm_bids.steps._plan import Plan, fit_step, require_runs, series_step
from rsdcm_bids.steps._summary import summarise
from rsdcm_bids.workflows._nodes import MB_PER_GB
from rsdcm_bids.workflows._participant import SUMMARY, init_participant_wf, subject_wf_name
from rsdcm_bids.workflows._plugin import IsolatedPlugin, redirect_crashes

LOCAL_POLL_SECONDS = 0.1
"""For nipype's own local plugins, whose default of 2 s is longer than a small fit."""

_DEFAULT_PLUGIN: Mapping[str, Any] = {"plugin": "MultiProc"}

_LOADED_ON_DEMAND = ("nilearn.image", "nilearn.plotting")
"""Each forked step would import these again, which can take longer than its work."""

logger = logging.getLogger(__name__)


class _Progress:
    """Nipype's status callback: logs each step as it ends, and keeps its outcome."""

    def __init__(self, plan: Plan) -> None:
        self.labels: dict[tuple[str, str], str] = {}
        for number, subject in enumerate(plan.subjects):
            steps = {SUMMARY: f"sub-{subject.subject} report"}
            for index, group in enumerate(subject.groups):
                for place, run in enumerate(group):
                    steps[series_step(index, place)] = f"{run.row.run} time series"
                name = stem(group[0].row.run, REPEAT if plan.model.combine_runs else ())
                steps |= {fit_step(index, net): f"{name} {net}" for net in plan.networks}
            self.labels |= {(subject_wf_name(number), step): text for step, text in steps.items()}
        self.outcomes: dict[str, dict[str, Outcome]] = defaultdict(dict)
        self.crashed: set[tuple[str, str]] = set()

    def __call__(self, node: Any, event: str) -> None:
        key = _key(node)
        if event == "start":
            logger.debug("Starting %s", self.labels.get(key, node.name))
        elif event == "exception":
            self.crashed.add(key)
        elif key in self.labels:
            result = node.result
            self.record(key, result.outputs.outcome, result.runtime.duration)

    def record_crash(self, node: Any, traceback: str) -> None:
        lines = traceback.strip().splitlines()
        logger.debug("\n".join(lines))
        cause = next((line for line in reversed(lines) if "Error" in line), lines[-1])
        if _key(node) in self.labels:
            self.record(_key(node), Outcome(FAILED, cause.strip()))

    def record(self, key: tuple[str, str], outcome: Outcome, seconds: float = 0.0) -> None:
        self.outcomes[key[0]][key[1]] = outcome
        ended = sum(map(len, self.outcomes.values()))
        outcome.log(f"[{ended}/{len(self.labels)}] {self.labels[key]}", seconds)


def _key(node: Any) -> tuple[str, str]:
    *_, workflow, name = node.fullname.split(".")
    return workflow, name


def _plugin_class(choice: Mapping[str, Any], work_dir: Path | None) -> type:
    """The nipype plugin that --use-plugin names, if it can serve."""
    name = choice["plugin"]
    runner = IsolatedPlugin if name == "MultiProc" else getattr(plugins, f"{name}Plugin", None)
    if runner is None or issubclass(runner, GraphPluginBase):
        raise InputError(
            f"--use-plugin names {name!r}. Choose one of nipype's plugins that wait for their "
            "jobs, such as SLURM, SGE, PBS, LSF, MultiProc or Linear."
        )
    if issubclass(runner, SGELikeBatchManagerBase) and work_dir is None:
        raise InputError(f"The {name} plugin needs --work-dir: a folder that all nodes can reach.")
    return runner


def run_participant_level(
    plan: Plan, out_dir: Path, resources: Resources, scratch: Path, truth: Any = None
) -> tuple[list[RunStatus], bool]:
    """Run everything. Returns the wanted runs' status, and whether every report was written."""
    require_runs(plan)
    runner = _plugin_class(resources.plugin or _DEFAULT_PLUGIN, resources.work_dir)
    prepare_output(plan, out_dir)
    with under_way():
        progress = _execute(plan, out_dir, runner, resources, scratch, truth)
        rows, reported = _account(plan, out_dir, progress, truth)
        finish_output(plan, out_dir)
    return rows, reported


def _execute(
    plan: Plan, out_dir: Path, runner: type, resources: Resources, scratch: Path, truth: Any
) -> _Progress:
    """Build the workflow and run it to its end, whichever steps are cut short."""
    choice = resources.plugin or _DEFAULT_PLUGIN
    on_cluster = issubclass(runner, SGELikeBatchManagerBase)
    fits = sum(len(subject.groups) for subject in plan.subjects) * len(plan.subsets)
    spare = 1 if on_cluster else min(max(resources.nprocs // max(fits, 1), 1), MAX_DEFAULT_THREADS)
    threads = resources.omp_nthreads or spare

    workflow = init_participant_wf(
        plan=plan, out_dir=out_dir, threads=threads, mem_mb=resources.mem_mb, truth=truth
    )
    workflow.base_dir = str(scratch)
    workflow.config["execution"] = {
        "crashdump_dir": str(scratch),
        "crashfile_format": "txt",
        "create_report": False,
        "check_version": False,
        "remove_unnecessary_outputs": False,
        "stop_on_first_crash": False,
        **({} if on_cluster else {"poll_sleep_duration": LOCAL_POLL_SECONDS}),
    }
    progress = _Progress(plan)
    arguments = {
        "n_procs": resources.nprocs,
        "memory_gb": resources.mem_mb / MB_PER_GB,
        "raise_insufficient": False,
        **choice.get("plugin_args", {}),
        "status_callback": progress,
    }
    if choice["plugin"] == "SLURM" and threads > 1:
        arguments["sbatch_args"] = f"--cpus-per-task={threads} {arguments.get('sbatch_args', '')}"
    plugin = runner(plugin_args=arguments)
    redirect_crashes(plugin, progress.record_crash)
    if runner is IsolatedPlugin and len(plan.subjects) > 1:
        for module in _LOADED_ON_DEMAND:
            import_module(module)
    # The scheduler collects garbage before each step, which would walk every loaded library.
    gc.freeze()
    try:
        workflow.run(plugin=plugin)
    except Exception:
        if not progress.crashed:
            raise
        logger.debug("Steps were cut short:", exc_info=True)
    return progress


def _account(
    plan: Plan, out_dir: Path, progress: _Progress, truth: Any
) -> tuple[list[RunStatus], bool]:
    """Nipype drops all that depends on a step that was cut short, so summarise those here."""
    rows, reported = [], True
    for number, subject in enumerate(plan.subjects):
        name = subject_wf_name(number)
        outcomes = progress.outcomes[name]
        if SUMMARY not in outcomes or (name, SUMMARY) in progress.crashed:
            step = partial(summarise, out_dir, subject, plan.networks, outcomes, truth)
            start = time.monotonic()
            progress.record((name, SUMMARY), attempt(step), time.monotonic() - start)
        rows += subject.conclude(plan.networks, outcomes)
        reported &= outcomes[SUMMARY].status == FITTED
    return rows, reported
