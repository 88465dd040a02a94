"""The expected complete-data log likelihood, which the M step raises: its slope and curvature.

At the parameters of the E step, its gradient is that of the log likelihood (Fisher's identity).
"""

import numpy as np
from scipy.linalg import expm_frechet, solve_continuous_lyapunov

from rsdcm_bids.inference._em._descent import Point
from rsdcm_bids.inference._em._parameters import Parts, Problem, join, response_prior
from rsdcm_bids.inference._em._smoother import Moments, invert
from rsdcm_bids.inference._em._state_space import StateSpace


def expected_cost(
    problem: Problem, vector: np.ndarray, model: StateSpace, moments: Moments
) -> tuple[float, np.ndarray]:
    """Minus the expected log likelihood of `model`, up to a constant, and its gradient."""
    parts, n = problem.split(vector), len(problem.variance)
    transition, stationary = model.transition, model.stationary_covariance

    # Each d_name is the derivative of the cost with respect to that matrix.
    misfit = transition @ moments.previous - moments.cross
    residual = moments.current + misfit @ transition.T - transition @ moments.cross.T
    step_cost, d_process, precision = _gaussian(model.process_covariance, residual, moments.n_steps)
    first_cost, d_stationary, _ = _gaussian(stationary, moments.first, moments.n_runs)
    # Back through Q = P - F P Fᵀ, then F = exp(M TR) and M P + P Mᵀ + W = 0.
    d_transition = precision @ misfit - 2 * d_process @ transition @ stationary
    d_stationary += d_process - transition.T @ d_process @ transition
    d_drift = expm_frechet(
        model.drift.T * problem.t_r, d_transition * problem.t_r, compute_expm=False
    )
    d_drift += 2 * solve_continuous_lyapunov(model.drift.T, -d_stationary) @ stationary
    d_rates = d_drift.diagonal()[:-n] * model.drift.diagonal()[:-n]

    noise = model.measurement_variance
    d_taps = np.einsum("ilm,im->il", moments.lags, model.taps) - moments.lags_bold
    errors = (moments.bold + ((d_taps - moments.lags_bold) * model.taps).sum(axis=1)) / noise
    bold_cost = (moments.n_observed * np.log(noise) + errors).sum() / 2
    d_share = (moments.n_observed - errors) @ (problem.variance / noise) / 2

    gradient = Parts(
        connectivity=d_drift[-n:, -n:] * problem.allowed,
        response=d_taps @ response_prior(problem.t_r)[1].T / noise[:, None],
        log_rates=d_rates.sum(keepdims=True) if problem.n_rates == 1 else d_rates,
        log_intensity=np.array([(d_stationary * stationary).sum()]),
        log_noise=np.exp(parts.log_noise) * d_share,
    )
    return step_cost + first_cost + bold_cost, join(gradient)


def _gaussian(
    covariance: np.ndarray, scatter: np.ndarray, count: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The cost of `count` normal vectors, its derivative by their covariance, and the precision."""
    precision, log_determinant = invert(covariance)
    cost = (count * log_determinant + (precision * scatter).sum()) / 2
    return cost, (count * precision - precision @ scatter @ precision) / 2, precision


def information(problem: Problem, point: Point) -> list[np.ndarray]:
    """Blocks [count, size, size] of the complete-data information, one array for each of Parts.

    That on row i of A is the information in a continuous path of x. Under coloured drive,
    (d/dt - λ_i)(dx/dt - A x)_i is white, so the row's regressors are dx/dt - λ_i x. Counting w
    among the complete data instead would tie A to its last value, as w = dx/dt - A x, and slow
    EM down many times over.
    """
    parts, n = problem.split(point.vector), len(problem.variance)
    model, moments = point.model, point.moments
    weight = problem.t_r / np.exp(parts.log_intensity[0])
    states, rates = weight * moments.previous, problem.drive_rates(parts)
    if rates is None:
        rows, log_rates = np.broadcast_to(states, (n, n, n)), np.empty(0)
    else:
        velocity, rate = model.drift[n:], rates[:, None, None]
        mixed = velocity @ states[:, n:]
        rows = velocity @ states @ velocity.T - rate * (mixed + mixed.T) + rate**2 * states[n:, n:]
        log_rates = (rates**2 * states.diagonal()[:n]).reshape(problem.n_rates, -1).sum(axis=1)
    components = response_prior(problem.t_r)[1]
    return [
        rows * (problem.allowed[:, :, None] & problem.allowed[:, None]),
        components @ moments.lags @ components.T / model.measurement_variance[:, None, None],
        log_rates[:, None, None],
        np.full((1, 1, 1), n * moments.n_steps / 2),
        np.full((len(parts.log_noise), 1, 1), n * moments.n_observed / 2),
    ]
