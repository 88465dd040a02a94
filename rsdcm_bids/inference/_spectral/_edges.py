"""The sparse prior on the edges, by expectation propagation.

The two edges between a pair of regions share one prior with four states: neither, one, the other,
or both. Where the data show that a pair is connected but not which way, the posterior mean is
then split between the two directions instead of guessing one.

Matrices here are [target, source], so an edge's partner is found by transposing.
"""

from dataclasses import dataclass

import numpy as np

EXPECTED_INPUTS = 4.0
MAX_DENSITY = 0.4
DENSITY_WEIGHT = 4.0
BOTH = 0.25
BOTH_WEIGHT = 4.0
SLAB = 0.1
SLAB_WEIGHT = 2.0
CORRELATION = 0.0
CORRELATION_WEIGHT = 4.0
MEAN_WEIGHT = 1e9
BACKGROUND = 1e-5
BACKGROUND_WEIGHT = 1e9
RIDGE = 0.3
DAMPING = 0.6
FLOOR = 0.5
FORBIDDEN = 1e-12


@dataclass(frozen=True)
class Sites:
    """A Gaussian factor exp(shift·a - ½ aᵀ T a) on each pair; T has `coupling` off its diagonal."""

    precision: np.ndarray
    coupling: np.ndarray
    shift: np.ndarray

    def times(self, edges: np.ndarray) -> np.ndarray:
        return self.precision * edges + self.coupling * edges.T


@dataclass(frozen=True)
class Population:
    """What the edges have in common, learned from all of them."""

    density: float
    """The share of pairs that are connected."""
    both: float
    """The share of those that are connected both ways."""
    slab: float
    """Variance of an edge that is present."""
    correlation: float
    mean: float
    background: float


@dataclass(frozen=True)
class Beliefs:
    """The posterior of each edge under the sparse prior."""

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    probability: np.ndarray
    log_normaliser: float
    population: Population
    """The population that these beliefs suggest."""


def initial_population(n: int) -> Population:
    return Population(min(MAX_DENSITY, 2 * EXPECTED_INPUTS / n), BOTH, SLAB, CORRELATION, 0.0, BACKGROUND)


def initial_sites(odds: np.ndarray) -> Sites:
    """A ridge, weak enough to let the edges show and strong enough to keep A stable."""
    n = len(odds)
    precision = np.where(odds > 0, n / RIDGE, 1 / FORBIDDEN)
    return Sites(precision, np.zeros((n, n)), np.zeros((n, n)))


