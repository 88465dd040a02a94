"""Accuracy of the spectral estimator: python -m benchmarks.accuracy [--ablate]

Prints a Markdown table. With --ablate, each row takes one part of the default model away.
"""

import argparse
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.signal import butter, detrend, sosfiltfilt
from sklearn.metrics import roc_auc_score

from benchmarks._tools import data_folder
from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import rho_ec, rho_fc, rmse
from rsdcm_bids.analysis._metrics import edges
from rsdcm_bids.inference._spectral import _edges, _regions

Estimate = Callable[[np.ndarray, float], np.ndarray]

NETSIM = [f"netsim/sim{number}" for number in ("01", "02", "08", "10", "19", "22")]
FEEDBACK = [
    f"feedback/Network{name}" for name in ("1_amp", "4_amp", "5_cont", "7_amp", "9_amp_amp")
]
SETS = 10
"""Data sets taken from each file."""


def _fixed(belief: Any, **changes: float) -> Any:
    return belief._replace(level=_regions.FIXED, **changes)


NOTHING = {"spread": _regions.FIXED, "weight": _regions.SET}
# name: (SparseDCM's options, constants to replace)
ABLATIONS: dict[str, tuple[dict, dict]] = {
    "common signals": ({"common_signals": 0}, {}),
    "tempering": ({"temper": 1.0}, {}),
    "the diffuse background": ({}, {(_edges, "DIFFUSE"): 0.0}),
    "evidence from bursts": ({}, {(_edges, "MAX_LEAN"): 0.0}),
    "the edges' mean": ({}, {(_edges, "MEAN"): 0.0, (_edges, "MEAN_WEIGHT"): 1e9}),
    "correlation within pairs": (
        {},
        {(_edges, "CORRELATION_WEIGHT"): 1e9, (_edges, "DIFFUSE_CORRELATION"): 0.0},
    ),
    "the learned decay level": ({}, {(_regions, "DECAY"): _fixed(_regions.DECAY)}),
    "1/f measurement noise": (
        {},
        {(_regions, "PINK"): _fixed(_regions.PINK, centre=-30, **NOTHING)},
    ),
    "haemodynamic delays": ({}, {(_regions, "DELAY"): _fixed(_regions.DELAY, **NOTHING)}),
}


def load(name: str) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
    file = np.load(data_folder() / f"{name}.npz")
    bold = file["bold"][:SETS].astype(float)
    truth = np.broadcast_to(file["truth"][:SETS], (len(bold), *file["truth"].shape[1:]))
    return list(zip(bold, truth, strict=True)), float(file["tr"])


def recovery(estimate: Estimate, name: str, metric: Callable, band_pass: bool = False) -> float:
    sets, t_r = load(name)
    if band_pass:
        sos = butter(2, (0.01, 0.08), "bandpass", fs=1 / t_r, output="sos")
        sets = [(sosfiltfilt(sos, series, axis=0), truth) for series, truth in sets]
    return float(np.median([metric(estimate(series, t_r), truth) for series, truth in sets]))


def detection(estimate: Estimate, names: list[str]) -> np.ndarray:
    """Directed AUC, and the share of one-way edges that are stronger than their reverse."""
    scores = []
    for name in names:
        sets, t_r = load(name)
        for series, truth in sets:
            size, present = abs(estimate(series, t_r)).round(10), truth != 0
            right = (1 + np.sign(size - size.T)[present & ~present.T]) / 2
            scores.append([roc_auc_score(edges(present), edges(size)), right.mean()])
    return np.mean(scores, axis=0)


def retest(estimate: Estimate) -> list[float]:
    """Agreement of a person's two days, its margin over other people, and that of direction."""
    scans = np.load(data_folder() / "rest/hcp_ica25_retest.npz")["bold"][:, [0, 2]].astype(float)
    fits = np.array([[estimate(detrend(y, axis=0), 0.72) for y in person] for person in scans])
    table = np.array([[rho_ec(a, b) for b in fits[:, 1]] for a in fits[:, 0]])
    direction = [rho_ec(*person) for person in (fits - fits.swapaxes(2, 3)).round(10)]
    return [
        table.diagonal().mean(),
        table.diagonal().mean() - edges(table).mean(),
        np.mean(direction),
    ]


def visual_fit(options: dict) -> float:
    file = np.load(data_folder() / "rest/nyu_gordon333.npz")
    series = detrend(file["bold"][0][:, file["network"] == "Visual"].astype(float), axis=0)
    return rho_fc(SparseDCM(2.0, **options).fit(series).functional_connectivity_, series)


def partial_correlation(series: np.ndarray, _: float) -> np.ndarray:
    precision = np.linalg.inv(np.corrcoef(series.T))
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def row(name: str, options: dict | None) -> None:
    """`options` None stands for partial correlation."""

    def estimate(series: np.ndarray, t_r: float) -> np.ndarray:
        if options is None:
            return partial_correlation(series, t_r)
        return SparseDCM(t_r, **options).fit(series).connectivity_

    values = [
        recovery(estimate, "simulated/paper_white", rmse),
        recovery(estimate, "simulated/paper_white", rmse, band_pass=True),
        recovery(estimate, "simulated/rough20", rho_ec),
        *detection(estimate, NETSIM),
        *detection(estimate, FEEDBACK),
        *retest(estimate),
        np.nan if options is None else visual_fit(options),
    ]
    print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in values) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ablate", action="store_true")
    ablate = parser.parse_args().ablate
    print(
        "| | Paper RMSE | Band-passed RMSE | Rough ρ | NetSim AUC | direction | Feedback AUC"
        " | direction | Retest | margin | direction | Visual ρ_FC |\n" + "|---" * 12 + "|"
    )
    row("Default", {})
    row("Partial correlation", None)
    for name, (options, constants) in ABLATIONS.items() if ablate else ():
        with ExitStack() as stack:
            for (module, constant), value in constants.items():
                stack.enter_context(patch.object(module, constant, value))
            row(f"without {name}", options)


if __name__ == "__main__":
    main()
