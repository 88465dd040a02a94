"""Repeat the paper's experiments, and draw its figures and table."""

import argparse

from rsdcm_bids._errors import InputError
from rsdcm_bids.cli._arguments import add, add_output_dir, number, path
from rsdcm_bids.cli._running import FAILURE, SUCCESS, available_cores, scratch_folder

PAPER_RUNS = 50


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_dir(parser, "where to write. Fits that are already there are not repeated")
    add(
        parser,
        "--runs",
        type=number(int, 0),
        default=PAPER_RUNS,
        metavar="N",
        help=f"simulated scans in each condition (default: {PAPER_RUNS}, as in the paper)",
    )
    add(
        parser,
        "--method",
        nargs="+",
        choices=("em", "spectral"),
        default=["em", "spectral"],
        help="the estimators to run (default: both)",
    )
    add(
        parser,
        "--gordon",
        nargs="+",
        type=path,
        default=[],
        metavar="TABLE",
        help="denoised series of the 333 Gordon parcels, for the paper's real-data table",
    )
    add(
        parser,
        "--tr",
        nargs="+",
        type=number(float, 0),
        default=[],
        metavar="SECONDS",
        help="the repetition time of all the --gordon tables, or of each",
    )
    add(
        parser,
        "--random-seed",
        type=number(int, 0),
        default=0,
        metavar="SEED",
        help="the same seed gives the same scans (default: 0)",
    )
    add(
        parser,
        "--nprocs",
        type=number(int, 1),
        metavar="N",
        help="fits to run at once (default: the cores available)",
    )


def run(args: argparse.Namespace) -> int:
    times = args.tr * len(args.gordon) if len(args.tr) == 1 else args.tr
    if len(times) != len(args.gordon) or (args.tr and not args.gordon):
        raise InputError("--gordon and --tr go together: give one --tr, or one for each table.")
    if not args.runs and not args.gordon:
        raise InputError("There is nothing to do with --runs 0 and no --gordon table.")
    with scratch_folder():
        from rsdcm_bids.steps._reproduce import reproduce

        summary, complete = reproduce(
            args.output_dir,
            n_runs=args.runs,
            methods=list(dict.fromkeys(args.method)),
            tables=list(zip(args.gordon, times, strict=True)),
            seed=args.random_seed,
            n_procs=args.nprocs or available_cores(),
        )
    print(summary)
    return SUCCESS if complete else FAILURE
