"""The options of `rsdcm-bids`. An option that was not given is None."""

import argparse
from collections.abc import Callable

from rsdcm_bids import __version__
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids.cli._arguments import (
    Parser,
    add,
    add_design_options,
    add_model_options,
    add_resource_options,
    add_scheduler_options,
    add_verbose,
    number,
    path,
)

# Launchers pass fMRIPrep's options to any BIDS App. The first ask for what is done here anyway.
_ALWAYS_SO = ("--skip-bids-validation", "--skip-bids-validator", "--notrack", "--low-mem")
FMRIPREP_ONLY = {
    "fs_license_file": True,
    "bids_database_dir": True,
    "stop_on_first_crash": False,
    "resource_monitor": False,
    "write_graph": False,
}
"""These get a warning. True for those that take a value."""


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="rsdcm-bids",
        usage="%(prog)s BIDS_DIR OUT_DIR {participant,group} [options]",
        description="Directed brain networks from resting-state fMRI, by sparse dynamic causal "
        "modelling.",
        epilog="Exit status: 0 if every run was fitted or skipped by a stated rule, and at least "
        "one was fitted; 1 if a run failed or none was fitted; 2 for a wrong call or no usable "
        "input.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "bids_dir",
        type=path,
        metavar="BIDS_DIR",
        help="fMRIPrep or XCP-D output, or a raw dataset with one of them under derivatives/",
    )
    parser.add_argument("output_dir", type=path, metavar="OUT_DIR", help="where the results go")
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="fit each person, or test edges across the people in OUT_DIR",
    )
    _add_selection(parser.add_argument_group("Selection"))
    _add_regions(parser.add_argument_group("Regions"))
    _add_denoising(
        parser.add_argument_group(
            "Denoising (to XCP-D input, only --fd-thresh and --min-time apply)"
        )
    )
    add_model_options(
        parser, matrix="the whole atlas", runs="a session's scans that differ only in run and dir"
    )
    _add_group(parser.add_argument_group("Group"))
    _add_running(parser.add_argument_group("Running"))
    return parser


def _label(entity: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        label = text.removeprefix(f"{entity}-").rstrip("/")
        if not label.replace("+", "").isalnum():
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a label of letters and digits; put spaces between several"
            )
        return label

    return parse


def _add_selection(group: argparse._ArgumentGroup) -> None:
    def labels(entity: str) -> dict:
        return {"nargs": "+", "action": "extend", "type": _label(entity), "metavar": "LABEL"}

    add(group, "--participant-label", **labels("sub"), help="with or without sub- (default: all)")
    add(
        group,
        "--session-label",
        "--session-id",
        **labels("ses"),
        help="with or without ses- (default: all)",
    )
    add(
        group,
        "--task-id",
        also=("-t",),
        **labels("task"),
        help="tasks to fit (default: resting tasks)",
    )
    add(
        group,
        "--space",
        help="such as fsLR, T1w or MNI152NLin6Asym:res-2 (default: the best that a run has)",
    )
    add(
        group,
        "--bids-filter-file",
        type=path,
        metavar="JSON",
        help='entities that runs must have, as for fMRIPrep: {"bold": {"run": [1, 2]}}',
    )


def _add_regions(group: argparse._ArgumentGroup) -> None:
    add(
        group,
        "--atlas",
        help="Gordon; a NIfTI or dlabel file; a table of spheres, with columns name, x, y, z and "
        "optionally radius (8 mm) and network; for XCP-D input, any atlas name found there "
        f"(default: {SeriesOptions.atlas})",
    )
    add(
        group,
        "--atlas-labels",
        type=path,
        metavar="TABLE",
        help="the index, name and, optionally, network of each parcel of your own atlas",
    )
    add(
        group,
        "--add-atlas",
        metavar="FILE",
        help="more regions after the atlas's own, such as the subcortex: an image or spheres",
    )
    add(
        group,
        "--add-atlas-labels",
        type=path,
        metavar="TABLE",
        help="as --atlas-labels, for the image of --add-atlas",
    )
    add(
        group,
        "--networks",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="each gets a model: a network of the atlas, several joined as in Default+Salience, "
        "a file that lists regions, Reduced53 or Whole "
        "(default: Visual Default Reduced53 for Gordon, else Whole)",
    )
    add(
        group,
        "--min-coverage",
        type=number(float, 0, 1),
        metavar="SHARE",
        help=f"a parcel with less data is n/a (default: {SeriesOptions.min_coverage})",
    )


def _add_denoising(group: argparse._ArgumentGroup) -> None:
    add(
        group,
        "--denoise-strategy",
        choices=("simple", "simple+gsr", "acompcor", "none"),
        help=f"confounds to regress out (default: {SeriesOptions.denoise_strategy})",
    )
    add(
        group,
        "--fd-thresh",
        type=number(float, 0),
        metavar="MM",
        help="censor volumes that move more, unless XCP-D has censored the run; "
        f"0 is off (default: {SeriesOptions.fd_thresh})",
    )
    add(
        group,
        "--dummy-scans",
        type=number(int, 0, auto=True),
        metavar="N",
        help="first volumes to drop; auto takes those that fMRIPrep flagged "
        f"(default: {SeriesOptions.dummy_scans})",
    )
    add(
        group,
        "--min-time",
        type=number(float, 0),
        metavar="SECONDS",
        help=f"skip a run with less left after censoring (default: {SeriesOptions.min_time:g})",
    )


def _add_group(group: argparse._ArgumentGroup) -> None:
    add_design_options(
        group,
        "columns of participants.tsv or of sub-*_sessions.tsv; session, task, acquisition and "
        "run; and mean_fd, the mean framewise displacement",
    )
    add(
        group,
        "--covariates",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="the same as a --formula that adds these variables up",
    )
    add(
        group,
        "--participants-file",
        type=path,
        metavar="TABLE",
        help="use this table instead of the dataset's participants.tsv",
    )


def _add_running(group: argparse._ArgumentGroup) -> None:
    add_resource_options(group)
    add_scheduler_options(group)
    add(group, "--reports-only", action="store_true", help="write the pages again from OUT_DIR")
    add(
        group,
        "--dry-run",
        action="store_true",
        help="list what would be fitted or replaced, and why the rest would not; at the "
        "group level, print the design; write nothing",
    )
    for name in _ALWAYS_SO:
        add(group, name, action="store_true", help=argparse.SUPPRESS)
    for name, takes_value in FMRIPREP_ONLY.items():
        action = "store" if takes_value else "store_true"
        add(group, f"--{name.replace('_', '-')}", action=action, help=argparse.SUPPRESS)
    add_verbose(group)
    group.add_argument("--version", action="version", version=f"rsdcm-bids {__version__}")
