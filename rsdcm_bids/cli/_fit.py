"""Fit tables of time series, with no BIDS."""

import argparse

from rsdcm_bids._importing import importing
from rsdcm_bids._options import MAX_DEFAULT_THREADS, ModelOptions
from rsdcm_bids.cli._arguments import (
    add_model_options,
    add_output_dir,
    add_positions,
    add_resource_options,
    path,
)
from rsdcm_bids.cli._running import (
    WRONG_CALL,
    available_cores,
    available_memory_mb,
    conclude,
    logger,
    scratch_folder,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="+",
        type=path,
        metavar="TABLE",
        help="denoised series, one row a volume and one column a region: "
        "TSV, CSV, .1D, .npy or .mat. A row of n/a is a censored volume",
    )
    parser.add_argument(
        "--tr", type=float, required=True, metavar="SECONDS", help="the repetition time"
    )
    add_output_dir(parser, "where the results go")
    add_positions(parser)
    add_model_options(parser, matrix="all regions", runs="all the tables")
    add_resource_options(parser.add_argument_group("Running"))


def run(args: argparse.Namespace) -> int:
    with scratch_folder():
        with importing():
            from rsdcm_bids.steps._closing import say_answers
            from rsdcm_bids.steps._tables import fit_tables

        rows, any_usable = fit_tables(
            args.tables,
            args.tr,
            args.output_dir,
            ModelOptions.pick(vars(args)),
            args.nprocs or min(available_cores(), MAX_DEFAULT_THREADS),
            args.mem_mb or available_memory_mb(),
            args.command_line,
        )
    status = conclude(rows)
    if not any_usable:
        return WRONG_CALL
    say_answers(args.output_dir, rows, by_subject=False)
    logger.info("Report: %s", args.output_dir / "report.html")
    return status
