"""Priors on the parameters that each region has, and how their spread is learned."""

from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._records import Settings
from rsdcm_bids.inference._spectral import _model
from rsdcm_bids.inference._spectral._prior import Groups
from rsdcm_bids.model._hrf import N_COMPONENTS


class _Belief(NamedTuple):
    """One group's prior; see `Groups`."""

    centre: float
    level: float
    spread: float
    weight: float = 4.0
    """Regions' worth of belief in `spread`, which is otherwise learned."""
    firm: bool = False
    """Divide `level` by the number of regions. The likelihood barely fixes such a level, while
    the bias from fitting many edges grows with the regions."""


FIXED = 1e-8
TIED = 1e-4
SET = 1e9
MAX_WIDENING = 8.0
"""How far a learned spread may exceed its start. Beyond, it only soaks up the model's errors."""

DECAY = _Belief(-0.6, 0.3, 0.01, firm=True)
GLOBAL_LOADING = _Belief(0.0, 0.2, 0.005, SET)
"""Nearly the same in all regions. With free loadings it would take over a network's activity."""
LOADING = _Belief(0.0, 0.1, 3.0, SET)
"""All but flat. A learned spread would shrink the signal's power and not change its pattern."""
GAIN = _Belief(0.0, 4.0, 0.04)
DELAY = _Belief(0.0, FIXED, 0.02)
"""Seconds beyond the Balloon model's own variety. A delay that all share cannot be seen."""
COLOUR = {
    "white": _Belief(0.0, FIXED, TIED, SET),
    "ar": _Belief(0.5, 2.0, TIED, SET),
    "var": _Belief(0.0, 2.0, 0.3),
    "powerlaw": _Belief(0.5, 1.0, TIED, SET),
}
RATE_SPREAD = 0.1
"""Hz². The most that `var`'s rates may vary. They set each region's units, and a rate far above
the band cannot be measured, so fast rates must stay close together."""
LEVEL = _Belief(np.log(0.1), 4.0, 0.3)
PINK = _Belief(-1.5, 2.0, 0.2)
SHAPE = _Belief(0.0, 0.3, 1.0, firm=True)


def _beliefs(signals: int, settings: Settings) -> list[_Belief]:
    """In the order of θ: self-connection, each common signal's loading, the local parameters."""
    noise = [LEVEL, PINK]
    if settings.snr is not None:
        noise = [
            _Belief(-np.log(settings.snr), FIXED, FIXED, SET),
            _Belief(-30.0, FIXED, FIXED, SET),
        ]
    loadings = [GLOBAL_LOADING, *[LOADING] * signals][:signals]
    return [DECAY, *loadings, GAIN, DELAY, COLOUR[settings.noise], *noise, *[SHAPE] * N_COMPONENTS]


def initial_groups(n: int, signals: int, settings: Settings) -> Groups:
    centre, level, spread, _, firm = np.array(_beliefs(signals, settings)).T
    column = np.c_[np.arange(n), np.tile(n + np.arange(len(centre) - 1), (n, 1))]
    return Groups(column, centre, level / n**firm, spread)


def learn_spreads(
    groups: Groups, theta: np.ndarray, scatter: np.ndarray, settings: Settings
) -> np.ndarray:
    """MacKay's update. `scatter` is each group's posterior variance about its mean, summed."""
    _, _, start, weight, _ = np.array(_beliefs(_model.split(theta)[1].shape[1], settings)).T
    values = groups.take(theta)
    squares = ((values - values.mean(0)) ** 2).sum(0)
    determined = np.maximum(len(theta) - 1 - scatter / groups.spread, 0)
    spread = (squares + weight * start) / (determined + weight)
    spread = np.minimum(spread, MAX_WIDENING * start)
    if settings.noise == "var":
        colour = _model.COLOUR - _model.N_LOCAL
        spread[colour] = min(spread[colour], RATE_SPREAD / np.exp(values[:, colour]).mean() ** 2)
    return spread
