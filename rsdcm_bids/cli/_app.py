"""The `rsdcm-bids` command. Heavy libraries load only after the call has been parsed."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError
from rsdcm_bids._importing import importing
from rsdcm_bids._options import GroupOptions, ModelOptions, Resources, Selection, SeriesOptions
from rsdcm_bids.cli._parser import FMRIPREP_ONLY, build_parser
from rsdcm_bids.cli._running import (
    FAILURE,
    SUCCESS,
    available_cores,
    available_memory_mb,
    conclude,
    logger,
    run_command,
    scratch_folder,
)

UNKNOWN_MEMORY_MB = 2.0**30
"""Stands for no limit, where the steps run on other machines than this."""

_NOT_FOR_XCPD = ("denoise_strategy", "dummy_scans")
_NOT_FOR_PARTICIPANTS = (
    "formula",
    "covariates",
    "no_study_model",
    "participants_file",
    "n_permutations",
    "no_quality_adjustment",
)
_NOT_FOR_GROUP = (
    *(*_NOT_FOR_XCPD, "fd_thresh", "min_coverage", "space", "bids_filter_file", "band", "snr"),
    *("common_signals", "temper", "structure", "combine_runs", "bootstrap"),
)


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    return run_command("rsdcm-bids", partial(_run, args), args.verbose)


def _run(args: argparse.Namespace) -> int:
    if args.dry_run and args.reports_only:
        raise InputError("--dry-run writes nothing, so it cannot go with --reports-only.")
    _warn_unused(args, list(FMRIPREP_ONLY), "in this program")
    work_dir = None if args.dry_run else args.work_dir
    with scratch_folder(work_dir, keep=bool(work_dir and args.verbose)) as scratch:
        return (run_group if args.analysis_level == "group" else run_participants)(args, scratch)


def run_participants(args: argparse.Namespace, scratch: Path, truth: Any = None) -> int:
    with importing():
        from rsdcm_bids.datasets._dataset import check_output_folder, locate_dataset
        from rsdcm_bids.datasets._finding import read_filters
        from rsdcm_bids.steps._closing import say_answers
        from rsdcm_bids.steps._dry_run import describe_plan
        from rsdcm_bids.steps._plan import make_plan, require_runs

    out_dir = args.output_dir
    if args.reports_only:
        from rsdcm_bids.steps._summary import rewrite_reports

        rewrite_reports(out_dir, args.participant_label or ())
        return SUCCESS
    _warn_unused(args, _NOT_FOR_PARTICIPANTS, "at the participant level")
    dataset = locate_dataset(args.bids_dir)
    check_output_folder(out_dir, args.bids_dir, dataset.root)
    if dataset.is_xcpd:
        _warn_unused(args, _NOT_FOR_XCPD, "on regional series, which are denoised already")
        if args.fd_thresh is not None:
            logger.info("--fd-thresh applies to uncensored runs, and has no effect on the others.")
    given = vars(args) | {"filters": args.bids_filter_file and read_filters(args.bids_filter_file)}
    resources = read_resources(args)
    plan = make_plan(
        dataset,
        *(Selection.pick(given), SeriesOptions.pick(given), ModelOptions.pick(given)),
        *(args.networks, resources.mem_mb),
    )
    if args.dry_run:
        print(*describe_plan(plan, out_dir), sep="\n")
        require_runs(plan)
        return SUCCESS

    with importing():  # --dry-run does without nipype.
        from rsdcm_bids.workflows._execution import run_participant_level

    plan = replace(plan, command=args.command_line)
    rows, reported = run_participant_level(plan, out_dir, resources, scratch, truth)
    status = conclude(rows)
    say_answers(out_dir, rows, by_subject=True)
    if reported:
        only = plan.subjects[0].subject if len(plan.subjects) == 1 else "*"
        logger.info("Report: %s", out_dir / f"sub-{only}.html")
    else:
        logger.error("A status table or a report could not be written; the reason is above.")
    return status if reported else FAILURE


def run_group(args: argparse.Namespace, scratch: Path) -> int:
    with importing():
        from rsdcm_bids.regions._atlas import atlas_of_options
        from rsdcm_bids.steps._group import run_group_level
        from rsdcm_bids.workflows._jobs import NodeRunner

    _warn_unused(args, _NOT_FOR_GROUP, "at the group level, which takes the fits as they are")
    atlas = args.atlas
    if args.add_atlas or (atlas and Path(atlas).suffix):
        atlas = atlas_of_options(SeriesOptions.pick(vars(args))).name
    report = run_group_level(
        args.bids_dir,
        args.output_dir,
        participants_file=args.participants_file,
        participant_labels=args.participant_label,
        session_labels=args.session_label,
        task_ids=args.task_id,
        networks=args.networks,
        noise=args.noise,
        method=args.method,
        atlas=atlas,
        min_time=args.min_time,
        reports_only=args.reports_only,
        runner=NodeRunner(read_resources(args), scratch),
        log=logger.info,
        **group_options(args).given(),
    )
    if report:
        logger.info("Report: %s", report)
    return SUCCESS


def group_options(args: argparse.Namespace) -> GroupOptions:
    switches = {"study_model": not args.no_study_model}
    switches["adjust_quality"] = not args.no_quality_adjustment
    return GroupOptions.pick(vars(args) | switches)


def _warn_unused(args: argparse.Namespace, names: Sequence[str], where: str) -> None:
    """One set of options may be passed to both levels, so these are not errors."""
    given = [
        name
        for name in names
        if getattr(args, name) is not None and getattr(args, name) is not False
    ]
    if given:
        options = ", ".join(f"--{name.replace('_', '-')}" for name in given)
        logger.warning("Warning: no effect %s: %s.", where, options)


def read_resources(args: argparse.Namespace) -> Resources:
    plugin = args.use_plugin and _read_plugin(args.use_plugin)
    local = not plugin or plugin["plugin"] in ("MultiProc", "LegacyMultiProc", "Linear")
    nprocs, threads = args.nprocs or available_cores(), args.omp_nthreads
    if local and threads and threads > nprocs:
        logger.warning("Warning: --omp-nthreads is lowered to --nprocs, %d.", nprocs)
        threads = nprocs
    mem_mb = args.mem_mb or (available_memory_mb() if local else UNKNOWN_MEMORY_MB)
    return Resources(nprocs, mem_mb, threads, args.work_dir, plugin)


def _read_plugin(path: Path) -> dict[str, Any]:
    import yaml

    try:
        choice = yaml.safe_load(path.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read --use-plugin {path}: {error}") from None
    if isinstance(choice, dict) and set(choice) <= {"plugin", "plugin_args"}:
        name, arguments = choice.get("plugin"), choice.get("plugin_args") or {}
        if isinstance(name, str) and isinstance(arguments, dict):
            return {"plugin": name, "plugin_args": arguments}
    raise InputError(f"{path} must hold `plugin: NAME` and, optionally, a mapping `plugin_args`.")


if __name__ == "__main__":
    sys.exit(main())
