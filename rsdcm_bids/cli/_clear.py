"""Delete the superseded results of an output folder."""

import argparse

from rsdcm_bids.cli._arguments import add, path
from rsdcm_bids.cli._running import SUCCESS, logger


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=path, metavar="OUT_DIR", help="holds superseded/")
    add(parser, "--dry-run", action="store_true", help="list the files; delete nothing")


def run(args: argparse.Namespace) -> int:
    from rsdcm_bids.steps._clear import clear_superseded

    files, size, n_spared = clear_superseded(args.folder, args.dry_run)
    for file in files if args.dry_run else ():
        print(file)
    verb = "Would delete" if args.dry_run else "Deleted"
    logger.info("%s %d superseded files, %.1f MB.", verb, len(files), size / 2**20)
    if n_spared:
        logger.info("%d stay: they hold the series of fits that are still in place.", n_spared)
    return SUCCESS
