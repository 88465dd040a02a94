"""One run's way to its networks, as a part for other people's workflows."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import ModelOptions, SeriesOptions
from rsdcm_bids.regions._atlas import atlas_of_options
from rsdcm_bids.steps._plan import check_model_options, choose_subsets
from rsdcm_bids.workflows._nodes import fit_node, series_node

TYPICAL_VOLUMES = 1200
"""A run's length is unknown while the workflow is built, so memory is declared for a long one."""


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

    Notes
    -----
    ``inputnode`` takes ``bold_file`` and, optionally, ``confounds_file``, ``mask_file`` and
    ``t_r``. ``outputnode`` gives ``timeseries_file``, and the lists ``connectivity_files`` and
    ``model_files``, ordered by network and then by the name of the noise model.
    """
    known = [field.name for options in (SeriesOptions, ModelOptions) for field in fields(options)]
    if unknown := sorted(set(settings) - set(known)):
        raise InputError(f"Unknown settings: {', '.join(unknown)}. Choose from {', '.join(known)}.")
    series, model = SeriesOptions.pick(settings), ModelOptions.pick(settings)
    check_model_options(model)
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
    extract = series_node("extract", Path(output_dir).absolute(), series)
    merges = {
        field: Node(Merge(len(subsets)), name=f"merge_{field}", run_without_submitting=True)
        for field in lists
    }

    workflow = Workflow(name)
    workflow.connect([(inputnode, extract, [(field, field) for field in inputs])])
    workflow.connect(extract, "timeseries_file", outputnode, "timeseries_file")
    for number, subset in enumerate(subsets, 1):
        fit = fit_node(f"fit_{subset.name}", subset, TYPICAL_VOLUMES, model, omp_nthreads)
        workflow.connect(extract, "timeseries_file", fit, "timeseries_files")
        for field, merge in merges.items():
            workflow.connect(fit, field, merge, f"in{number}")
    for field, merge in merges.items():
        workflow.connect(merge, "out", outputnode, field)
    return workflow
