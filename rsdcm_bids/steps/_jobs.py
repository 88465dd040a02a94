"""Steps that do not depend on each other, and so may be spread over cores or a cluster."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from threadpoolctl import threadpool_limits

from rsdcm_bids._outcomes import Outcome, attempt


@dataclass(frozen=True)
class Job:
    label: str
    step: Callable[..., Outcome]
    """Takes its threads as `n_jobs`, and keeps its results on the disk. It must pickle."""
    memory_mb: float


Runner = Callable[[Sequence[Job]], list[Outcome]]
"""Runs all the jobs, whichever fail, and logs each as it ends."""


def run_in_turn(jobs: Sequence[Job]) -> list[Outcome]:
    """The runner that needs no scheduler."""
    outcomes = []
    for number, job in enumerate(jobs, 1):
        start = time.monotonic()
        with threadpool_limits(1):
            outcomes.append(attempt(partial(job.step, n_jobs=1)))
        outcomes[-1].log(f"[{number}/{len(jobs)}] {job.label}", time.monotonic() - start)
    return outcomes
