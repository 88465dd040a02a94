"""The sparse prior on the edges, matched pair by pair as in expectation propagation.

The two edges between a pair of regions share one prior with four states: neither, one, the other,
or both. Where the data show that a pair is connected but not which way, the posterior mean is
then split between the two directions instead of guessing one.

Matrices here are [target, source], so an edge's partner is found by transposing.
"""

from dataclasses import astuple, dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from rsdcm_bids.inference._spectral._threads import Runner, chunks, run_serially

# Where the population starts, and how many observations each starting value is worth.
EXPECTED_INPUTS, MAX_DENSITY, DENSITY_WEIGHT = 4.0, 0.4, 4.0
BOTH, BOTH_WEIGHT = 0.3, 4.0
MEAN, MEAN_WEIGHT = 0.1, 2.0
"""Hz. Connections between regions are mostly excitatory."""
SLAB, SLAB_WEIGHT = 0.07, 2.0
BURSTS, BURSTS_WEIGHT = 1.0, 1.0

SPIKE = 1e-5
"""Hz². The variance of an absent edge."""
DIFFUSE = 0.28
"""Hz², summed over a region's inputs: the weak connections of a scan that needs full tempering."""
DIFFUSE_CORRELATION = 0.7
"""Between the two directions of a weak connection. Tracer studies find most to be reciprocal."""
MAX_LEAN = 4.0
"""The largest log odds from bursts, so that clear evidence from lags can always overrule them."""
RIDGE = 0.15
"""Hz², summed over a region's inputs: the first round's prior, which keeps A stable."""
FORBIDDEN = 1e-12
"""Hz². The variance of an edge that the anatomy forbids: zero, but with an inverse."""
MAX_PRICE = 25.0
"""Log odds. An edge with this much evidence stays, whatever the budget."""
ELEMENTS_PER_PAIR = 25
"""That `weigh` works on at once."""

_STATES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[..., None]


