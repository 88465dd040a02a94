"""The correction that keeps people's decay rates from shrinking at the joint mode.

A region that decays more slowly makes a scan say more of its inputs, so their chance departures
from the population explain more. The marginal posterior would charge for that. Here each region's
rate r earns a factor r^drag instead, where its drag counts the departures that the scan determines.
The factor is the region's own: one on the mean rate is met by a few regions that run away.
"""

from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._search import Search
from rsdcm_bids.inference._study._variation import least_variance

SHARE = 0.7
"""The information on an input goes as 1 / (r² + ω²), so over the band it falls as r^(-2 SHARE)."""
SLOW = 0.1
"""Hz. The factor levels off for slower rates, so that a rate may pass through zero."""


def drags(departure: np.ndarray, prior: Prior, temper: float) -> np.ndarray:
    """Of each region, for a person whose θ departs so far from the study's.

    An edge counts as far as its variance is set by the floor. A learned one has already taken the
    size of its departures.
    """
    n, precision = len(departure), prior.sites.precision
    fixed = np.minimum(least_variance(n, temper) * precision, 1)
    return SHARE * (fixed * precision * departure[:, :n] ** 2).sum(1)


def log_factor(theta: np.ndarray, drag: np.ndarray) -> tuple[float, np.ndarray]:
    """And its gradient by the self-connections."""
    own = theta.diagonal()
    squares = own**2 + SLOW**2
    return float(drag @ np.log(squares)) / 2, drag * own / squares


def lifted(search: Search, prior: Prior, drag: np.ndarray) -> Prior:
    """A person's prior for the next steps, times the factor."""
    force = log_factor(search.theta, drag)[1]
    level = search.theta.diagonal().mean()
    groups = search.corrected(prior.groups, force.sum() * level)
    centre = groups.centre.copy()
    centre[:, 0] += groups.spread[0] * (force - force.mean())
    return replace(prior, groups=replace(groups, centre=centre))
