"""Fit a study of plain tables, and test it across people, with no BIDS."""

import argparse

from rsdcm_bids._importing import importing
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.cli._app import group_options, read_resources
from rsdcm_bids.cli._arguments import (
    add,
    add_design_options,
    add_model_options,
    add_output_dir,
    add_positions,
    add_resource_options,
    add_scheduler_options,
    path,
)
from rsdcm_bids.cli._running import FAILURE, SUCCESS, logger, scratch_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scans",
        type=path,
        metavar="SCANS.tsv",
        help="a row for each scan: file (a table as for rsdcm fit, relative to this one), "
        "participant_id, optionally tr, and any variables",
    )
    add_output_dir(parser, "where the results go")
    parser.add_argument(
        "--tr", type=float, metavar="SECONDS", help="the repetition time of scans that have no tr"
    )
    regions = parser.add_argument_group("Regions")
    add_positions(regions)
    add(
        regions,
        "--atlas-labels",
        type=path,
        metavar="TABLE",
        help="each region's network, in columns name and network",
    )
    add(
        regions,
        "--networks",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="each gets a model: a network, several joined with +, a file that lists regions, or "
        "Whole (the default)",
    )
    add_model_options(parser, matrix="all regions")
    add_design_options(parser.add_argument_group("Group"), "columns of SCANS.tsv")
    running = parser.add_argument_group("Running")
    add_resource_options(running)
    add_scheduler_options(running)
    add(running, "--dry-run", action="store_true", help="check the tables and print the design")


def run(args: argparse.Namespace) -> int:
    work_dir = None if args.dry_run else args.work_dir
    with scratch_folder(work_dir, keep=bool(work_dir and args.verbose)) as scratch:
        with importing():
            from rsdcm_bids.steps._table_study import TableStudy, run_table_study
            from rsdcm_bids.workflows._jobs import NodeRunner

        resources, model = read_resources(args), ModelOptions.pick(vars(args))
        call = TableStudy(
            *(args.scans, args.output_dir, args.tr, args.atlas_labels, args.networks),
            *(model, group_options(args), resources.mem_mb),
        )
        runner = NodeRunner(resources, scratch)
        report, failures = run_table_study(call, runner, logger.info)
    for reason in failures:
        logger.error("Not fitted: %s", reason)
    if report:
        logger.info("Report: %s", report)
    return FAILURE if failures else SUCCESS
