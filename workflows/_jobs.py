"""The group level's jobs as a workflow: a node for each study model, and for each refit."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from nipype import Node, Workflow

from rsdcm_bids._options import Resources
from rsdcm_bids._outcomes import FAILED, Outcome
from rsdcm_bids.interfaces._job import RunJob
from rsdcm_bids.steps._jobs import Job
from rsdcm_bids.workflows._nodes import MB_PER_GB
from rsdcm_bids.workflows._scheduler import Progress, Scheduler


class NodeRunner:
    """A `Runner` that gives each job a node."""

    def __init__(self, resources: Resources, scratch: Path) -> None:
        self.scheduler, self.batches = Scheduler(resources, scratch), count(1)

    def __call__(self, jobs: Sequence[Job]) -> list[Outcome]:
        if not jobs:
            return []
        workflow = Workflow(f"jobs_{next(self.batches)}_wf")
        threads = self.scheduler.threads(len(jobs))
        named = {f"job_{number:06}": job for number, job in enumerate(jobs)}
        workflow.add_nodes([_node(name, job, threads) for name, job in named.items()])
        progress = Progress({(workflow.name, name): job.label for name, job in named.items()})
        self.scheduler.run(workflow, progress, threads)
        lost = Outcome(FAILED, "It was cut short.")
        return [progress.outcomes[workflow.name].get(name, lost) for name in named]


def _node(name: str, job: Job, threads: int) -> Node:
    interface = RunJob(job=job, keep_going=True)
    return Node(interface, name=name, n_procs=threads, mem_gb=job.memory_mb / MB_PER_GB)