@dataclass(frozen=True)
class Sites:
    """A Gaussian factor exp(shift·a - ½ aᵀ T a) on each pair; T has `coupling` off its diagonal."""

    precision: np.ndarray
    coupling: np.ndarray
    shift: np.ndarray

    def times(self, edges: np.ndarray) -> np.ndarray:
        return self.precision * edges + self.coupling * edges.T

    def joined(self, other: "Sites") -> "Sites":
        """The product of the two factors."""
        return Sites(
            self.precision + other.precision,
            self.coupling + other.coupling,
            self.shift + other.shift,
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's mean, variance, and covariance with its partner."""
        variance, covariance = invert_pairs(self.precision, self.coupling)
        return variance * self.shift + covariance * self.shift.T, variance, covariance


@dataclass(frozen=True)
class Hints:
    """What is known of each edge apart from the spectrum."""

    odds: np.ndarray
    """Factors on the prior odds, from anatomy. Zero forbids an edge, and the diagonal is zero."""
    bursts: np.ndarray
    """The z-score of the edge's direction against its reverse, from bursts of activity."""


@dataclass(frozen=True)
class Population:
    """What the edges have in common, learned from all of them."""

    density: float
    """The share of pairs that are connected."""
    both: float
    """The share of those that are connected both ways."""
    mean: float
    slab: float
    """The mean and variance of an edge that is present."""
    bursts: float
    """The mean z-score of `Hints.bursts` in an edge's true direction. Zero: they say nothing."""
    background: float
    """The variance that every edge has, present or not. It is set, not learned."""

    def limited(self, share: float) -> "Population":
        """With at most this share of the edges present."""
        return replace(self, density=min(self.density, 2 * share / (1 + self.both)))

    def towards(self, other: "Population", step: float) -> "Population":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return Population(*(old + step * (new - old) for old, new in pairs))


class States(NamedTuple):
    """Each pair's Gaussian posterior in each state, as [state, edge of the pair, pair]."""

    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray


class _Sums(NamedTuple):
    """Expected over pairs, for `_learn`."""

    one: float
    other: float
    both: float
    """How many pairs have the one edge, the other, and both."""
    size: float
    square: float
    """Of the edges that are present."""
    bursts: float
    """The z-scores of the edges that run one way."""


@dataclass(frozen=True)
class Beliefs:
    """The posterior of each edge under the sparse prior."""

    mean: np.ndarray
    variance: np.ndarray
    probability: np.ndarray
    within: tuple[np.ndarray, np.ndarray]
    """Each edge's variance, and covariance with its partner, given the pair's state."""
    states: list[States]
    """In pieces, along the pairs."""
    log_normaliser: float
    population: Population
    """The population that these beliefs suggest: one step of expectation maximisation."""


def initial_population(n: int, temper: float = 1.0) -> Population:
    """Strong tempering alone would erase weak edges, so it comes with a diffuse background."""
    density = min(MAX_DENSITY, 2 * EXPECTED_INPUTS / n)
    background = SPIKE + (1 - temper**2) ** 3 * DIFFUSE / n
    return Population(density, BOTH, MEAN, SLAB, BURSTS, background)


def initial_sites(odds: np.ndarray, correlation: np.ndarray) -> Sites:
    """A ridge, a shade looser between correlated regions so that they are the first considered."""
    n = len(odds)
    precision = np.where(odds > 0, n / RIDGE * (1 - abs(correlation) / 100), 1 / FORBIDDEN)
    np.fill_diagonal(precision, 0)
    return Sites(precision, np.zeros((n, n)), np.zeros((n, n)))


def _state_priors(population: Population, odds: np.ndarray, bursts: np.ndarray) -> np.ndarray:
    """[state, pair], from arrays of [edge, pair]."""
    density, both = population.density, population.both
    lean = 1 / (1 + np.exp(-np.clip(2 * population.bursts * bursts, -MAX_LEAN, MAX_LEAN)))
    neither = np.full(odds.shape[1], 1 - density)
    one = density * (1 - both) * odds * lean
    prior = np.array([neither, *one, density * both * np.sqrt(odds[0] * odds[1])])
    return prior / prior.sum(0)


def _within_budget(weight: np.ndarray, budget: float) -> np.ndarray:
    """The states' weights, with every connection's odds lowered until this many edges remain."""
    connected = weight[1:].sum(0)
    edges = connected + weight[3]

    def excess(log_factor: float) -> float:
        return (edges / (weight[0] * np.exp(-log_factor) + connected)).sum() - budget

    if excess(0) <= 0:
        return weight
    log_factor = brentq(excess, -MAX_PRICE, 0, xtol=1e-3) if excess(-MAX_PRICE) < 0 else -MAX_PRICE
    weight = np.vstack([weight[0] * np.exp(-log_factor), weight[1:]])
    return weight / weight.sum(0)


@lru_cache(maxsize=4)
def _pairs(n: int) -> np.ndarray:
    """[edge of the pair, pair]: the places in a flat matrix."""
    rows, columns = np.triu_indices(n, 1)
    return np.array([rows * n + columns, columns * n + rows])


def _states(
    cavity: Sites, population: Population, hints: Hints, pairs: np.ndarray
) -> tuple[States, float]:
    """Of some pairs, and their log normaliser.

    Arrays are [state, edge of the pair, pair], or lack the axes that they do not need.
    """
    p, h, odds, bursts = (
        matrix.take(pairs) for matrix in (cavity.precision, cavity.shift, hints.odds, hints.bursts)
    )
    c, allowed = cavity.coupling.take(pairs[0]), odds > 0

    # Each state's Gaussian prior, with variances v and covariance k, times the cavity.
    centre = _STATES * population.mean
    v = _STATES * population.slab + np.where(allowed, population.background, FORBIDDEN)
    k = DIFFUSE_CORRELATION * (population.background - SPIKE) * allowed.all(0)
    prior_det = v[:, 0] * v[:, 1] - k**2
    diagonal, off = v[:, ::-1] / prior_det[:, None] + p, c - k / prior_det
    det = diagonal[:, 0] * diagonal[:, 1] - off**2
    variance, covariance = diagonal[:, ::-1] / det[:, None], -off / det
    slope = h - p * centre - c * centre[:, ::-1]
    offset = variance * slope + covariance[:, None] * slope[:, ::-1]
    log_weight = ((slope * offset + (h + slope) * centre).sum(1) - np.log(prior_det * det)) / 2

    prior = _state_priors(population, odds, bursts)
    log_weight = np.where(prior > 0, log_weight, -np.inf)
    top = log_weight.max(0)
    weight = prior * np.exp(log_weight - top)
    total = weight.sum(0)
    states = States(weight / total, centre + offset, variance, covariance)
    return states, (top + np.log(total)).sum()


def _moments(states: States, pairs: np.ndarray, hints: Hints, into: np.ndarray) -> _Sums:
    """Write some pairs' matrices of `Beliefs`, and return their sums."""
    weight, means, variance, covariance = states
    each = weight[:, None]
    mean, within = (each * means).sum(0), (each * variance).sum(0)
    whole = within + (each * (means - mean) ** 2).sum(0)
    found = mean, whole, weight[1:3] + weight[3], within, (weight * covariance).sum(0)
    for matrix, values in zip(into, found, strict=True):
        matrix.ravel()[pairs] = values
    present, (_, one, other, both) = each * _STATES, weight.sum(1)
    return _Sums(
        one,
        other,
        both,
        size=np.vdot(present, means),
        square=np.vdot(present, variance + means**2),
        bursts=np.vdot(weight[1:3], hints.bursts.take(pairs)),
    )


def weigh(
    cavity: Sites,
    population: Population,
    hints: Hints,
    run: Runner = run_serially,
    budget: float = np.inf,
) -> Beliefs:
    """Combine what the data say of each pair, its cavity, with the prior.

    `budget` is the most edges that may be expected to be present.
    """
    n = len(hints.odds)
    cuts = chunks(n * (n - 1) // 2, ELEMENTS_PER_PAIR)
    parts, matrices = [_pairs(n)[:, cut] for cut in cuts], np.zeros((5, n, n))
    found = run([partial(_states, cavity, population, hints, part) for part in parts])
    weight = _within_budget(np.hstack([own.weight for own, _ in found]), budget)
    states = [
        own._replace(weight=weight[:, cut]) for (own, _), cut in zip(found, cuts, strict=True)
    ]
    each = zip(states, parts, strict=True)
    sums = np.sum(run([partial(_moments, own, part, hints, matrices) for own, part in each]), 0)
    allowed = int(np.count_nonzero(hints.odds + hints.odds.T)) // 2
    mean, variance, probability, within, covariance = matrices
    return Beliefs(
        mean,
        variance,
        probability,
        (within, covariance),
        states,
        sum(normaliser for _, normaliser in found),
        _learn(population, n, allowed, _Sums._make(sums)),
    )


def _learn(old: Population, n: int, pairs: int, sums: _Sums) -> Population:
    def blend(total: float, count: float, start: float, worth: float) -> float:
        return float((total + worth * start) / (count + worth))

    one, other, both, size, square, bursts = sums
    connected, edges = one + other + both, one + other + 2 * both
    mean = blend(size, edges, MEAN, MEAN_WEIGHT)
    return Population(
        blend(connected, pairs, initial_population(n).density, DENSITY_WEIGHT),
        blend(both, connected, BOTH, BOTH_WEIGHT),
        mean,
        blend(square - 2 * mean * size + mean**2 * edges, edges, SLAB, SLAB_WEIGHT),
        max(blend(bursts, one + other, BURSTS, BURSTS_WEIGHT), 0.0),
        old.background,
    )


def invert_pairs(diagonal: np.ndarray, off: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert every pair's symmetric 2 x 2 matrix. The result's own diagonal means nothing."""
    diagonal = diagonal + np.eye(len(diagonal))
    off = (off + off.T) / 2  # repeated inversion would blow up any asymmetry from rounding
    det = diagonal * diagonal.T - off**2
    return diagonal.T / det, -off / det


def match(cavity: Sites, beliefs: Beliefs, old: Sites, step: float) -> Sites:
    """Move the sites, by the share `step`, to where they give each pair its believed mean.

    They match the covariance within states, not the whole of it: a two-humped belief is wider than
    its cavity, and the improper site that would reproduce it makes the fit oscillate.
    """
    mean, variance, covariance = old.joined(cavity).moments()
    mean = (1 - step) * mean + step * beliefs.mean
    precision, coupling = invert_pairs(
        (1 - step) * variance + step * beliefs.within[0],
        (1 - step) * covariance + step * beliefs.within[1],
    )
    shift = precision * mean + coupling * mean.T
    sites = Sites(precision - cavity.precision, coupling - cavity.coupling, shift - cavity.shift)
    for matrix in (sites.precision, sites.coupling, sites.shift):
        np.fill_diagonal(matrix, 0)
    return sites
