import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from rsdcm_bids.model import _balloon


def reference(activity, parameters, times, kick=0.0):
    """The equations as printed, through an adaptive solver."""
    kappa, gamma, tau, xi, rho = parameters

    def slope(t, state):
        r, f, v, q = state
        return [
            activity(t) - kappa * r - gamma * (f - 1),
            r,
            (f - v ** (1 / xi)) / tau,
            (f / rho * (1 - (1 - rho) ** (1 / f)) - v ** (1 / xi - 1) * q) / tau,
        ]

    start = [kick, 1, 1, 1]
    _, _, v, q = solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-12).y
    return 4 * (4.3 * 40.3 * rho * 0.04 * (1 - q) + 0.5 * rho * (1 - q / v) + 0.5 * (1 - v))


def test_draws_follow_the_priors_and_stay_physical():
    draws = _balloon.draw_parameters(np.random.default_rng(0), 20000)
    assert_allclose(draws.mean(0), [0.65, 0.41, 0.98, 0.32, 0.34], rtol=0.01)
    # Cutting a normal at 2.5 SD leaves 91 % of its variance.
    assert_allclose(draws.var(0) / 0.911, [0.015, 0.002, 0.0568, 0.0015, 0.0024], rtol=0.04)
    assert draws.min() > 0.2


def test_linear_response_is_the_limit_of_a_small_impulse():
    critically_damped = [1.0, 0.25, 2.0, 0.3, 0.4]  # three equal poles
    parameters = np.vstack(
        [_balloon.draw_parameters(np.random.default_rng(1), 2), critically_damped]
    )
    times = np.r_[0, 0.3, np.arange(1.0, 30)]
    found = _balloon.impulse_responses(parameters, times)
    for row, response in zip(parameters, found, strict=True):
        expected = reference(lambda t: 0, row, times, kick=1e-4) / 1e-4
        assert_allclose(response, expected, atol=1e-3 * expected.max())


def test_nonlinear_integration_matches_an_adaptive_solver_across_stretches():
    def activity(t):
        return 0.15 * np.sin(0.5 * t) + 0.1 * np.sin(0.13 * t)

    parameters = _balloon.draw_parameters(np.random.default_rng(2), 2)
    times = np.arange(0, 90, 0.05)
    found = _balloon.integrate(np.tile(activity(times)[:, None], 2), 0.05, parameters)
    for row, bold in zip(parameters, found.T, strict=True):
        expected = reference(activity, row, times)
        assert_allclose(bold, expected, atol=2e-3 * abs(expected).max())
