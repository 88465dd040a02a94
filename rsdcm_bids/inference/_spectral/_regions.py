"""Priors on the parameters that each region has, and how their spread is learned."""

from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._records import Settings
from rsdcm_bids.inference._spectral._model import N_LOCAL
from rsdcm_bids.inference._spectral._prior import Groups
from rsdcm_bids.model._hrf import N_COMPONENTS

# Each prior is (centre, variance of the level, variance between regions).
DECAY = (-0.6, 0.1, 0.01)
GAIN = (0.0, 4.0, 0.04)
DELAY = (0.0, 1e-8, 0.02)
COLOUR = {
    "white": (0.0, 1e-8, 1e-4),
    "ar": (0.5, 2.0, 1e-4),
    "var": (0.0, 2.0, 0.3),
    "powerlaw": (0.5, 1.0, 1e-4),
}
LEVEL = (np.log(0.1), 4.0, 0.3)
SLOPE = (0.0, 0.1, 0.02)
SHAPE = (0.0, 1.0, 1.0)
LOADING = (0.0, 0.1, 0.03)
FIXED = 1e-10
SPREAD_WEIGHT = 4.0
"""Regions' worth of belief in the spreads above."""
LOADING_WEIGHT = 1.0


def initial_groups(n: int, signals: int, settings: Settings) -> Groups:
    """The groups in order: self-connection, each common signal's loading, the local parameters."""
    noise = [LEVEL, SLOPE]
    if settings.snr is not None:
        noise = [(-np.log(settings.snr), FIXED, FIXED), (0.0, FIXED, FIXED)]
    table = [DECAY, *[LOADING] * signals, GAIN, DELAY, COLOUR[settings.noise], *noise]
    centre, level, spread = np.array(table + [SHAPE] * N_COMPONENTS).T
    column = np.c_[np.arange(n), np.tile(n + np.arange(signals + N_LOCAL), (n, 1))]
    return Groups(column, centre, level, spread)


def learn_spreads(
    groups: Groups, initial: Groups, theta: np.ndarray, scatter: np.ndarray
) -> Groups:
    """MacKay's update. `scatter` is each group's posterior variance about its mean, summed."""
    values = groups.take(theta)
    squares = ((values - values.mean(0)) ** 2).sum(0)
    determined = np.maximum(len(theta) - 1 - scatter / groups.spread, 0)
    weight = np.full(len(squares), SPREAD_WEIGHT)
    weight[1:-N_LOCAL] = LOADING_WEIGHT
    spread = (squares + weight * initial.spread) / (determined + weight)
    return replace(groups, spread=np.where(initial.spread > 1e-4, spread, initial.spread))
