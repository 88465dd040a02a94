"""The paper's experiments: three noise models fitted to one scan, simulated or real."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids.analysis._metrics import err, rho_ec, rho_fc, rmse
from rsdcm_bids.inference._estimator import SparseDCM
from rsdcm_bids.model import paper_network, simulate_bold

CONDITIONS = ("white", "var")
"""The drive of the simulated scans."""
NOISE_MODELS = ("white", "ar", "var")
PAIRS = tuple(f"{first}_{second}" for first, second in combinations(NOISE_MODELS, 2))
T_R, VOLUMES, SNR = 2.0, 300, 10.0

Result = dict[str, Any]
"""Measures by column name: `rmse_ar` is of one noise model, `rho_ec_ar_var` of two."""


def fit_noise_models(series: Any, t_r: float, method: str) -> dict[str, SparseDCM]:
    """Each with the method's default settings, as a user would run it."""
    return {noise: SparseDCM(t_r, noise=noise, method=method).fit(series) for noise in NOISE_MODELS}


def measure(models: dict[str, SparseDCM], series: Any) -> Result:
    """What can be measured without knowing the network."""
    result: Result = {"converged": all(model.converged_ for model in models.values())}
    for noise, model in models.items():
        result[f"rho_fc_{noise}"] = rho_fc(model.functional_connectivity_, series)
    for pair, (first, second) in zip(PAIRS, combinations(models.values(), 2), strict=True):
        result[f"rho_ec_{pair}"] = rho_ec(first.connectivity_, second.connectivity_)
    return result


def real_trial(series: pd.DataFrame, t_r: float, method: str) -> Result:
    return measure(fit_noise_models(series, t_r, method), series)


def simulate_pair(condition: str, run: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """An estimation set and a test set. They share drive rates but not haemodynamics."""
    rng, truth = np.random.default_rng([seed, CONDITIONS.index(condition), run]), paper_network()
    rates = rng.uniform(-1, 0, len(truth)) if condition == "var" else None
    estimation, test = (
        simulate_bold(
            truth, VOLUMES, T_R, noise=condition, snr=SNR, drive_rates=rates, random_state=rng
        )
        for _ in range(2)
    )
    return estimation, test


def simulated_trial(condition: str, run: int, seed: int, method: str) -> Result:
    """One Monte-Carlo run. Both methods get the same data."""
    (estimation, test), truth = simulate_pair(condition, run, seed), paper_network()
    models = fit_noise_models(estimation, T_R, method)
    result = measure(models, estimation)
    for noise, model in models.items():
        result[f"rmse_{noise}"] = rmse(model.connectivity_, truth)
        result[f"err_{noise}"] = err(model.support_, truth)
        result[f"rho_truth_{noise}"] = rho_ec(model.connectivity_, truth)
        result[f"rho_fc_test_{noise}"] = rho_fc(model.functional_connectivity_, test)
    return result


def describe(column: str) -> str:
    """A measure's column, in words."""
    for prefix, words in (
        ("rmse", "Root mean squared error of the edges in Hz"),
        ("err", "Number of edges wrongly present or absent"),
        ("rho_truth", "Correlation of the edges with the true ones"),
        ("rho_fc_test", "Correlation of model and empirical FC on the test set"),
        ("rho_fc", "Correlation of model and empirical FC on the fitted data"),
        ("rho_ec", "Correlation of the two estimates' edges"),
    ):
        if column.startswith(f"{prefix}_"):
            return f"{words}, under {' and '.join(column[len(prefix) + 1 :].split('_'))} noise."
    return {
        "method": "The estimator.",
        "condition": "The drive of the simulated scan.",
        "run": "The number of the Monte-Carlo run.",
        "table": "The file of time series.",
        "network": "The regions fitted.",
        "regions": "The number of regions with data.",
        "converged": "Whether all three fits met their stopping rule.",
    }[column]
