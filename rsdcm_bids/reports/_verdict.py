"""A plain verdict on each run, from its status and from the records of its fits."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from rsdcm_bids._outcomes import FITTED
from rsdcm_bids.derivatives._fit_record import FitRecord
from rsdcm_bids.derivatives._status import read_status
from rsdcm_bids.derivatives._stored_fits import StoredFit

USABLE, DOUBTFUL = "usable", "doubtful"
OUTDATED = "The series were replaced after the fit was made. Fit it again."

MAX_MEAN_DISPLACEMENT = 0.3
"""mm. Resting-state studies commonly exclude scans from somewhere between 0.2 and 0.55."""
MAX_UNCOVERED = 0.1
"""Share of regions. The influence of missing regions is put down to those that remain."""
MIN_RHO_FC = 0.7
"""Fits of real scans reach about 0.9. A high value proves little, but a low one is a bad fit."""
_DECIMAL = re.compile(r"-?\d+\.\d+")


@dataclass(frozen=True)
class Verdict:
    run: str
    atlas: str
    word: str
    """usable, doubtful, skipped or failed"""
    doubts: list[str]
    notes: str
    """The status table's reason."""
    fits: list[StoredFit]


def fit_title(fit: StoredFit) -> str:
    """What tells a fit from the others of its run."""
    return ", ".join(filter(None, [fit.record.network, fit.desc]))


def judge_runs(status: Path, fits: Sequence[StoredFit]) -> list[Verdict]:
    """One verdict for each row of the status table, and for fits that it does not list yet."""
    by_output = defaultdict(list)
    for fit in fits:
        by_output[fit.record.run, fit.record.atlas or ""].append(fit)
    rows = read_status(status).to_dict("records") if status.exists() else []
    listed = {(row["output"], row["atlas"]) for row in rows}
    rows += [
        {"run": run, "output": run, "atlas": atlas, "status": FITTED, "reason": ""}
        for run, atlas in by_output
        if (run, atlas) not in listed
    ]
    verdicts = []
    for row in rows:
        own = by_output.get((row["output"], row["atlas"]), [])
        word, doubts = row["status"], _doubts(own)
        if word == FITTED:
            doubts = doubts if own else ["Its fits are no longer on the disk."]
            word = DOUBTFUL if doubts else USABLE
        verdicts.append(Verdict(row["run"], row["atlas"], word, doubts, row["reason"], own))
    return verdicts


def _doubts(fits: Sequence[StoredFit]) -> list[str]:
    """Each kind of doubt once, with the range of its figures and the fits that it concerns."""
    kinds = defaultdict(list)
    for fit in fits:
        for doubt in (*[OUTDATED] * fit.is_outdated, *fit_doubts(fit.record)):
            kinds[tuple(_DECIMAL.split(doubt))].append((fit_title(fit), _DECIMAL.findall(doubt)))
    doubts = []
    for words, cases in kinds.items():
        titles, figures = zip(*cases, strict=True)
        ranges = [
            " to ".join(dict.fromkeys([min(column, key=float), max(column, key=float)]))
            for column in zip(*figures, strict=True)
        ]
        text = "".join(chain(*zip(words, [*ranges, ""], strict=True)))
        doubts.append(text if len(titles) == len(fits) else f"{text} ({'; '.join(titles)})")
    return doubts


def fit_doubts(record: FitRecord) -> Iterator[str]:
    """Doubts about the scan, then the fit's own, which cover convergence and censoring."""
    if (displacement := record.mean_fd or 0) > MAX_MEAN_DISPLACEMENT:
        yield f"The head moved much: mean framewise displacement is {displacement:.2f} mm."
    uncovered, n_regions = len(record.uncovered), len(record.regions.names)
    if uncovered > MAX_UNCOVERED * n_regions:
        yield f"{uncovered} of the {n_regions} regions have no data."
    if record.rho_fc is not None and record.rho_fc < MIN_RHO_FC:
        yield f"The model reproduces the correlations poorly (r = {record.rho_fc:.2f})."
    yield from record.diagnostics.warnings
