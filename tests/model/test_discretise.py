import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

from rsdcm_bids.model import paper_network, random_network
from rsdcm_bids.model._discretise import discretise, dynamics


@pytest.mark.parametrize("rates", [None, -np.linspace(0.1, 1, 7), np.full(7, -30.0)])
def test_noise_covariance_equals_quadrature(rates):
    drift, intensity = dynamics(paper_network(), rates)
    transition, covariance = discretise(drift, intensity, 2.0)
    integral, _ = quad_vec(lambda t: expm(drift * t) @ intensity @ expm(drift * t).T, 0, 2.0)
    assert_allclose(transition, expm(2.0 * drift), atol=1e-12)
    assert_allclose(covariance, integral, atol=1e-10)


@given(st.integers(0, 1000), st.floats(0.05, 5))
def test_sampling_keeps_the_stationary_covariance(seed, step):
    drift, intensity = dynamics(random_network(4, random_state=seed), -np.linspace(0.2, 2, 4))
    sampled = solve_discrete_lyapunov(*discretise(drift, intensity, step))
    assert_allclose(sampled, solve_continuous_lyapunov(drift, -intensity), atol=1e-7)


def test_sampled_ar_drive_is_arma_1_1_and_not_ar_1():
    """v(k) = w_d(k) - exp(λ TR) w_d(k-1), with w_d(k) = x(k+1) - exp(A TR) x(k), is MA(1)."""
    network, n, rate, t_r = paper_network(), 7, -0.5, 2.0
    transition, covariance = discretise(*dynamics(network, np.full(n, rate)), t_r)
    stationary = solve_discrete_lyapunov(transition, covariance)
    neural, pole = expm(network * t_r), np.exp(rate * t_r)
    weights = [pole * neural, -neural - pole * np.eye(n), np.eye(n)]  # of x(k-1), x(k), x(k+1)

    def x_covariance(lag):
        block = (np.linalg.matrix_power(transition, abs(lag)) @ stationary)[n:, n:]
        return block if lag >= 0 else block.T

    def v_covariance(lag):
        return sum(
            a @ x_covariance(lag + i - j) @ b.T
            for i, a in enumerate(weights)
            for j, b in enumerate(weights)
        )

    assert_allclose(np.diag(v_covariance(1)) / np.diag(v_covariance(0)), 0.2, atol=0.05)
    assert_allclose([v_covariance(2), v_covariance(3)], 0, atol=1e-10)
