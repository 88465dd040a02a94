"""What regions share outside the network: a global signal, and fast noise.

The global signal is slow, like the rest of BOLD, and has nearly equal loadings. Shared noise, such
as breathing and motion, is measured at the frequencies that the BOLD response cannot pass, and is
held fixed there. It does not come through the blood, so it is not delayed: if it were, it would
set the delays. Each further common signal frees one pattern of that noise, with a flat spectrum.
Without these limits a common signal is as good an account of a network as A is, and two scans
choose differently.
"""

from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._spectral._bins import Bins

FAST = 0.15
"""Hz. Above it the BOLD response passes under a tenth of its peak power."""
START, MIN_START = 0.5, 0.02
"""Share of its component's variance that a signal starts with, and the least such variance."""
NO_POWER = 1e-9
"""Stands for zero in a spectrum, whose inverse and logarithm are needed."""


class Shared(NamedTuple):
    """Patterns are [region, signal], and spectra [bin, signal]."""

    loadings: np.ndarray
    """Where the common signals' loadings start."""
    spectra: np.ndarray
    noise: np.ndarray
    noise_spectra: np.ndarray


class Correlation(NamedTuple):
    """Between regions at fast frequencies, and the real samples that it was measured from."""

    matrix: np.ndarray
    samples: float


def fast_bins(bins: Bins, filtered: np.ndarray) -> np.ndarray:
    return (bins.frequency >= FAST) & ~filtered


def fast_share(frequency: np.ndarray) -> np.ndarray:
    """Rises from 0 to 1 about `FAST`."""
    return 1 / (1 + (FAST / frequency) ** 8)


def covariance(bins: Bins, chosen: np.ndarray) -> np.ndarray:
    """The mean co-spectrum over the chosen bins."""
    rows = bins.data[chosen].reshape(-1, bins.data.shape[2])
    return (rows.conj().T @ rows).real / bins.count[chosen].sum()


def _global_spectrum(bins: Bins, filtered: np.ndarray) -> np.ndarray:
    """The slow part of the regions' mean spectrum, which is held level where a filter has acted."""
    index = np.arange(len(filtered))
    smoothing = np.exp(-((index[:, None] - index) ** 2) / 2)
    power = smoothing @ bins.power().mean(1) / smoothing.sum(1)
    if not filtered.all():
        power = np.interp(bins.frequency, bins.frequency[~filtered], power[~filtered])
    power = power / (1 + (bins.frequency / FAST) ** 4) + NO_POWER
    return power / np.average(power, weights=bins.count)


def _beyond_chance(values: np.ndarray, samples: float) -> np.ndarray:
    """By how much a correlation matrix's eigenvalues pass the Marchenko-Pastur edge.

    The edge is that of the variance that this excess leaves. A component enters with no power, so
    the model does not jump when their number changes.
    """
    edge, excess = (1 + np.sqrt(len(values) / samples)) ** 2, np.zeros_like(values)
    for _ in range(30):
        excess = np.maximum(values - edge * (1 - excess.mean()), 0)
    return excess


def find_shared(
    bins: Bins, filtered: np.ndarray, signals: int, known: Correlation | None = None
) -> Shared:
    """The start of this many common signals, and the fixed noise. With none, there is neither.

    A study's `known` correlation stands in for the scan's own.
    """
    n, count = bins.data.shape[2], len(filtered)
    if signals == 0:
        return Shared(*[np.zeros((n, 0)), np.ones((count, 0))] * 2)
    fast = fast_bins(bins, filtered)
    chosen = fast if fast.any() else np.arange(count) >= count - 3
    found = covariance(bins, chosen)
    sd = np.sqrt(np.diag(found))
    correlation, samples = known or (found / np.outer(sd, sd), 2 * bins.count[chosen].sum())
    values, vectors = np.linalg.eigh(correlation)
    values, patterns = values[::-1], sd[:, None] * vectors[:, ::-1]
    patterns *= np.where(patterns.sum(0) < 0, -1, 1)

    free = signals - 1
    mean_power = (abs(bins.data.mean(2)) ** 2).sum() / bins.count.sum()
    level = np.full(n, np.sqrt(START * max(mean_power, MIN_START)))
    others = patterns[:, :free] * np.sqrt(START * np.maximum(values[:free], MIN_START))
    excess = _beyond_chance(values, samples) * fast.any()
    fixed = (excess > 0) & (np.arange(n) >= free)
    return Shared(
        np.c_[level, others],
        np.c_[_global_spectrum(bins, filtered), np.ones((count, free))],
        patterns[:, fixed] * np.sqrt(excess[fixed]),
        np.outer(fast_share(bins.frequency) + NO_POWER, np.ones(fixed.sum())),
    )
