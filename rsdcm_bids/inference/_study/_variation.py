"""How people vary about the population, and how that is learned from their fits."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from rsdcm_bids.inference._spectral._edges import (
    FORBIDDEN,
    Sites,
    initial_population,
    invert_pairs,
)
from rsdcm_bids.inference._spectral._fit import LARGE
from rsdcm_bids.inference._spectral._prior import Groups, Prior
from rsdcm_bids.inference._spectral._regions import MAX_WIDENING, Belief, across, initial_groups
from rsdcm_bids.inference._spectral._search import Search
from rsdcm_bids.inference._study._weights import Weights

START = 0.03
"""Hz², summed over a region's inputs: the variance between people before any is learned."""
MIN_SD, MIN_SUM = 0.008, 0.0026
"""Hz, and Hz² summed over a region's inputs: no kind of edge is taken to vary between people by
less than the smaller of these. A large network's many absent edges would otherwise fit noise."""
DIFFUSE_SHARE, MAX_DIFFUSE_SD = 1.5, 0.08
"""Nor by less than this many times a single fit's diffuse background, up to this many Hz. Tempered
data understate the variance, and untempered data take the model's errors for it."""
MIN_SPREAD = 0.05
"""The least variance between people of a region's parameter, as a share of that between regions."""
ERROR_DOUBT = 0.05
"""The share of an edge's own error variance that a large study does not take for variation. That
variance is only approximate, and a slight excess on all its absent edges would add up to much."""
STEP = 0.6
"""Share of a Newton step for the variances. Rival edges each claim the same variation."""
MAX_GROWTH = 3.0
"""The factor by which one round may change a variance, either way."""
RATIOS = np.linspace(-4, 4, 17)
"""Logs of an edge's variance over that of edges of its size."""
DISPERSIONS = np.array([0.3, 0.6, 1.0, 1.5])
"""The standard deviations of those logs among which the data choose."""
MISFIT_POOLING = 0.8
"""The share by which they shrink at full misfit."""


@dataclass(frozen=True)
class Variation:
    """The variances of a person's θ about the population's."""

    edges: np.ndarray
    spread: np.ndarray
    """For each of the `Groups`, of a region's own departure. The level that a person's regions
    share is as free as in a single fit, since it depends on the scanner."""

    def prior(self, centre: np.ndarray, regions: np.ndarray, held: list[Belief]) -> Prior:
        """A person's prior. `centre` is the population's θ for the person's `regions`."""
        n = len(regions)
        precision = _apart(n) / self.edges[np.ix_(regions, regions)]
        groups = initial_groups(n, held)
        return Prior(
            Sites(precision, np.zeros((n, n)), precision * centre[:, :n]),
            Groups(groups.column, groups.take(centre), groups.level, self.spread),
        )


def _apart(n: int) -> np.ndarray:
    return ~np.eye(n, dtype=bool)


def least_variance(n: int, temper: float) -> float:
    """The floor under an edge's variance between people."""
    diffuse = DIFFUSE_SHARE * initial_population(n, temper).background
    return min(MIN_SD**2, MIN_SUM / n) + min(diffuse, MAX_DIFFUSE_SD**2)


def initial_variation(odds: np.ndarray, held: list[Belief], weights: Weights) -> Variation:
    """Large studies start at the floor: until there is a population, their people would overfit."""
    n = len(odds)
    guess = (1 - weights.misfit) * START / n if n < LARGE else 0.0
    start = max(guess, least_variance(n, weights.person))
    return Variation(np.where(odds > 0, start, FORBIDDEN), initial_groups(n, held).spread)


