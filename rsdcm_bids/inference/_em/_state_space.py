"""The model sampled at TR, and the signal that it implies.

    u(k) = F u(k-1) + noise,   u = x for white drive and [w; x] for coloured drive
    y_i(k) = Σ_l h_i[l] x_i(k-l) + e_i(k)

The Balloon response is zero at lag 0, so x is indexed one volume late and h[0] is the response
one TR after the impulse.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from rsdcm_bids.model._discretise import discretise, dynamics, matrix_root, propagate


@dataclass(frozen=True)
class StateSpace:
    drift: np.ndarray
    """M, of the continuous dynamics."""
    transition: np.ndarray
    """F = exp(M TR)."""
    process_covariance: np.ndarray
    """Q, the covariance of the noise that one TR adds to u."""
    stationary_covariance: np.ndarray
    """P, the covariance of u."""
    taps: np.ndarray
    """h [region, lag]."""
    measurement_variance: np.ndarray
    """The variance of e [region]."""


def sample_dynamics(
    connectivity: np.ndarray,
    drive_rates: np.ndarray | None,
    intensity: float,
    taps: np.ndarray,
    measurement_variance: np.ndarray,
    t_r: float,
) -> StateSpace:
    """The exact discretisation of a stable model whose drive has noise intensity σ or δ."""
    drift, unit = dynamics(connectivity, drive_rates)
    transition, process = discretise(drift, unit, t_r)
    stationary = solve_continuous_lyapunov(drift, -unit)
    stationary = (stationary + stationary.T) / 2
    return StateSpace(
        drift, transition, intensity * process, intensity * stationary, taps, measurement_variance
    )


def bold_covariance(model: StateSpace) -> np.ndarray:
    """The stationary covariance of y."""
    n, lags = model.taps.shape
    covariance, shifted = np.diag(model.measurement_variance), model.stationary_covariance
    for lag in range(lags):  # shifted = Cov(u(k + lag), u(k))
        term = shifted[-n:, -n:] * (model.taps[:, : lags - lag] @ model.taps[:, lag:].T)
        covariance = covariance + (term + term.T if lag else term)
        shifted = model.transition @ shifted
    return covariance


def bold_spectrum(model: StateSpace, cycles: np.ndarray) -> np.ndarray:
    """The two-sided density of y [frequency, region] at `cycles` per volume."""
    n, lags = model.taps.shape
    identity, root = np.eye(len(model.transition)), matrix_root(model.process_covariance)
    spectrum = np.empty((len(cycles), n))
    for index, delay in enumerate(np.exp(-2j * np.pi * cycles)):
        neural = np.linalg.solve(identity - delay * model.transition, root)[-n:]
        response = model.taps @ delay ** np.arange(lags)
        spectrum[index] = abs(response) ** 2 * (abs(neural) ** 2).sum(axis=1)
    return spectrum + model.measurement_variance


def draw_bold(model: StateSpace, n_volumes: int, rng: np.random.Generator) -> np.ndarray:
    """A stationary series y [time, region]."""
    n, lags = model.taps.shape
    normal = rng.standard_normal((n_volumes + lags - 1, len(model.transition)))
    shocks = normal @ matrix_root(model.process_covariance)
    shocks[0] = normal[0] @ matrix_root(model.stationary_covariance)
    bold = np.einsum(
        "til,il->ti", lagged(propagate(model.transition, shocks)[:, -n:], lags), model.taps
    )
    return bold + np.sqrt(model.measurement_variance) * rng.standard_normal(bold.shape)


def lagged(activity: np.ndarray, lags: int) -> np.ndarray:
    """A view [time - lags + 1, region, lag] of activity [time, region] and its past."""
    return np.lib.stride_tricks.sliding_window_view(activity, lags, axis=0)[..., ::-1]
