"""Common signals: where they start, their spectra, and whether they are worth keeping.

The first is a global signal, with any spectrum and nearly equal loadings. The others are noise
that regions share, such as breathing: their loadings are free, but they may hold no more power
at low frequencies than at those that the BOLD response cannot pass. Without these two limits a
common signal is as good an account of a network as A is, and two scans choose differently.
"""

import numpy as np

from rsdcm_bids.inference._spectral._bins import Bins
from rsdcm_bids.inference._spectral._likelihood import Evaluation

FAST = 0.15
"""Hz. Above it the BOLD response passes under a tenth of its peak power."""
START = 0.5
"""Share of its component's variance that a signal starts with."""
MIN_START = 0.02
SMOOTHING = 1.0
"""Bins over which a signal's spectrum is averaged."""
PULL = 1.0
"""Fourier frequencies' worth of belief that a signal's spectrum has the expected shape."""
ENTRY_COST = 3.0
"""Log likelihood that pays for a signal's spectrum and mean loading."""
LOADING_COST, GLOBAL_COST = 1.5, 0.3
"""And for each region's loading. Free loadings gain up to about 1 each by chance."""


def _smooth(values: np.ndarray) -> np.ndarray:
    index = np.arange(len(values))
    return np.exp(-(((index[:, None] - index) / SMOOTHING) ** 2) / 2) @ values


def _fast(bins: Bins) -> np.ndarray:
    return bins.frequency >= min(FAST, bins.frequency[-3:][0])


def _constrain(spectra: np.ndarray, bins: Bins) -> np.ndarray:
    """Cap the noise signals' slow power, and scale all to unit mean power."""
    fast, spectra = _fast(bins), spectra.copy()
    ceiling = np.average(spectra[fast], axis=0, weights=bins.count[fast])
    spectra[~fast, 1:] = np.minimum(spectra[~fast, 1:], ceiling[1:])
    return spectra / np.average(spectra, axis=0, weights=bins.count)


def typical_shape(bins: Bins, filtered: np.ndarray) -> np.ndarray:
    """The regions' mean spectrum at unit mean power, held level where a filter has acted."""
    power = _smooth(bins.power().mean(1)) / _smooth(np.ones(len(filtered)))
    if not filtered.all():
        power = np.interp(bins.frequency, bins.frequency[~filtered], power[~filtered])
    return power / np.average(power, weights=bins.count)


def candidates(
    bins: Bins, filtered: np.ndarray, requested: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and spectra to start from. `requested` None offers as many as the data suggest."""
    n, fast = bins.data.shape[2], _fast(bins)
    if requested == 0:
        return np.zeros((n, 0)), np.ones((len(fast), 0))
    rows, total = bins.data[fast].reshape(-1, n), bins.count[fast].sum()
    covariance = (rows.conj().T @ rows).real / total
    sd = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    values, vectors = np.maximum(values[::-1], MIN_START), vectors[:, ::-1]
    others = 0 if requested is None else requested - 1
    if requested is None and bins.frequency[-1] > FAST and not filtered[-1]:
        # The Marchenko-Pastur edge, for the variance that the larger components leave.
        remaining = np.maximum((n - values.cumsum() + values) / np.arange(n, 0, -1), MIN_START)
        chance = (1 + np.sqrt(n / (2 * total))) ** 2 * remaining
        others = int(min(np.argmin(values > chance), max(np.sqrt(n) - 2, 0)))
    noise = sd[:, None] * vectors[:, :others] * np.sqrt(START * values[:others])
    shared = (abs(bins.data.mean(2)) ** 2).sum() / bins.count.sum()
    level = np.full(n, np.sqrt(START * max(shared, MIN_START)))
    spectra = np.c_[typical_shape(bins, filtered), np.ones((len(fast), others))]
    return np.c_[level, noise * np.where(noise.sum(0) < 0, -1, 1)], spectra


def update_spectra(
    spectra: np.ndarray, bins: Bins, filtered: np.ndarray, current: Evaluation
) -> np.ndarray:
    """MacKay's fixed-point update of each bin's variance, smoothed over neighbouring bins."""
    expected = np.ones_like(spectra)
    expected[:, 0] = typical_shape(bins, filtered)
    determined = bins.count[:, None] * (1 - current.common_variance / spectra)
    ratio = (_smooth(current.common_power / expected) + PULL) / (_smooth(determined) + PULL)
    return _constrain(expected * ratio, bins)


def worth_keeping(
    spectra: np.ndarray, bins: Bins, current: Evaluation, weight: float
) -> np.ndarray:
    """Whether each signal adds enough log likelihood, all else held, to pay for its parameters.

    The global signal stays as long as any other does, so that a count of signals names one model.
    """
    posterior = current.common_variance
    gain = current.common_power / posterior - bins.count[:, None] * np.log(spectra / posterior)
    cost = np.full(spectra.shape[1], ENTRY_COST + LOADING_COST * bins.data.shape[2])
    cost[0] = ENTRY_COST + GLOBAL_COST * bins.data.shape[2]
    keep = weight * gain.sum(0) > cost
    keep[0] = keep.any()
    return keep
