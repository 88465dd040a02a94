"""The participant level's workflow: every subject, run and network."""

from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow

from rsdcm_bids.inference._checks import MIN_VOLUMES
from rsdcm_bids.interfaces._summary import Summarise
from rsdcm_bids.reports._subject import REPORT_MB
from rsdcm_bids.steps._plan import Plan, SubjectPlan, fit_step, series_step
from rsdcm_bids.workflows._nodes import MB_PER_GB, fit_node, series_node

SUMMARY = "summary"


def init_participant_wf(
    *, plan: Plan, out_dir: Path, threads: int, mem_mb: float, truth: Any = None
) -> Workflow:
    """Its sub-workflows are named by `subject_wf_name`, and their nodes by the plan's steps."""
    workflow = Workflow("rsdcm_wf")
    workflow.add_nodes(
        [
            _init_subject_wf(
                subject_wf_name(number), subject, plan, out_dir, threads, mem_mb, truth
            )
            for number, subject in enumerate(plan.subjects)
        ]
    )
    return workflow


def subject_wf_name(number: int) -> str:
    """By number, as a label may hold characters that nipype forbids. Sorts in the plan's order."""
    return f"subject_{number:06}_wf"


def _init_subject_wf(
    name: str,
    subject: SubjectPlan,
    plan: Plan,
    out_dir: Path,
    threads: int,
    mem_mb: float,
    truth: Any,
) -> Workflow:
    steps, links = [], []
    for number, group in enumerate(subject.groups):
        series = [
            series_node(
                series_step(number, place),
                out_dir,
                plan.series,
                bold_file=str(run.path),
                keep_going=True,
            )
            for place, run in enumerate(group)
        ]
        source, output = series[0], "timeseries_file"
        if len(group) > 1:
            source = Node(Merge(len(group)), name=f"runs_{number}", run_without_submitting=True)
            links += [(node, source, [(output, f"in{i}")]) for i, node in enumerate(series, 1)]
            output = "out"
        volumes = max(sum(run.n_volumes for run in group), MIN_VOLUMES)
        fits = [
            fit_node(
                fit_step(number, subset.name),
                subset,
                volumes,
                plan.model,
                threads,
                mem_mb=mem_mb,
                keep_going=True,
            )
            for subset in plan.subsets
        ]
        links += [(source, fit, [(output, "timeseries_files")]) for fit in fits]
        steps += series + fits

    summarise = Summarise(
        steps=[step.name for step in steps],
        output_dir=str(out_dir),
        plan=subject,
        networks=plan.networks,
        truth=truth,
        command=plan.command,
        keep_going=True,
    )
    summary = Node(summarise, name=SUMMARY, mem_gb=REPORT_MB / MB_PER_GB)
    workflow = Workflow(name)
    workflow.add_nodes([summary])
    if steps:
        outcomes = Node(Merge(len(steps)), name="outcomes", run_without_submitting=True)
        links += [(step, outcomes, [("outcome", f"in{i}")]) for i, step in enumerate(steps, 1)]
        workflow.connect([*links, (outcomes, summary, [("out", "outcomes")])])
    return workflow
