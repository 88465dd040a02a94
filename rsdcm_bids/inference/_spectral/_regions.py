"""Priors on the parameters that each region has, and how their spread is learned."""

from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._records import Settings
from rsdcm_bids.inference._spectral._prior import Groups
from rsdcm_bids.model._hrf import N_COMPONENTS


class Belief(NamedTuple):
    """One group's prior; see `Groups`."""

    centre: float
    level: float
    spread: float
    weight: float = 4.0
    """Regions' worth of belief in `spread`, which is otherwise learned."""
    firm: bool = False
    """Divide `level` by the number of regions. The likelihood barely fixes such a level, while
    the bias from fitting many edges grows with the regions."""
    log_rate: bool = False
    """The values are logs of rates, whose variance is held under `RATE_SPREAD`."""


FIXED = 1e-8
"""The variance of what must not move."""
TIED = 1e-4
"""The spread of what all regions share."""
SET = 1e9
"""The weight of a spread that is not learned."""
MAX_WIDENING = 8.0
"""How far a learned spread may exceed its start. Beyond, it only soaks up the model's errors."""

DECAY = Belief(-0.6, 0.3, 0.01, firm=True)
GLOBAL_LOADING = Belief(0.0, 0.2, 0.02, SET)
"""Nearly the same in all regions. With free loadings it would take over a network's activity."""
LOADING = Belief(0.0, 0.1, 3.0, SET)
"""All but flat. A learned spread would shrink the signal's power and not change its pattern."""
GAIN = Belief(0.0, 4.0, 0.04)
DELAY = Belief(0.0, FIXED, 0.5)
"""Seconds beyond the Balloon model's own variety. A delay that all share cannot be seen."""
COLOUR = {
    "white": Belief(0.0, FIXED, TIED, SET),
    "ar": Belief(0.5, 2.0, TIED, SET),
    "var": Belief(0.0, 2.0, 0.3, log_rate=True),
    "powerlaw": Belief(0.5, 1.0, TIED, SET),
}
RATE_SPREAD = 0.1
"""Hz². The most that `var`'s rates may vary. They set each region's units, and a rate far above
the band cannot be measured, so fast rates must stay close together."""
NOISE = Belief(np.log(0.1), 4.0, 0.3)
UNSEEN_NOISE = NOISE._replace(level=1.0, firm=True)
"""Without fast frequencies little shows the noise, and many edges would explain it away."""
SHAPE = Belief(0.0, 0.3, 1.0, firm=True)


def beliefs(signals: int, settings: Settings, temper: float, has_fast: bool) -> list[Belief]:
    """In the order of θ: self-connection, each common signal's loading, the local parameters."""
    noise = NOISE if has_fast else UNSEEN_NOISE
    if settings.snr is not None:
        noise = Belief(-np.log(settings.snr), FIXED, FIXED, SET)
    loadings = [GLOBAL_LOADING, *[LOADING] * signals][:signals]
    # Tempering is meant for the edges. It must not hold the delays back, or they go into A.
    delay = DELAY._replace(spread=DELAY.spread / temper)
    return [DECAY, *loadings, GAIN, delay, COLOUR[settings.noise], noise, *[SHAPE] * N_COMPONENTS]


def across(held: list[Belief], field: str) -> np.ndarray:
    """One field of the beliefs, [group]."""
    return np.array([getattr(belief, field) for belief in held], float)


def initial_groups(n: int, held: list[Belief]) -> Groups:
    column = np.c_[np.arange(n), np.tile(n + np.arange(len(held) - 1), (n, 1))]
    level = across(held, "level") / n ** across(held, "firm")
    return Groups(column, across(held, "centre"), level, across(held, "spread"))


def learn_spreads(
    groups: Groups, theta: np.ndarray, scatter: np.ndarray, held: list[Belief]
) -> np.ndarray:
    """MacKay's update. `scatter` is each group's posterior variance about its mean, summed."""
    start, weight = across(held, "spread"), across(held, "weight")
    values = groups.take(theta)
    squares = ((values - values.mean(0)) ** 2).sum(0)
    determined = np.maximum(len(theta) - 1 - scatter / groups.spread, 0)
    spread = (squares + weight * start) / (determined + weight)
    spread = np.minimum(spread, MAX_WIDENING * start)
    for group in np.flatnonzero(across(held, "log_rate")):
        spread[group] = min(spread[group], RATE_SPREAD / np.exp(values[:, group]).mean() ** 2)
    return spread
