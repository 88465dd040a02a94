"""Running a workflow to its end under the chosen plugin, and keeping each step's outcome."""

import gc
import logging
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase, SGELikeBatchManagerBase

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import MAX_DEFAULT_THREADS, Resources
from rsdcm_bids._outcomes import FAILED, FITTED, Outcome
from rsdcm_bids.steps._libraries import load_libraries
from rsdcm_bids.workflows._nodes import MB_PER_GB
from rsdcm_bids.workflows._plugin import IsolatedPlugin, redirect_crashes

LOCAL_POLL_SECONDS = 0.1
"""For nipype's own local plugins, whose default of 2 s is longer than a small fit."""

_DEFAULT_PLUGIN: Mapping[str, Any] = {"plugin": "MultiProc"}

logger = logging.getLogger(__name__)


class Progress:
    """Nipype's status callback: logs each step as it ends, and keeps its outcome."""

    def __init__(self, labels: Mapping[tuple[str, str], str]) -> None:
        """`labels` are by the names of a step's workflow and of its node."""
        self.labels = labels
        self.outcomes: dict[str, dict[str, Outcome]] = defaultdict(dict)
        self.crashed: set[tuple[str, str]] = set()
        self.forks = False
        """Whether steps inherit what this process has imported."""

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
        had_work = outcome.status == FITTED and not outcome.reused
        if self.forks and had_work and ended < len(self.labels):
            load_libraries()


def _key(node: Any) -> tuple[str, str]:
    *_, workflow, name = node.fullname.split(".")
    return workflow, name


class Scheduler:
    """The nipype plugin that --use-plugin names. One that cannot serve is refused at once."""

    def __init__(self, resources: Resources, scratch: Path) -> None:
        self.resources, self.scratch = resources, scratch
        self.choice = resources.plugin or _DEFAULT_PLUGIN
        name = self.choice["plugin"]
        kind = IsolatedPlugin if name == "MultiProc" else getattr(plugins, f"{name}Plugin", None)
        if kind is None or issubclass(kind, GraphPluginBase):
            raise InputError(
                f"--use-plugin names {name!r}. Choose one of nipype's plugins that wait for their "
                "jobs, such as SLURM, SGE, PBS, LSF, MultiProc or Linear."
            )
        self.kind = kind
        self.on_cluster = issubclass(kind, SGELikeBatchManagerBase)
        if self.on_cluster and resources.work_dir is None:
            raise InputError(
                f"The {name} plugin needs --work-dir: a folder that all nodes can reach."
            )

    def threads(self, n_fits: int) -> int:
        """For each of so many fits: one, unless cores would lie idle."""
        spare = min(max(self.resources.nprocs // max(n_fits, 1), 1), MAX_DEFAULT_THREADS)
        return self.resources.omp_nthreads or (1 if self.on_cluster else spare)

    def run(self, workflow: Workflow, progress: Progress, threads: int, new: bool = False) -> None:
        """Run the workflow to its end, whichever steps are cut short.

        `new` says that there is sure to be work, and not only results to reuse.
        """
        workflow.base_dir = str(self.scratch)
        workflow.config["execution"] = {
            "crashdump_dir": str(self.scratch),
            "crashfile_format": "txt",
            "create_report": False,
            "check_version": False,
            "remove_unnecessary_outputs": False,
            "stop_on_first_crash": False,
            **({} if self.on_cluster else {"poll_sleep_duration": LOCAL_POLL_SECONDS}),
        }
        arguments = {
            "n_procs": self.resources.nprocs,
            "memory_gb": self.resources.mem_mb / MB_PER_GB,
            "raise_insufficient": False,
            **self.choice.get("plugin_args", {}),
            "status_callback": progress,
        }
        if self.choice["plugin"] == "SLURM" and threads > 1:
            given = arguments.get("sbatch_args", "")
            arguments["sbatch_args"] = f"--cpus-per-task={threads} {given}"
        progress.forks = self.kind is IsolatedPlugin
        if progress.forks and new and self.resources.nprocs > 1:
            arguments["meanwhile"] = load_libraries
        plugin = self.kind(plugin_args=arguments)
        redirect_crashes(plugin, progress.record_crash)
        # The scheduler collects garbage before each step, which would walk every loaded library.
        gc.freeze()
        try:
            workflow.run(plugin=plugin)
        except Exception:
            if not progress.crashed:
                raise
            logger.debug("Steps were cut short:", exc_info=True)
