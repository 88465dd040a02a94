"""Choosing the weight of the likelihood from how much the scan's correlations drift.

The model says that the cross-spectrum is constant in time. Then Fourier coefficients at
neighbouring frequencies are uncorrelated, and their products measure slow changes of covariance
against a known sampling variance. Simulated data meet that; real scans do not.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rsdcm_bids.inference._records import Run
from rsdcm_bids.inference._spectral._preprocessing import Passband, bridge

SIGNAL_BAND = (0.008, 0.12)
"""Hz. Where the BOLD response passes most of its power."""
CYCLES = 12
"""Changes of up to this many cycles a scan count as drift."""
RIDGE = 0.1
"""Added to the eigenvalues before regions are whitened, so that noise is not blown up."""
SURROGATES = 6
SIGNIFICANCE = (3.0, 4.3)
"""Standard errors between which drift goes from being ignored to counting in full."""
NEGLIGIBLE = 0.01
"""Excess variance that regressing out confounds can cause by itself."""
STRENGTH = 24.0
"""Sampling variances that one unit of excess adds, over √regions: drift has few dimensions, so more
regions dilute it. The value is set for retest agreement on real scans; see docs/method.md."""
LOWEST, MIN_FREQUENCIES = 0.05, 18.0
"""Tempering leaves at least this weight, and this many Fourier frequencies' worth of each run.
With less, the fit no longer reproduces the scan's correlations."""


def _variance_ratio(series: np.ndarray, t_r: float, band: tuple[float, float]) -> float:
    """The variance of slow changes in covariance, over that under stationarity."""
    frequency = np.fft.rfftfreq(len(series), t_r)
    used = (frequency > max(band[0], SIGNAL_BAND[0])) & (frequency < min(band[1], SIGNAL_BAND[1]))
    ramp = np.linspace(-1, 1, len(series))[:, None]  # a trend would leak into every frequency
    y = np.fft.rfft(series - ramp * (ramp.T @ series) / (ramp**2).sum(), axis=0)[used]
    count, n = y.shape
    if count < 1.5 * CYCLES:
        return 1.0
    y /= np.sqrt(gaussian_filter1d((abs(y) ** 2).mean(1), count / 10))[:, None]
    values, vectors = np.linalg.eigh((y.T @ y.conj()).real / count)
    y = y @ ((vectors / np.sqrt(values + RIDGE + n / count / 2)) @ vectors.T)
    power, observed, expected = abs(y) ** 2, np.zeros((n, n)), np.zeros((n, n))
    for lag in range(1, CYCLES + 1):
        change = y[lag:].T @ y[:-lag].conj()
        own, shared = power[lag:].T @ power[:-lag], y[lag:] * y[:-lag]
        observed += abs(change + change.T) ** 2
        expected += own + own.T + 2 * (shared.T @ shared.conj()).real
    return (observed.sum() - observed.trace()) / (expected.sum() - expected.trace())


def _drift(
    run: Run, bridged: np.ndarray, t_r: float, band: tuple[float, float], rng: np.random.Generator
) -> float:
    ratio = _variance_ratio(bridged, t_r, band)
    if run.keep.all():
        return ratio
    # Gaps alone look like drift. Stationary copies with the same gaps show by how much.
    coefficients, chance = np.fft.rfft(bridged, axis=0), []
    for _ in range(SURROGATES):
        phases = np.exp(2j * np.pi * rng.random((len(coefficients), 1)))
        copy = np.fft.irfft(coefficients * phases, len(bridged), axis=0)
        chance.append(_variance_ratio(bridge(Run(copy * run.keep[:, None], run.keep)), t_r, band))
    return ratio / float(np.mean(chance))


def choose_temper(
    runs: list[Run],
    bridged: list[np.ndarray],
    t_r: float,
    passband: Passband,
    rng: np.random.Generator,
) -> float:
    """One where the runs are stationary, and less the more they drift."""
    band = passband.strong
    ratios = [_drift(*pair, t_r, band, rng) for pair in zip(runs, bridged, strict=True)]
    ratio = np.average(ratios, weights=[run.keep.sum() for run in runs])
    n = bridged[0].shape[1]
    # Products of few regions are skewed; the cube root makes their mean square about normal.
    error = np.sqrt(2 / (n * (n - 1) * CYCLES * len(runs)))
    error /= np.concatenate([run.keep for run in runs]).mean()  # gaps tie the lags together
    real = np.interp(3 * (np.cbrt(ratio) - 1) / error, SIGNIFICANCE, (0, 1)) ** 2
    temper = 1 / (1 + STRENGTH * np.sqrt(n) * real * max(ratio - 1 - NEGLIGIBLE, 0))
    frequencies = np.mean([run.keep.sum() for run in runs]) * t_r * np.ptp(passband.band)
    return round(float(min(max(temper, LOWEST, MIN_FREQUENCIES / frequencies), 1)), 2)
