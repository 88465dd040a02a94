"""Simulate a small fMRIPrep dataset with a known network, run the app, and show the recovery."""

import argparse
import shlex
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import under_way
from rsdcm_bids.cli._app import run_group, run_participants
from rsdcm_bids.cli._arguments import add_resource_options, number, path
from rsdcm_bids.cli._parser import build_parser
from rsdcm_bids.cli._running import SUCCESS, logger, scratch_folder

SUBJECTS = 8
"""Enough for a permutation test of the group mean to reach p < 0.05 with room to spare."""
TUTORIAL_SUBJECTS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=path, metavar="DIR", help="for the dataset and the results")
    parser.add_argument(
        "--subjects",
        type=number(int, 1, 99),
        metavar="N",
        help=f"people to simulate (default: {SUBJECTS}, or {TUTORIAL_SUBJECTS} for the tutorial)",
    )
    parser.add_argument(
        "--tutorial",
        action="store_true",
        help="only write the data of the tutorial, in which two groups differ in one edge",
    )
    add_resource_options(parser)


def run(args: argparse.Namespace) -> int:
    with scratch_folder() as scratch:
        from rsdcm_bids.steps._demo import write_demo

        dataset = args.folder / "fmriprep"
        logger.info("Simulating %s", dataset)
        count = args.subjects or (TUTORIAL_SUBJECTS if args.tutorial else SUBJECTS)
        truth, labels = write_demo(dataset, args.folder / "truth_relmat.tsv", count, args.tutorial)
        if args.tutorial:
            return SUCCESS
        with under_way():
            return _analyse(args, scratch, dataset, truth, labels)


def _analyse(
    args: argparse.Namespace, scratch: Path, dataset: Path, truth: Any, labels: list[str]
) -> int:
    from rsdcm_bids.analysis.group._estimability import MIN_PEOPLE
    from rsdcm_bids.steps._demo import NETWORK, describe_recovery

    out_dir = args.folder / "rsdcm"

    def announce(level: str, *options: str) -> argparse.Namespace:
        call = [str(dataset), str(out_dir), level, *options]
        logger.info("Running: rsdcm-bids %s", shlex.join(call))
        app = build_parser().parse_args([*call, "--participant-label", *labels])
        app.nprocs, app.mem_mb = args.nprocs, args.mem_mb
        return app

    status = run_participants(announce("participant", "--networks", NETWORK), scratch, truth)
    if status != SUCCESS:
        return status
    reports = [out_dir / f"sub-{labels[0]}.html"]
    if len(labels) >= MIN_PEOPLE:
        run_group(announce("group"), scratch)
        reports.append(out_dir / "group.html")
    print("", *describe_recovery(out_dir, labels, truth), "", sep="\n")
    print(*(f"Report: {report}" for report in reports), sep="\n")
    return SUCCESS
