"""The two answers, from a fit's record: is its scan sound, and what does the fit show alone?"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from rsdcm_bids._options import SeriesOptions
from rsdcm_bids.analysis._reading import Evidence, Reading, fit_concerns, protocol_limits
from rsdcm_bids.derivatives._fit_record import UNMEASURABLE, FitRecord

SOUND, DOUBTFUL = "sound", "doubtful"

MAX_MEAN_DISPLACEMENT = 0.3
"""mm. Resting-state studies commonly exclude scans from somewhere between 0.2 and 0.55."""
MAX_UNCOVERED = 0.1
"""Share of regions. The influence of missing regions is put down to those that remain."""

_FIGURE = re.compile(r"(?<![\w.-])(-?\d+\.\d+|\d+(?=%))(?![\w.]\w)")
_OUTLIERS = re.compile(r"(\d+) kept volumes are extreme")


def reading(record: FitRecord) -> Reading:
    found = record.diagnostics
    return Evidence(
        n_regions=len(record.regions.names) - len(record.uncovered),
        converged=record.converged,
        gain=found.held_out_gain,
        # Version 0.1.0 compared only the whole matrices.
        pair_agreement=found.agreement if found.readable is None else found.pair_agreement,
        direction_agreement=found.direction_agreement,
        n_directions=found.n_directions,
    ).reading()


def concerns(record: FitRecord) -> Iterator[str]:
    """Why the scan may not be sound: its motion, length, coverage, censoring or convergence."""
    if (displacement := record.mean_fd or 0) > MAX_MEAN_DISPLACEMENT:
        yield f"The head moved much: mean framewise displacement is {displacement:.2f} mm."
    if (seconds := record.n_volumes_used * record.t_r) < SeriesOptions.min_time:
        # Rounded down, lest it read as the very length that it falls short of.
        yield f"The scan is short: {seconds // 6 / 10:.1f} minutes were fitted."
    uncovered, n_regions = len(record.uncovered), len(record.regions.names)
    if uncovered > MAX_UNCOVERED * n_regions:
        yield f"{uncovered / n_regions:.0%} of the regions have no data."
    n_outliers = record.diagnostics.n_outliers
    if n_outliers is None:  # Version 0.1.0 gave their number only in words.
        n_outliers = sum(map(int, _OUTLIERS.findall(" ".join(record.diagnostics.warnings))))
    censored = 1 - record.n_volumes_used / record.n_volumes
    yield from fit_concerns(record.converged, record.n_iterations, censored, n_outliers)


def limits(record: FitRecord) -> Iterator[str]:
    """What comes of the protocol or the settings, and so is no fault of this scan."""
    yield from record.diagnostics.structure_warnings
    yield from protocol_limits(record.band[1], record.blur_status == UNMEASURABLE)


def said_once(remarks: Iterable[tuple[str, str]]) -> list[tuple[str, list[str]]]:
    """From (text, whose) to each kind of text, with the range of its figures, and its owners."""
    kinds = defaultdict(list)
    for text, whose in remarks:
        parts = _FIGURE.split(text)
        kinds[tuple(parts[::2])].append((whose, parts[1::2]))
    merged = []
    for words, cases in kinds.items():
        owners, figures = zip(*cases, strict=True)
        ranges = [
            " to ".join(dict.fromkeys([min(column, key=float), max(column, key=float)]))
            for column in zip(*figures, strict=True)
        ]
        text = "".join(chain(*zip(words, [*ranges, ""], strict=True)))
        merged.append((text, list(dict.fromkeys(owners))))
    return merged


def run_concerns(records: Sequence[FitRecord]) -> list[str]:
    """Those of all the fits of a run. One that only some networks have names them."""
    networks = {record.network or "" for record in records}
    remarks = ((text, record.network or "") for record in records for text in concerns(record))
    return [
        text if len(owners) == len(networks) else f"{text} ({', '.join(owners)})"
        for text, owners in said_once(remarks)
    ]