class Tally:
    """Sums over people, from which the variation is learned.

    With W the inverse of a pair's own error covariance plus the variation, and r = W (estimate -
    population), the slope of the log likelihood by a variance is (r² - W) / 2, and its
    information W² / 2.
    """

    def __init__(self, n: int, groups: int) -> None:
        self.edges = np.zeros((5, n, n))
        """Σ 1, Σ r, Σ r², Σ W and Σ W²."""
        self.groups = np.zeros((2, groups))
        """The squares of the regions' departures, and how many of them the data determine."""

    def add(self, search: Search, prior: Prior, regions: np.ndarray, share: float) -> None:
        """Count one scan's fit under `prior`."""
        n, sites, groups = len(regions), prior.sites, prior.groups
        estimate, variance, covariance = search.cavity.moments()
        between = 1 / (sites.precision + np.eye(n))
        gap = estimate - between * sites.shift
        own, other = invert_pairs(variance + between, covariance)
        r = own * gap + other * gap.T
        terms = np.array([np.ones((n, n)), r, r**2, own, own**2])
        self.edges[:, regions[:, None], regions] += share * terms * _apart(n)

        values = groups.take(search.theta) - groups.centre
        determined = np.maximum(n - 1 - search.posterior.scatter / groups.spread, 0)
        self.groups += share * np.array([((values - values.mean(0)) ** 2).sum(0), determined])


def pooled_variances(
    found: np.ndarray,
    error: np.ndarray,
    dof: np.ndarray,
    size: np.ndarray,
    least: float,
    dispersions: np.ndarray = DISPERSIONS,
) -> np.ndarray:
    """Variances, each drawn towards those of edges of its `size` [edge, feature].

    `found + error` is a mean square with `dof` degrees of freedom about the variance plus `error`.
    """
    typical = np.full(len(found), max(found.mean(), least))
    for _ in range(3):
        weight = np.sqrt(dof) / (error + typical)
        typical = np.maximum(size @ nnls(size * weight[:, None], found * weight)[0], least)
    best, result = -np.inf, typical
    for dispersion in dispersions:
        prior = np.exp(-((RATIOS / dispersion) ** 2) / 2)
        ratios = np.exp(RATIOS) / np.average(np.exp(RATIOS), weights=prior)
        total = error[:, None] + np.outer(typical, ratios)
        misfit = dof[:, None] * (np.maximum(found + error, 0)[:, None] / total + np.log(total)) / 2
        misfit += (RATIOS / dispersion) ** 2 / 2 + np.log(prior.sum())
        lowest = misfit.min(1, keepdims=True)
        mass = np.exp(lowest - misfit)
        if (evidence := np.log(mass.sum(1)).sum() - lowest.sum()) > best:
            best, result = evidence, typical * (mass @ ratios) / mass.sum(1)
    return result


def _learn_edges(
    old: np.ndarray, tally: Tally, network: np.ndarray, weights: Weights
) -> np.ndarray:
    free, edges = (tally.edges[0] > 1.5) & (old > FORBIDDEN), old.copy()
    if not free.any():
        return edges
    people, total, squares, weight, information = tally.edges[:, free]
    # About the people's own mean: what the population's prior holds back is not variation.
    unbiased, before = people / (people - 1), old[free]
    found = before + (unbiased * (squares - total**2 / people) - weight) / information
    error = np.maximum(weight / information - before, MIN_SD**2)
    doubt = ERROR_DOUBT * error if len(old) >= LARGE else 0.0
    target = pooled_variances(
        found - doubt,
        error + doubt,
        weight**2 / information / unbiased / weights.discount,
        np.c_[np.ones(len(before)), abs(network[free]), abs(network.T[free])],
        least_variance(len(old), weights.person),
        DISPERSIONS * (1 - MISFIT_POOLING * weights.misfit),
    )
    step = before + STEP * (target - before)
    edges[free] = np.clip(step, before / MAX_GROWTH, before * MAX_GROWTH)
    return edges


def learn_variation(
    old: Variation, tally: Tally, network: np.ndarray, held: list[Belief], weights: Weights
) -> Variation:
    """One step towards the variation that the people's fits show."""
    start, worth = across(held, "spread"), across(held, "weight")
    squares, determined = tally.groups
    unbiased = weights.people / (weights.people - 1)
    spread = (unbiased * squares + worth * start) / (determined + worth)
    return replace(
        old,
        edges=_learn_edges(old.edges, tally, network, weights),
        spread=np.clip(spread, MIN_SPREAD * start, MAX_WIDENING * start),
    )
