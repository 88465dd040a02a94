"""The nipype graphs. Each node declares the memory and the threads that it needs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import ModelOptions, SeriesOptions
from rsdcm_bids._outcomes import Job
from rsdcm_bids.inference._checks import MIN_VOLUMES
from rsdcm_bids.inference._limits import estimate_memory_mb
from rsdcm_bids.interfaces import ExtractSeries, FitNetwork
from rsdcm_bids.interfaces._steps import RunJob, Summarise
from rsdcm_bids.pipeline._datasets import DatasetPlan
from rsdcm_bids.pipeline._plan import (
    SUMMARY,
    SubjectPlan,
    check_model_options,
    choose_subsets,
    fit_step,
    series_step,
)
from rsdcm_bids.regions._atlas import atlas_of_options
from rsdcm_bids.regions._subsets import Subset
from rsdcm_bids.reports._subject import REPORT_MB

MB_PER_GB = 1024

SERIES_GB = 0.5
"""Scans are read a block of volumes at a time, so this holds whatever their length."""

TYPICAL_VOLUMES = 1200
"""A run's length is unknown while the workflow is built, so memory is declared for a long one."""


def _series_node(name: str, out_dir: Path, options: SeriesOptions, **inputs: Any) -> Node:
    interface = ExtractSeries(output_dir=str(out_dir), **options.given(), **inputs)
    return Node(interface, name=name, mem_gb=SERIES_GB)


def _fit_node(
    name: str, subset: Subset, n_volumes: int, options: ModelOptions, threads: int, **inputs: Any
) -> Node:
    settings = options.given() | {"noise": list(options.noise)}
    interface = FitNetwork(network=subset.request, **settings, **inputs)
    memory = estimate_memory_mb(len(subset.names), n_volumes, options.method, options.n_modulators)
    return Node(interface, name=name, n_procs=threads, mem_gb=memory / MB_PER_GB)


def init_connectivity_wf(
    *,
    output_dir: str | Path,
    networks: Sequence[str] | None = None,
    omp_nthreads: int = 1,
    name: str = "connectivity_wf",
    **settings: Any,
) -> Workflow:
    """Build a workflow that extracts, denoises and fits one of fMRIPrep's runs.

    Parameters
    ----------
    output_dir : path
        Root of the derivatives, which are laid out as ``rsdcm-bids`` does it.
    networks : sequence of str, optional
        As ``--networks``.
    omp_nthreads : int
        Threads for each fit.
    name : str
        The workflow's name.
    **settings
        The Regions, Denoising and Model options of ``rsdcm-bids``, spelt with underscores, such
        as ``denoise_strategy="acompcor"`` or ``noise=["ar", "var"]``.

    Returns
    -------
    nipype.Workflow
        Call its ``run``, or connect it into a workflow of your own.

    Notes
    -----
    The graph is ``inputnode`` → ``extract`` → ``fit_<network>`` for each network → ``outputnode``.
    ``inputnode`` takes ``bold_file`` and, optionally, ``confounds_file``, ``mask_file`` and
    ``t_r``. ``outputnode`` gives ``timeseries_file``, and the lists ``connectivity_files`` and
    ``model_files``, ordered by network and then by the name of the noise model.

    Examples
    --------
    >>> workflow = init_connectivity_wf(output_dir="out", networks=["Visual"])
    >>> workflow.inputs.inputnode.bold_file = "sub-01_task-rest_desc-preproc_bold.nii.gz"
    >>> [name for name in workflow.list_node_names() if not name.startswith("merge")]
    ['extract', 'fit_Visual', 'inputnode', 'outputnode']
    """
    known = [field.name for options in (SeriesOptions, ModelOptions) for field in fields(options)]
    if unknown := sorted(set(settings) - set(known)):
        raise InputError(f"Unknown settings: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    series, model = SeriesOptions.pick(settings), ModelOptions.pick(settings)
    check_model_options(model)
    if model.method == "em":
        series = replace(series, events_optional=True)
    atlas = atlas_of_options(series)
    subsets = choose_subsets(
        atlas, [networks] if isinstance(networks, str) else networks, model.prior
    )

    inputs, lists = (
        ["bold_file", "confounds_file", "mask_file", "t_r"],
        ["connectivity_files", "model_files"],
    )
    inputnode = Node(IdentityInterface(inputs, mandatory_inputs=False), name="inputnode")
    outputnode = Node(IdentityInterface(["timeseries_file", *lists]), name="outputnode")
    extract = _series_node("extract", Path(output_dir).absolute(), series)
    merges = {
        field: Node(Merge(len(subsets)), name=f"merge_{field}", run_without_submitting=True)
        for field in lists
    }

    workflow = Workflow(name)
    workflow.connect([(inputnode, extract, [(field, field) for field in inputs])])
    workflow.connect(extract, "timeseries_file", outputnode, "timeseries_file")
    for number, subset in enumerate(subsets, 1):
        fit = _fit_node(f"fit_{subset.name}", subset, TYPICAL_VOLUMES, model, omp_nthreads)
        workflow.connect(extract, "timeseries_file", fit, "timeseries_files")
        for field, merge in merges.items():
            workflow.connect(fit, field, merge, f"in{number}")
    for field, merge in merges.items():
        workflow.connect(merge, "out", outputnode, field)
    return workflow


def init_participant_wf(
    plan: DatasetPlan, out_dir: Path, threads: int, numbers: Iterable[int]
) -> Workflow:
    """For the subjects with these `numbers`: series → fit of each network → the subject's summary.

    Its sub-workflows are named by `subject_wf_name`, and their nodes by the plan's steps.
    """
    workflow = Workflow("rsdcm_wf")
    workflow.add_nodes(
        [
            _init_subject_wf(subject_wf_name(number), plan.subjects[number], plan, out_dir, threads)
            for number in numbers
        ]
    )
    return workflow


def subject_wf_name(number: int) -> str:
    """A name by number, as nipype forbids some labels' characters. It sorts in the plan's order."""
    return f"subject_{number:06}_wf"


def _init_subject_wf(
    name: str, subject: SubjectPlan, plan: DatasetPlan, out_dir: Path, threads: int
) -> Workflow:
    steps, links = [], []
    for number, group in enumerate(subject.groups):
        series = [
            _series_node(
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
            _fit_node(
                fit_step(number, subset.name),
                subset,
                volumes,
                plan.model,
                threads,
                mem_mb=plan.memory_mb,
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
        networks=list(plan.networks),
        truth=plan.truth,
        command=plan.command,
        lean=plan.model.lean,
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


def init_jobs_wf(name: str, jobs: Mapping[str, Job], threads: int) -> Workflow:
    """A node for each job, under its name, and no connections."""
    workflow = Workflow(name)
    workflow.add_nodes(
        [
            Node(
                RunJob(job=job, keep_going=True),
                name=key,
                n_procs=threads,
                mem_gb=job.memory_mb / MB_PER_GB,
            )
            for key, job in jobs.items()
        ]
    )
    return workflow
