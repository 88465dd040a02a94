"""Simulate BOLD from a network, through the nonlinear Balloon model."""

import argparse

from rsdcm_bids.cli._arguments import add, add_output_dir, number, path
from rsdcm_bids.cli._running import SUCCESS, logger


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_dir(parser, "where to write")
    network = parser.add_argument_group(
        "Network", "by default, the seven regions of the paper"
    ).add_mutually_exclusive_group()
    add(
        network,
        "--network",
        type=path,
        metavar="TABLE",
        help="a stable matrix in Hz: rows are targets, columns sources, the diagonal decay rates",
    )
    add(network, "--regions", type=number(int, 2), metavar="N", help="a random sparse network")
    scan = parser.add_argument_group("Scans")
    for name, kind, default, metavar, text in (
        ("--volumes", number(int, 2), 300, "N", "volumes in each scan"),
        ("--tr", number(float, 0.05, 10), 2.0, "SECONDS", "repetition time"),
        ("--snr", number(float, 0), 10.0, "SNR", "variance of BOLD over that of its noise"),
        ("--runs", number(int, 1), 1, "N", "scans, each with haemodynamics of its own"),
        ("--random-seed", number(int, 0), 0, "SEED", "the same seed gives the same scans"),
    ):
        described = f"{text} (default: {default:g})"
        add(scan, name, type=kind, default=default, metavar=metavar, help=described)
    add(
        scan,
        "--noise",
        choices=("white", "ar", "var"),
        default="white",
        help="the fluctuations that drive the regions (default: white)",
    )


def run(args: argparse.Namespace) -> int:
    from rsdcm_bids.steps._simulate import write_simulation

    files = write_simulation(
        args.output_dir,
        network=args.network,
        n_regions=args.regions,
        n_runs=args.runs,
        n_volumes=args.volumes,
        t_r=args.tr,
        noise=args.noise,
        snr=args.snr,
        seed=args.random_seed,
    )
    logger.info("Wrote the true network and %d scan(s):", args.runs)
    print(*files, sep="\n")
    return SUCCESS
