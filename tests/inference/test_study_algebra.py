"""The study model's mathematics against dense matrices, finite differences and known variances."""

import io
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from rsdcm_bids.inference._checks import check_runs
from rsdcm_bids.inference._records import Scan, Settings
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._threads import run_serially
from rsdcm_bids.inference._study._consensus import Cohort
from rsdcm_bids.inference._study._drag import lifted, log_factor
from rsdcm_bids.inference._study._learn import _start
from rsdcm_bids.inference._study._member import Shelf
from rsdcm_bids.inference._study._protocol import measure_protocol
from rsdcm_bids.inference._study._reference import Departures
from rsdcm_bids.inference._study._variation import (
    Tally,
    _learn_edges,
    least_variance,
    pooled_variances,
)
from rsdcm_bids.inference._study._weights import Weights
from rsdcm_bids.model import paper_network, simulate_bold

N = 5
SHARES = np.array([1, 1, 0.5, 0.5])


@pytest.fixture
def fitter():
    """Three people, after one round. One scan lacks a region, and the weights are all in play."""
    scans = []
    for seed in range(len(SHARES)):
        regions = np.delete(np.arange(N), [1] if seed == 2 else [])
        series = simulate_bold(paper_network(), 120, 2.0, random_state=seed)[:, regions]
        scans.append(Scan(check_runs(series, None)[0], regions, 2.0))
    protocol = measure_protocol(scans, SHARES, N, Settings(2.0))
    weights = Weights(0.5, 0.4, 3)
    cohort = Cohort([], np.zeros((N, N)), protocol.held, weights, run_serially, 2, lambda _: None)
    result = _start(scans, SHARES, protocol, cohort, Shelf(io.BytesIO()))
    result.advance()
    return result


def test_the_populations_gradient_equals_finite_differences(fitter):
    search = fitter.search
    search.shared_drag = 3.0
    direction = np.random.default_rng(0).standard_normal(search.theta.shape)
    ahead, behind = (search._evaluate(search.theta + h * direction).cost for h in (1e-6, -1e-6))
    slope = np.vdot(search._evaluate(search.theta).gradient, direction)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_a_persons_prior_is_lifted_by_each_regions_own_factor(fitter):
    consensus, drag = fitter.search, np.arange(N) / 2
    member = consensus.cohort.members[0]
    search = member.search(consensus.theta, 0.5)
    centre = member.centre(consensus.theta)
    prior = consensus.variation.prior(centre, member.regions, consensus.cohort.held)
    change = lifted(search, prior, drag).gradient(search.theta) - prior.gradient(search.theta)
    steps = 1e-6 * np.eye(N)[:, :, None] * np.eye(*centre.shape)
    ahead, behind = (
        np.array([log_factor(search.theta + sign * step, drag)[0] for step in steps])
        for sign in (1, -1)
    )
    expected = np.eye(*centre.shape) * (behind - ahead)[:, None] / 2e-6
    assert change == pytest.approx(expected, abs=1e-5)


def test_the_peoples_own_steps_give_the_populations_cost_and_gradient(fitter):
    search = fitter.search
    cost, gradient = search._total(search._move_people())
    afresh = search._evaluate(search.theta)
    assert cost == pytest.approx(afresh.cost, rel=1e-6)
    assert gradient == pytest.approx(afresh.gradient, abs=1e-3)


def test_the_step_to_the_people_ends_at_the_mode_of_the_edges(fitter):
    search, cohort = fitter.search, fitter.search.cohort
    prior = Prior(fitter.sites, fitter.groups)
    own = [member.theta(search.theta) for member in cohort.members]
    search._move_to_people(prior)
    slope = prior.gradient(search.theta)[:, :N]
    for member, theta in zip(cohort.members, own, strict=True):
        assert member.theta(search.theta) == pytest.approx(theta, abs=1e-5)
        pairs = np.ix_(member.regions, member.regions)
        gap = search.connectivity[pairs] - theta[:, : len(theta)]
        slope[pairs] += member.share * gap / search.variation.edges[pairs] / cohort.weights.discount
    assert slope[~np.eye(N, dtype=bool)] == pytest.approx(0, abs=1e-3)


def test_the_tally_holds_the_slope_of_the_likelihood_by_a_variance(fitter):
    search, regions = fitter.search, np.arange(N)
    centre = np.random.default_rng(1).normal(0, 0.2, search.theta.shape)
    tally = Tally(N, len(search.cohort.held))
    tally.add(search, search.variation.prior(centre, regions, search.cohort.held), regions, 1.0)
    pair, cavity = ([3, 0], [0, 3]), search.cavity
    error = np.linalg.inv(np.diag(cavity.precision[pair]) + cavity.coupling[3, 0] * np.eye(2)[::-1])

    def log_likelihood(change):
        between = np.diag(search.variation.edges[pair] + [change, 0])
        return multivariate_normal(centre[pair], error + between).logpdf(error @ cavity.shift[pair])

    slope = (log_likelihood(1e-7) - log_likelihood(-1e-7)) / 2e-7
    assert (tally.edges[2] - tally.edges[3])[3, 0] / 2 == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("excess", "grows"), [(0.03, False), (0.2, True)])
def test_a_slight_excess_on_all_edges_of_a_large_study_is_not_variation(excess, grows):
    n, people, error = 100, 200, 0.01
    old, tally = np.full((n, n), least_variance(n, 1.0)), Tally(n, 1)
    weight = 1 / (error + old)
    squares = weight**2 * (old + (1 + excess) * error) * (people - 1)
    tally.edges[:] = people + 0 * old, 0 * old, squares, people * weight, people * weight**2
    network = np.random.default_rng(0).normal(0, 0.01, (n, n))
    growth = _learn_edges(old, tally, network, Weights(1.0, 0.0, people)) / old
    assert growth.mean() == pytest.approx(3 if grows else 1, abs=0.15)


@pytest.mark.parametrize("dispersion", [0.0, 1.0])
def test_pooled_variances_beat_each_edges_own(dispersion):
    rng, count, dof = np.random.default_rng(0), 2000, 20
    size = np.c_[np.ones(count), rng.exponential(size=count)]
    true = size @ [0.5, 1.0] * rng.lognormal(0, dispersion, count)
    found = (true + 1) * rng.chisquare(dof, count) / dof - 1
    pooled = pooled_variances(found, np.ones(count), np.full(count, dof), size, 0.01)
    miss = [np.log(np.maximum(own, 0.01) / true).std() for own in (pooled, found)]
    assert miss[0] < 0.6 * miss[1]
    assert pooled.mean() == pytest.approx(true.mean(), rel=0.1)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.2, 5))
def test_deviations_have_unit_spread_however_wrong_the_models_variance(seed, wrong):
    rng, regions, departures = np.random.default_rng(seed), np.arange(30), Departures(30)
    draw = partial(rng.normal, rng.normal(size=(30, 30)))
    for sd in rng.uniform(0.5, 2, 12):
        departures.add(regions, 1.0, draw(sd), np.full((30, 30), wrong * sd**2))
    z = departures.reference().deviation(regions, draw(1.0), np.full((30, 30), wrong))
    assert z.std() == pytest.approx(1, abs=0.12)
