"""Each edge's standard deviation, and its probabilities against zero and against its reverse."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._spectral._blur import Blur
from rsdcm_bids.inference._spectral._direction import direction_probability
from rsdcm_bids.inference._spectral._edges import (
    Beliefs,
    Hints,
    Population,
    Sites,
    initial_population,
    invert_pairs,
    weigh,
)
from rsdcm_bids.inference._spectral._search import Search

OVERCONFIDENCE = 1.25
"""How much more the score varies than the Fisher information says, in simulations through the
nonlinear Balloon model."""
SCALE_DOUBT = 0.35
"""The relative error of an edge whose two regions differ in drive, which BOLD cannot show."""
BENEFIT = 0.9
"""The prior probability that an interval grants its edge. Under the sparse prior itself, intervals
would hold nearly all absent edges and miss the real ones that the scan barely shows."""
INCLUSION_STEPS = 10
"""In which a tempered fit learns the population of edges again, without its background."""


class Uncertainty(NamedTuple):
    sd: np.ndarray
    inclusion: np.ndarray
    direction: np.ndarray


def widened(sites: Sites, factor: float, added: np.ndarray | float) -> Sites:
    """With the same means, the covariance times `factor`, and `added` on each variance."""
    mean, variance, covariance = sites.moments()
    precision, coupling = invert_pairs(factor * variance + added, factor * covariance)
    return Sites(precision, coupling, precision * mean + coupling * mean.T)


def doubted(search: Search, blur: Blur | None) -> Sites:
    """What the data say of each pair, with the doubts that the likelihood leaves out."""
    decay = np.diag(search.connectivity).mean()
    # A share of one region that is left in another looks like an edge of that share of the decay.
    leak = 0 if blur is None else blur.doubt() * decay
    return widened(search.cavity, OVERCONFIDENCE, leak**2)


def generous(population: Population) -> Population:
    """With every edge given the benefit of the doubt."""
    return replace(population, density=1 - (1 - BENEFIT) ** 2, both=BENEFIT / (2 - BENEFIT))


def _sd(
    cavity: Sites, population: Population, hints: Hints, search: Search, plain: Beliefs
) -> np.ndarray:
    """The root mean square distance of the truth from the estimate.

    A tempered fit needs little benefit of the doubt: its background keeps every interval open.
    """
    benefit, estimate = search.temper**2, search.connectivity
    present = weigh(cavity, generous(population), hints, search.run).probability
    present = plain.probability + benefit * np.maximum(present - plain.probability, 0)
    scaled = widened(cavity, 1, SCALE_DOUBT**2 * (population.slab + population.mean**2))
    # Every edge is there, unless the anatomy forbids it.
    there = weigh(scaled, replace(population, density=1 - 1e-12, both=1 - 1e-6), hints, search.run)
    absent = weigh(cavity, replace(population, density=0), hints, search.run)
    if_there = there.variance + (there.mean - estimate) ** 2
    if_there += SCALE_DOUBT**2 * (there.variance + there.mean**2)
    if_absent = absent.variance + (absent.mean - estimate) ** 2
    return np.sqrt(present * if_there + np.maximum(1 - present, 0) * if_absent)


def inclusion(cavity: Sites, population: Population, hints: Hints, search: Search) -> np.ndarray:
    """Without the diffuse background, in which an "absent" edge would not be zero."""
    start, temper = initial_population(len(hints.odds)), search.temper
    population = replace(start.towards(population, temper), background=start.background)
    for _ in range(INCLUSION_STEPS if temper < 1 else 0):
        population = population.towards(
            weigh(cavity, population, hints, search.run).population, temper
        )
    return np.minimum(weigh(cavity, population, hints, search.run).probability, 1)


def uncertainty(
    search: Search, population: Population, hints: Hints, blur: Blur | None
) -> Uncertainty:
    """At the end of a fit under the sparse prior."""
    cavity = doubted(search, blur)
    plain = weigh(cavity, population, hints, search.run)
    return Uncertainty(
        _sd(cavity, population, hints, search, plain),
        inclusion(cavity, population, hints, search),
        direction_probability(plain, search.run),
    )
