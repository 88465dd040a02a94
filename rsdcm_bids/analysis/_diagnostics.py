"""Checks of whether a scan can carry the network that was fitted to it."""

from typing import Any

import numpy as np
from sklearn.base import clone

from rsdcm_bids._errors import InputError
from rsdcm_bids.analysis._metrics import rho_ec
from rsdcm_bids.inference._checks import check_runs
from rsdcm_bids.inference._estimator import SparseDCM
from rsdcm_bids.inference._records import Run

MIN_GAIN = 0.002
"""Log likelihood per volume and region that unconnected regions reach by chance."""
LOW_AGREEMENT = 0.3
"""Halves that agree less imply, by Spearman and Brown, a whole-scan reliability under one half."""
LOW_DIRECTION_AGREEMENT = 0.3
MANY_CENSORED = 0.4
"""The largest share of censored volumes at which the estimator has been checked."""
SPIKE = 8.0
"""A volume's mean departure, in each region's median absolute deviations. About 1.2 is usual."""
NARROW_BAND = 0.15
"""Hz. Direction shows as lags, which lower frequencies measure poorly."""


def split_in_halves(runs: list[Run]) -> list[list[np.ndarray]]:
    """The first and the second half of the kept volumes, as runs with censored rows missing."""
    series = [np.where(run.keep[:, None], run.series, np.nan) for run in runs]
    if len(runs) % 2 == 0:
        return [series[: len(runs) // 2], series[len(runs) // 2 :]]
    cuts = [np.flatnonzero(run.keep)[run.keep.sum() // 2] for run in runs]
    return [
        [run[:cut] for run, cut in zip(series, cuts, strict=True)],
        [run[cut:] for run, cut in zip(series, cuts, strict=True)],
    ]


def _count_spikes(run: Run) -> int:
    kept = run.series[run.keep]
    departure = abs(kept - np.median(kept, axis=0))
    typical = np.maximum(np.median(departure, axis=0), departure.mean(0) / 100)
    return int(((departure / typical).mean(1) > SPIKE).sum())


def _split_half(model: SparseDCM, runs: list[Run]) -> tuple[float, float, float]:
    """Held-out gain over no connections, and agreement of A and of its antisymmetric part."""
    template = clone(model).set_params(**model._aligned())
    if model.method == "spectral":
        template.set_params(
            band=model.band_, temper=model.temper_, common_signals=model.common_signals_
        )
    halves = split_in_halves(runs)
    fits = [clone(template).fit(half) for half in halves]
    unconnected = template.set_params(structure=np.zeros_like(model.connectivity_)).fit(halves[0])
    first, second = (fit.connectivity_ for fit in fits)
    return (
        fits[0].score(halves[1]) - unconnected.score(halves[1]),
        rho_ec(first, second),
        rho_ec(first - first.T, second - second.T),
    )


def diagnose(model: SparseDCM, series: Any, sample_mask: Any = None) -> dict[str, Any]:
    """Refit each half of the data, and say in plain words how far the model can be trusted.

    Takes a fitted model and the data that it was fitted to. Returns `HeldOutGain` (log likelihood
    per volume of the second half, over a model with the same common signals and no connections),
    `SplitHalfAgreement`, `SplitHalfDirectionAgreement` (each None if it cannot be computed) and
    `Warnings`.
    """
    runs, _ = check_runs(series, sample_mask)
    warnings = []
    if not model.converged_:
        warnings.append(f"The fit did not converge in {model.n_iter_} iterations.")
    try:
        gain, agreement, direction = _split_half(model, runs)
    except (InputError, np.linalg.LinAlgError):
        gain = agreement = direction = np.nan
        warnings.append("The halves of the scan cannot be fitted, so its reliability is unknown.")
    if gain < MIN_GAIN * model.n_features_in_:
        warnings.append(
            "The network predicts the second half of the scan no better than a model with no"
            " connections. These data cannot carry it."
        )
    if agreement < LOW_AGREEMENT:
        warnings.append(
            f"The two halves of the scan give different networks (r = {agreement:.2f}). Use this"
            " fit in group statistics, not on its own."
        )
    if direction < LOW_DIRECTION_AGREEMENT:
        warnings.append(
            f"The two halves of the scan disagree on directions (r = {direction:.2f}). Do not read"
            " which way an edge points from this scan alone."
        )
    censored = 1 - np.concatenate([run.keep for run in runs]).mean()
    if censored > MANY_CENSORED:
        warnings.append(f"{censored:.0%} of the volumes are censored: the fit leans on priors.")
    if spikes := sum(map(_count_spikes, runs)):
        warnings.append(f"{spikes} kept volumes are extreme outliers. Censor them and fit again.")
    if model.band_[1] < NARROW_BAND:
        warnings.append(
            f"Only frequencies up to {model.band_[1]:.2f} Hz were fitted, which weakens the"
            " evidence for direction. Data without a low-pass filter are better."
        )
    if model.positions is not None and model.blur_ is None:
        warnings.append(
            "The data hold too few fast frequencies to measure the blur between neighbours, so it"
            " stays in the network. Edges between regions that touch may be blur alone."
        )
    values = {
        "HeldOutGain": gain,
        "SplitHalfAgreement": agreement,
        "SplitHalfDirectionAgreement": direction,
    }
    return {k: float(v) if np.isfinite(v) else None for k, v in values.items()} | {
        "Warnings": warnings
    }
