"""The unknowns as one vector: their priors, their start, and the model that they stand for."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_toeplitz

from rsdcm_bids.inference._em._state_space import StateSpace, bold_spectrum, sample_dynamics
from rsdcm_bids.inference._records import Run
from rsdcm_bids.model._balloon import draw_parameters, impulse_responses

RESPONSE_SECONDS = 17.0
"""Length of the FIR response: the authors' 12 taps at TR 1.4 s. It spans the undershoot."""
MIN_TAPS = 3
"""The smoother's window needs a lag between the oldest and the newest."""
RESPONSE_DRAWS = 1000
"""Balloon responses behind the prior of h. Their mean is then good to about 1 %."""
NEGLIGIBLE_SPREAD = 1e-2
"""Components of that prior with less than this share of the first one's SD are held at zero."""

START_DECAY = -1.0  # A = -I, Λ = -0.5 I and the noise share are the paper's start
START_RATE = -0.5
START_NOISE_SHARE = 0.1
AR_ORDER = 3
START_FREQUENCIES = 32
"""Enough to average over an AR(3) spectrum."""
RATE_SPREAD = 1.0
"""Prior SD of log(-λ). The paper has none, but on white data λ then runs off to -∞."""
MIN_NOISE_SHARE = 1e-3
"""Floor of the measurement variance, as a share of the region's variance. Filtered data
have no power in their stop band, and would drive it to zero."""
MIN_DECAY = 1e-3
"""A mode slower than this, in Hz, outlasts a scan and counts as unstable."""


class Parts(NamedTuple):
    """Views of the parameter vector, or of a gradient or a prior laid out like it."""

    connectivity: np.ndarray
    """A [target, source]"""
    response: np.ndarray
    """Weights [region, component] of the prior components of h; standard normal a priori."""
    log_rates: np.ndarray
    """log(-λ): none, one, or one a region"""
    log_intensity: np.ndarray
    """log σ or log δ [1]"""
    log_noise: np.ndarray
    """log of the share of each region's variance that is noise, less its floor; none given `snr`"""


@dataclass(frozen=True)
class Problem:
    """The data, and what stays fixed while they are fitted."""

    runs: list[Run]
    t_r: float
    n_rates: int
    allowed: np.ndarray
    """The entries of A that may be non-zero."""
    variance: np.ndarray
    """Each region's BOLD variance."""
    snr: float | None

    def split(self, vector: np.ndarray) -> Parts:
        n, components = len(self.variance), len(response_prior(self.t_r)[1])
        a, b = n * n, n * (n + components)
        c = b + self.n_rates
        return Parts(
            vector[:a].reshape(n, n),
            vector[a:b].reshape(n, -1),
            vector[b:c],
            vector[c : c + 1],
            vector[c + 1 :],
        )

    def drive_rates(self, parts: Parts) -> np.ndarray | None:
        return -np.exp(parts.log_rates) * np.ones_like(self.variance) if self.n_rates else None

    def state_space(self, vector: np.ndarray) -> StateSpace:
        """Raises LinAlgError if A is not stable."""
        parts = self.split(vector)
        if np.linalg.eigvals(parts.connectivity).real.max() > -MIN_DECAY:
            raise np.linalg.LinAlgError("The network is not stable.")
        mean, components = response_prior(self.t_r)
        share = MIN_NOISE_SHARE + np.exp(parts.log_noise) if self.snr is None else 1 / self.snr
        noise = share * self.variance
        taps, intensity = mean + parts.response @ components, np.exp(parts.log_intensity[0])
        return sample_dynamics(
            parts.connectivity, self.drive_rates(parts), intensity, taps, noise, self.t_r
        )


def join(parts: Parts) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])


def count_taps(t_r: float) -> int:
    return max(round(RESPONSE_SECONDS / t_r), MIN_TAPS)


@lru_cache(maxsize=8)
def response_prior(t_r: float) -> tuple[np.ndarray, np.ndarray]:
    """Statistical linearisation: the mean h̄ [lag] and a root [component, lag] of its covariance."""
    times = t_r * np.arange(1, count_taps(t_r) + 1)
    responses = impulse_responses(draw_parameters(np.random.default_rng(0), RESPONSE_DRAWS), times)
    responses /= np.linalg.norm(responses.mean(axis=0))
    mean = responses.mean(axis=0)
    _, spread, components = np.linalg.svd(
        (responses - mean) / RESPONSE_DRAWS**0.5, full_matrices=False
    )
    return mean, (spread[:, None] * components)[spread > NEGLIGIBLE_SPREAD * spread[0]]


def start(problem: Problem) -> np.ndarray:
    n, components = len(problem.variance), len(response_prior(problem.t_r)[1])
    vector = join(
        Parts(
            START_DECAY * np.eye(n),
            np.zeros((n, components)),
            np.full(problem.n_rates, np.log(-START_RATE)),
            np.zeros(1),
            np.log([START_NOISE_SHARE] if problem.snr is None else []),
        )
    )
    unit = problem.state_space(vector)
    problem.split(vector).log_intensity[:] = np.log(_start_intensity(problem, unit))
    return vector


def _start_intensity(problem: Problem, unit: StateSpace) -> float:
    """The paper's start: deconvolve the series with h̄ and fit an AR(3) model to them.

    The intensity is that at which the starting model is likeliest given the AR(3) spectrum.
    Equating their prediction errors instead starts a hundred times too low on filtered data.
    """
    autocovariance = np.zeros(AR_ORDER + 1)
    for run in problem.runs:
        size = 2 * len(run.series) + unit.taps.shape[1]
        response = np.fft.rfft(unit.taps[0], size)[:, None]
        wiener = response.conj() / (abs(response) ** 2 + START_NOISE_SHARE)
        power = abs(wiener * np.fft.rfft(run.series, size, axis=0)) ** 2
        autocovariance += np.fft.irfft(power.mean(axis=1), size)[: AR_ORDER + 1]
    autocovariance /= sum(run.keep.sum() for run in problem.runs)
    weights = solve_toeplitz(autocovariance[:-1], autocovariance[1:])
    innovation = autocovariance[0] - weights @ autocovariance[1:]
    measured = innovation / abs(np.fft.fft(np.r_[1, -weights], START_FREQUENCIES)) ** 2
    neural = replace(unit, taps=np.ones((1, 1)), measurement_variance=np.zeros(1))
    return float(np.mean(measured / bold_spectrum(neural, np.fft.fftfreq(START_FREQUENCIES))[:, 0]))