def _pairs(matrix: np.ndarray, upper: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.array([matrix[upper], matrix.T[upper]])


def _matrix(pairs: np.ndarray, upper: tuple[np.ndarray, ...], n: int) -> np.ndarray:
    matrix = np.zeros((n, n))
    matrix[upper], matrix.T[upper] = pairs
    return matrix


def weigh(cavity: Sites, population: Population, odds: np.ndarray, tilt: np.ndarray) -> Beliefs:
    """Combine what the data say of each pair, its cavity, with the prior."""
    n, pop = len(odds), population
    upper = np.triu_indices(n, 1)
    p, h, w = (_pairs(m, upper) for m in (cavity.precision, cavity.shift, odds))
    c = cavity.coupling[upper]
    allowed = w > 0
    one = pop.density * (1 - pop.both) / 2
    lean = 2 / (1 + np.exp(-_pairs(tilt, upper)))
    states = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[..., None]
    prior = np.array([np.full_like(c, 1 - pop.density), *(one * w * lean), pop.density * pop.both * np.sqrt(w[0] * w[1])])
    prior /= prior.sum(0)
    # state, edge, pair
    v = states * pop.slab + np.where(allowed, pop.background, FORBIDDEN)
    k = np.array([0, 0, 0, pop.correlation * pop.slab])[:, None] + BG_CORR * pop.background * allowed.all(0)
    mu = states * pop.mean
    det = v[:, 0] * v[:, 1] - k**2
    a, b = v[:, ::-1] / det[:, None] + p, c - k / det
    det_posterior = a[:, 0] * a[:, 1] - b**2
    variance, covariance = a[:, ::-1] / det_posterior[:, None], -b / det_posterior
    g = h - p * mu - c * mu[:, ::-1]
    offset = variance * g + covariance[:, None] * g[:, ::-1]
    log_weight = ((g * offset + (h + g) * mu).sum(1) - np.log(det * det_posterior)) / 2
    log_weight = np.where(prior > 0, log_weight, -np.inf)
    top = log_weight.max(0)
    weight = prior * np.exp(log_weight - top)
    total = weight.sum(0)
    weight /= total
    means = mu + offset
    mean = (weight[:, None] * means).sum(0)
    centred = means - mean
    tilted_variance = (weight[:, None] * (variance + centred**2)).sum(0)
    tilted_covariance = (weight * (covariance + centred[:, 0] * centred[:, 1])).sum(0)
    present = weight[:, None] * states

    start = initial_population(n)
    counts = weight.sum(1)
    connected, edges = counts[1:].sum(), present.sum()
    level = (present * means).sum() / (edges + MEAN_WEIGHT)
    about = means - level
    slab = ((present * (variance + about**2)).sum() + SLAB_WEIGHT * SLAB) / (edges + SLAB_WEIGHT)
    together = weight[3] @ (covariance[3] + about[3, 0] * about[3, 1])
    apart = weight[3] @ (variance[3] + about[3] ** 2).mean(0)
    absent = weight[:, None] * (1 - states) * allowed
    learned = Population(
        (connected + DENSITY_WEIGHT * start.density) / (allowed.any(0).sum() + DENSITY_WEIGHT),
        (counts[3] + BOTH_WEIGHT * BOTH) / (connected + BOTH_WEIGHT),
        slab,
        (together + CORRELATION_WEIGHT * CORRELATION * slab) / (apart + CORRELATION_WEIGHT * slab),
        level,
        ((absent * means**2).sum() + BACKGROUND_WEIGHT * BACKGROUND)
        / ((absent * (1 - variance / v)).sum() + BACKGROUND_WEIGHT),
    )
    return Beliefs(
        _matrix(mean, upper, n),
        _matrix(tilted_variance, upper, n),
        _matrix(np.array([tilted_covariance] * 2), upper, n),
        _matrix(present.sum(0), upper, n),
        (top + np.log(total)).sum(),
        learned,
    )


BG_CORR = 0.0


def match(cavity: Sites, beliefs: Beliefs, old: Sites, damping: float) -> Sites:
    """Sites that give each pair the believed mean and, where they can, the believed covariance."""
    variance = beliefs.variance + np.eye(len(old.shift))
    det = variance * variance.T - beliefs.covariance**2
    precision = variance.T / det - cavity.precision
    coupling = -beliefs.covariance / det - cavity.coupling
    # A two-humped belief is wider than its cavity, which no proper site can reproduce.
    floor = FLOOR / (beliefs.population.slab + beliefs.population.mean**2)
    a, b = precision - floor, coupling
    half, radius = (a + a.T) / 2, np.hypot((a - a.T) / 2, b)
    large = half + radius
    clip = a * a.T < b**2
    share = np.where(large > 0, large / np.maximum(2 * radius, 1e-300), 0)
    clip |= large <= 0
    precision = floor + np.where(clip, share * ((a - a.T) / 2 + radius), a)
    coupling = np.where(clip, share * b, b)
    # Damp in the moments, where a change from absent to present is not swamped by the old site.
    def invert(p, c):
        p = p + np.eye(len(p))
        d = p * p.T - c**2
        return p.T / d, -c / d
    ov, oc = invert(old.precision + cavity.precision, old.coupling + cavity.coupling)
    nv, nc = invert(precision + cavity.precision, coupling + cavity.coupling)
    oh = old.shift + cavity.shift
    mean = (1 - damping) * (ov * oh + oc * oh.T) + damping * beliefs.mean
    P, C = invert(ov + damping * (nv - ov), oc + damping * (nc - oc))
    sites = Sites(P - cavity.precision, C - cavity.coupling, P * mean + C * mean.T - cavity.shift)
    for matrix in (sites.precision, sites.coupling, sites.shift):
        np.fill_diagonal(matrix, 0)
    return sites
