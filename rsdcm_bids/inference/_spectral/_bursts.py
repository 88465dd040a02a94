"""Evidence on direction that the spectrum cannot hold.

If activity comes in bursts, a source's peaks reach its target more surely than the target's peaks
show in the source. Hyvärinen and Smith (2013, JMLR 14:111) turn this into a pairwise statistic.
It is zero on average for Gaussian signals and, being of third order, nearly independent of the
Whittle likelihood, so it can serve as prior odds on which way a connected pair points.
"""

import numpy as np

from rsdcm_bids.inference._records import Run


def direction_scores(runs: list[Run]) -> np.ndarray:
    """z-scores [target, source] of each edge against its reverse, from standardised runs."""
    series = np.vstack([run.series[run.keep] for run in runs])
    count = len(series)
    peaks = np.logaddexp(np.maximum(series, 0), -np.maximum(series, 0))  # log 2 cosh
    peaks -= peaks.mean(0) + series * (peaks * series).mean()
    moment = series.T @ peaks / count
    # The statistic's variance for Gaussian signals, were `peaks` a pure quadratic.
    lagged = np.fft.irfft((abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2).mean(1))[:count]
    inflation = max(2 * ((lagged / lagged[0]) ** 3).sum() - 1, 1)
    rho = np.clip(series.T @ series / count, -0.99, 0.99)
    variance = 2 * peaks.var() * (1 - rho) * (1 - rho + rho**2) * inflation / count
    return np.sign(rho) * (moment - moment.T) / np.sqrt(variance)
