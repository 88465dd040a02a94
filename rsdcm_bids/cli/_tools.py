"""The `rsdcm` command: all that is not the BIDS App."""

import argparse
import sys
from collections.abc import Sequence
from functools import partial

from rsdcm_bids import __version__
from rsdcm_bids.cli import _clear, _demo, _fit, _reproduce, _simulate, _study
from rsdcm_bids.cli._arguments import Parser, add_verbose
from rsdcm_bids.cli._running import run_command

_COMMANDS = {
    "demo": _demo,
    "fit": _fit,
    "study": _study,
    "simulate": _simulate,
    "reproduce": _reproduce,
    "clear": _clear,
}


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="rsdcm",
        description="Tools for sparse dynamic causal modelling. For BIDS data, see rsdcm-bids.",
    )
    parser.add_argument("--version", action="version", version=f"rsdcm-bids {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        add_verbose(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    command = partial(_COMMANDS[args.command].run, args)
    return run_command(f"rsdcm {args.command}", command, args.verbose)


if __name__ == "__main__":
    sys.exit(main())
