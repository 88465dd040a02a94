import numpy as np
import pytest
from numpy.testing import assert_allclose

from rsdcm_bids.inference._checks import check_runs
from rsdcm_bids.inference._em import _descent, _iteration, make_problem
from rsdcm_bids.inference._em._expected import expected_cost
from rsdcm_bids.inference._em._parameters import start
from rsdcm_bids.inference._records import Settings
from rsdcm_bids.model import random_network, simulate_bold

BOLD = simulate_bold(random_network(3, n_inputs=1), 120, 2.0, noise="ar")
VARIANCES = np.array([[1, 0.02, 0.3], [0.1, 1, 1e-4], [0.05, 0.2, 1]])


def make(noise, snr=None):
    runs, _ = check_runs([BOLD[:80], BOLD[80:]], [np.r_[:30, 34:80], None])
    problem = make_problem(runs, Settings(2.0, noise, snr=snr))
    vector = start(problem)
    return problem, vector + 0.1 * np.random.default_rng(0).standard_normal(len(vector))


def finite_differences(function, vector, step=1e-5):
    moves = step * np.eye(len(vector))
    return np.array([function(vector + d) - function(vector - d) for d in moves]) / (2 * step)


@pytest.mark.parametrize(("noise", "snr"), [("white", None), ("ar", 15.0), ("var", None)])
def test_gradient_after_the_e_step_is_that_of_the_log_likelihood(noise, snr):
    problem, vector = make(noise, snr)
    expected = finite_differences(lambda v: _iteration.expectation(problem, v).cost, vector)
    assert_allclose(_iteration.expectation(problem, vector).gradient, expected, atol=2e-3)


def test_gradient_of_the_m_step_holds_away_from_the_e_step():
    problem, vector = make("var")
    moments = _iteration.expectation(problem, start(problem)).moments

    def cost(v):
        return expected_cost(problem, v, problem.state_space(v), moments)

    assert_allclose(cost(vector)[1], finite_differences(lambda v: cost(v)[0], vector), atol=1e-4)


@pytest.mark.parametrize("noise", ["white", "ar", "var"])
@pytest.mark.parametrize("step", [_iteration.em_step, _iteration.accelerated_step])
def test_log_posterior_never_falls_at_fixed_prior_variances(noise, step):
    problem, vector = make(noise)
    prior = _iteration.make_prior(problem, vector, VARIANCES)
    point, objective = _iteration.expectation(problem, vector), []
    for _ in range(15):
        objective.append(-point.cost - prior.cost(point.vector))
        point = step(problem, point, prior)
    assert np.diff(objective).min() >= 0
    assert objective[-1] > objective[0] + 10


def test_acceleration_ends_at_a_fixed_point_of_em(monkeypatch):
    monkeypatch.setattr(_descent, "LEVELLED_OFF", 0)
    problem, vector = make("ar")
    prior = _iteration.make_prior(problem, vector, VARIANCES)
    point = _iteration.accelerated_step(
        problem, _iteration.expectation(problem, vector), prior, 100
    )
    assert abs(point.vector - vector).max() > 0.3
    assert_allclose(_iteration.em_step(problem, point, prior).vector, point.vector, atol=0.01)


def test_variance_update_is_the_formula_of_the_paper(monkeypatch):
    problem, vector = make("var")
    point = _iteration.expectation(problem, vector)
    regressors = np.linalg.cholesky(point.moments.previous[3:, 3:]).T  # any X with this XᵀX
    design, gamma = 2.0 * np.kron(np.eye(3), regressors), VARIANCES.ravel()
    noise = np.kron(point.model.process_covariance[3:, 3:], np.eye(3))
    inner = design.T @ np.linalg.solve((design * gamma) @ design.T + noise, design)
    posterior = gamma - gamma**2 * inner.diagonal()
    squares = problem.split(vector).connectivity.ravel() ** 2

    def found():
        return _iteration.update_variances(problem, point, VARIANCES).ravel() - squares

    assert_allclose(found(), posterior, rtol=1e-6)
    monkeypatch.setattr(_iteration, "EXACT_REGIONS", 2)
    assert_allclose(found(), posterior, rtol=0.05)
