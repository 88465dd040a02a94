"""The priors' algebra against numerical integration and dense matrices."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rsdcm_bids.inference._spectral import _edges, _threads
from rsdcm_bids.inference._spectral._prior import Groups
from rsdcm_bids.model._balloon import draw_parameters, impulse_responses
from rsdcm_bids.model._hrf import TIMES, response_basis

CAVITY = _edges.Sites(
    np.array([[1, 30.0], [50, 1]]), np.array([[0, 20.0], [20, 0]]), np.array([[0, 9.0], [13, 0]])
)
POPULATION = _edges.Population(0.4, 0.3, 0.1, 0.06, 0.8, 0.002)
HINTS = _edges.Hints(1 - np.eye(2), np.array([[0, 0.7], [-0.7, 0]]))


def test_pair_posterior_equals_quadrature():
    grid = np.linspace(-1.2, 1.4, 521)
    a = np.stack(np.meshgrid(grid, grid, indexing="ij"), -1)  # edges (0, 1) and (1, 0)
    likelihood = np.exp(a @ [9, 13] - np.einsum("xyi,ij,xyj->xy", a, [[30, 20], [20, 50]], a) / 2)
    lean = 1 / (1 + np.exp(-2 * 0.8 * 0.7))
    shared = _edges.DIFFUSE_CORRELATION * (0.002 - _edges.SPIKE)
    mass = {}
    for state, prior in {
        (0, 0): 0.6,
        (1, 0): 0.28 * lean,
        (0, 1): 0.28 * (1 - lean),
        (1, 1): 0.12,
    }.items():
        covariance = 0.06 * np.diag(state)
        covariance += [[0.002, shared], [shared, 0.002]]
        density = multivariate_normal(0.1 * np.array(state), covariance).pdf(a)
        mass[state] = prior * density * likelihood * (grid[1] - grid[0]) ** 2
    total = sum(mass.values())
    mean = np.average(a[..., 0], weights=total)

    beliefs = _edges.weigh(CAVITY, POPULATION, HINTS)
    assert beliefs.log_normaliser == pytest.approx(np.log(total.sum()))
    assert beliefs.mean[0, 1] == pytest.approx(mean)
    assert beliefs.variance[0, 1] == pytest.approx(
        np.average((a[..., 0] - mean) ** 2, weights=total)
    )
    assert beliefs.probability[1, 0] == pytest.approx((mass[0, 1] + mass[1, 1]).sum() / total.sum())


def test_matched_sites_are_proper_and_give_the_believed_mean():
    beliefs = _edges.weigh(CAVITY, POPULATION, HINTS)
    sites = _edges.match(CAVITY, beliefs, _edges.initial_sites(HINTS.odds, np.eye(2)), 1.0)

    def pair(s):
        matrix = [[s.precision[0, 1], s.coupling[0, 1]], [s.coupling[1, 0], s.precision[1, 0]]]
        return np.array(matrix), s.shift[[0, 1], [1, 0]]

    (site, site_shift), (data, data_shift) = pair(sites), pair(CAVITY)
    assert np.linalg.eigvalsh(site).min() > 0
    mean = np.linalg.solve(site + data, site_shift + data_shift)
    assert mean == pytest.approx(beliefs.mean[[0, 1], [1, 0]])


def test_group_prior_equals_its_dense_form():
    groups = Groups(np.zeros((5, 1), int), np.array([0.3]), np.array([0.5]), np.array([0.2]))
    covariance = 0.2 * np.eye(5) + 0.5
    values = np.random.default_rng(0).standard_normal((5, 1))
    assert groups.times(values) == pytest.approx(np.linalg.solve(covariance, values))
    assert np.eye(5) / 0.2 - groups.coupling == pytest.approx(np.linalg.inv(covariance))
    assert groups.log_det() == pytest.approx(np.linalg.slogdet(covariance)[1])
    tilted = groups.tilted(np.array([1.0]), np.array([2.0]), np.array([3.0]))
    extra = (3 * (values.mean() - 1) - 2) / 5
    assert tilted.times(values - tilted.centre) == pytest.approx(groups.times(values - 0.3) + extra)


def test_response_basis_spans_fresh_draws_with_standard_normal_weights():
    draws = impulse_responses(draw_parameters(np.random.default_rng(7), 500), TIMES)
    draws /= np.linalg.norm(draws, axis=1, keepdims=True)
    basis = response_basis()
    departures = draws / draws.mean(0).sum() - basis[0]
    weights, residual, *_ = np.linalg.lstsq(basis[1:].T, departures.T)
    assert residual.sum() < 0.02 * (departures**2).sum()
    np.testing.assert_allclose(np.cov(weights), np.eye(3), atol=0.2)


def test_pairs_weighed_in_pieces_give_the_population_that_their_sums_define(monkeypatch):
    rng, n = np.random.default_rng(0), 9
    coupling, bursts = rng.uniform(-5, 5, (2, n, n))
    cavity = _edges.Sites(
        rng.uniform(20, 90, (n, n)), coupling + coupling.T, rng.normal(0, 15, (n, n))
    )
    hints = _edges.Hints(1 - np.eye(n), (bursts - bursts.T) / 5)
    whole = _edges.weigh(cavity, POPULATION, hints, budget=8)
    monkeypatch.setattr(_threads, "TASK_ELEMENTS", 5 * _edges.ELEMENTS_PER_PAIR)
    pieces = _edges.weigh(cavity, POPULATION, hints, budget=8)
    assert len(pieces.states) == 8
    assert pieces.mean == pytest.approx(whole.mean)
    assert pieces.probability.sum() == pytest.approx(8, abs=0.01)

    ((weight, means, variance, _),) = whole.states
    present, found = weight[:, None] * _edges._STATES, pieces.population
    worth = _edges.MEAN_WEIGHT
    mean = (np.sum(present * means) + worth * _edges.MEAN) / (present.sum() + worth)
    squares, worth = np.sum(present * (variance + (means - mean) ** 2)), _edges.SLAB_WEIGHT
    assert found.mean == pytest.approx(mean)
    assert found.slab == pytest.approx((squares + worth * _edges.SLAB) / (present.sum() + worth))
