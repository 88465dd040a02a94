"""The probability that an edge is stronger than its reverse."""

from functools import partial

import numpy as np
from scipy.special import owens_t

from rsdcm_bids.inference._spectral._edges import Beliefs, States
from rsdcm_bids.inference._spectral._threads import Runner, run_serially

TINY = 1e-12
"""Stands for a z-score of zero, by which Owen's formula divides."""


def stronger(mean: np.ndarray, variance: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """P(|a| > |b|) for jointly normal a and b, whose means and variances lie along axis 0.

    That is the probability that a - b and a + b have one sign: two orthants of a bivariate normal,
    which Owen (1956, Ann. Math. Statist. 27:1075) gives in terms of his function T.
    """
    total = variance[0] + variance[1]
    sd = np.sqrt(total - 2 * covariance), np.sqrt(total + 2 * covariance)
    h, k = (mean[0] - mean[1]) / sd[0], (mean[0] + mean[1]) / sd[1]
    h, k = np.where(h == 0, TINY, h), np.where(k == 0, TINY, k)
    r = np.clip((variance[0] - variance[1]) / (sd[0] * sd[1]), TINY - 1, 1 - TINY)
    root = np.sqrt(1 - r**2)
    tails = owens_t(h, (k - r * h) / (h * root)) + owens_t(k, (h - r * k) / (k * root))
    return np.clip((h * k > 0) - 2 * tails, 0, 1)


def _over_states(states: States) -> np.ndarray:
    each = stronger(states.mean.swapaxes(0, 1), states.variance.swapaxes(0, 1), states.covariance)
    return np.clip((states.weight * each).sum(0), 0, 1)


def direction_probability(beliefs: Beliefs, run: Runner = run_serially) -> np.ndarray:
    """[target, source], over the states of each pair. An edge and its reverse sum to one."""
    result, upper = np.full_like(beliefs.mean, 0.5), np.triu_indices(len(beliefs.mean), 1)
    result[upper] = np.hstack(run([partial(_over_states, own) for own in beliefs.states]))
    result.T[upper] = 1 - result[upper]
    return result
