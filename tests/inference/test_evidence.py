"""The choice of the prior, and uncertainty that follows the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from rsdcm_bids import GroupDCM, InputError, SparseDCM
from rsdcm_bids.analysis import diagnose, rho_ec
from rsdcm_bids.inference._checks import check_runs
from rsdcm_bids.inference._priors import DensePrior, Hyperprior, Priors
from rsdcm_bids.inference._records import Settings
from rsdcm_bids.inference._spectral._fit import log_evidence, start_fit
from rsdcm_bids.inference._spectral._gaussian import Prior
from rsdcm_bids.inference._spectral._problem import Survey, prepare
from rsdcm_bids.inference._spectral._threads import run_serially
from rsdcm_bids.model import paper_network, random_network, simulate_bold

N = 16
APART = ~np.eye(N, dtype=bool)
UPPER = np.triu(np.random.default_rng(0).normal(0, 0.07, (N, N)), 1)
DENSE = 2.5 * (UPPER + UPPER.T - np.eye(N))
"""Every pair is coupled, weakly and both ways."""


def dense_scan(seed, volumes=400):
    return simulate_bold(DENSE, volumes, 2.0, random_state=seed)


def test_each_kind_of_network_chooses_its_prior_and_gets_that_fit(bold, fitted):
    assert (fitted.prior_, fitted.temper_) == ("sparse", 1)
    models = [SparseDCM(2.0).fit(dense_scan(seed)) for seed in range(3)]
    assert [(model.prior_, model.temper_) for model in models] == [("dense", 1)] * 3
    assert fitted.log_evidence_ == SparseDCM(2.0, prior="sparse").fit(bold).log_evidence_
    named = SparseDCM(2.0, prior="dense").fit(dense_scan(0))
    np.testing.assert_array_equal(named.connectivity_, models[0].connectivity_)
    forced = SparseDCM(2.0, prior="sparse").fit(dense_scan(0))
    assert rho_ec(named.connectivity_, DENSE) > rho_ec(forced.connectivity_, DENSE) + 0.05


def test_a_large_sparse_network_with_slow_modes_chooses_sparse():
    truth = random_network(200)
    model = SparseDCM(2.0).fit(simulate_bold(truth, 300, 2.0, random_state=0))
    assert model.prior_ == "sparse"
    assert rho_ec(model.connectivity_, truth) > 0.9


def test_a_large_dense_network_chooses_dense_by_its_parts_and_gets_that_fit():
    upper = np.triu(np.random.default_rng(0).normal(0, 0.035, (70, 70)), 1)
    series = simulate_bold(2.5 * (upper + upper.T - np.eye(70)), 300, 2.0, random_state=0)
    chosen, named = (SparseDCM(2.0, prior=prior).fit(series) for prior in ("auto", "dense"))
    assert chosen.prior_ == "dense"
    np.testing.assert_array_equal(chosen.connectivity_, named.connectivity_)


def test_the_parts_of_a_large_network_keep_their_regions_structure():
    truth = random_network(70)
    allowed = (truth != 0) | (np.random.default_rng(0).random(truth.shape) < 0.2)
    model = SparseDCM(2.0, structure=allowed).fit(simulate_bold(truth, 400, 2.0, random_state=0))
    assert model.prior_ == "sparse"
    assert not model.connectivity_[~allowed].any()


def test_the_papers_method_has_no_dense_prior(bold):
    with pytest.raises(InputError, match="cannot honour prior"):
        SparseDCM(2.0, method="em", prior="dense").fit(bold)


def test_the_evidence_equals_importance_sampling():
    series = simulate_bold(paper_network()[:3, :3], 1500, 2.0, random_state=0)
    narrow = Hyperprior(0.0, 0.05, 0.05)  # Laplace's approximation is then close
    priors = Priors(shape=narrow, delay=narrow)
    settings = Settings(2.0, "white", prior="dense", common_signals=0, priors=priors)
    fitter = start_fit(prepare(Survey.of(check_runs(series, None)[0], 2.0), settings), run_serially)
    fitter.fit(settings.solver.max_rounds)
    search, sites, regions = fitter.search, fitter.edges.sites, fitter.regions
    search.renew()
    posterior = search.information.posterior(search.weight, Prior(sites, regions), run_serially)
    free = np.eye(*search.theta.shape).ravel() == 0
    root = np.linalg.cholesky(posterior.covariance[np.ix_(free, free)])
    mode, logs = search.current.cost, []
    for draw in np.random.default_rng(0).standard_normal((1500, free.sum())):
        theta = search.theta.copy()
        theta.ravel()[free] += root @ draw
        prior = fitter.edges.log_density(sites, theta[:, :3]) + regions.log_density(theta[:, 3:])
        change = search.weight * (search.likelihood.evaluate(theta).cost - mode)
        logs.append(prior - change + draw @ draw / 2 + np.log(root.diagonal()).sum())
    sampled = np.logaddexp.reduce(logs) - np.log(len(logs)) - search.data_cost()
    assert log_evidence(fitter) == pytest.approx(sampled, abs=1.5)


def test_a_fit_that_breaks_down_says_what_to_do(bold):
    problem = prepare(Survey.of(check_runs(bold, None)[0], 2.0), Settings(2.0, prior="sparse"))
    fitter = start_fit(problem, run_serially)
    fitter.search.current.gradient[0, 1] = np.nan
    with pytest.raises(InputError, match="broke down.*Use the dense prior"):
        fitter.advance()


def test_more_data_bring_smaller_errors_and_more_claims_that_are_right():
    models = [SparseDCM(2.0, prior="dense").fit(dense_scan(1, size)) for size in (300, 1200, 4800)]
    errors = np.array([np.median(model.unshrunk_sd_[APART]) for model in models])
    assert (errors[1:] < 0.75 * errors[:-1]).all()
    claimed = [(model.pair_probability_ > 0.95) & APART for model in models]
    assert claimed[0].sum() < claimed[1].sum() < claimed[2].sum()
    for model, own in zip(models, claimed, strict=True):
        np.testing.assert_array_equal(model.pair_probability_, model.pair_probability_.T)
        assert ((model.connectivity_ + model.connectivity_.T) * DENSE > 0)[own].all()


def test_a_weight_on_the_likelihood_widens_the_errors(bold):
    whole, half = (SparseDCM(2.0, prior="dense", temper=t).fit(bold[:, :4]) for t in (1, 0.25))
    ratio = (half.unshrunk_sd_ / (whole.unshrunk_sd_ + np.eye(4)))[~np.eye(4, dtype=bool)]
    assert 1.3 < np.median(ratio) < 2.1


def test_the_dispersion_is_the_excess_variance_of_unrelated_regions():
    """Where all regions grow loud together, chance correlations are larger than Gaussian ones."""

    def measure(loudness):
        found = []
        for seed in range(4):
            series = simulate_bold(-np.eye(N), 600, 2.0, random_state=seed) * loudness[:, None]
            model = SparseDCM(2.0, prior="dense").fit(series)
            sums = (model.unshrunk_connectivity_ + model.unshrunk_connectivity_.T)[APART]
            found.append(
                [model.dispersion_, sums.var(), (model.pair_probability_[APART] > 0.95).sum()]
            )
        return np.mean(found, axis=0)

    steady, bursting = measure(np.ones(600)), measure(1 + 3 * (np.sin(np.arange(600) / 12) > 0.6))
    assert steady[0] < 1.15
    assert bursting[0] > 1.8
    assert bursting[0] / steady[0] == pytest.approx(bursting[1] / steady[1], rel=0.3)
    assert steady[2] == bursting[2] == 0


def test_mixing_without_positions_is_measured_and_the_data_are_described_as_given():
    rng = np.random.default_rng(0)
    mixing = np.eye(N) + 0.25 * (np.eye(N, k=1) + np.eye(N, k=-1))
    first, second = (dense_scan(seed, 800) for seed in (2, 3))
    first, second = (
        (y / y.std(0) + rng.standard_normal(y.shape)) @ mixing for y in (first, second)
    )
    model = SparseDCM(2.0, prior="dense").fit(first)
    plain = SparseDCM(2.0, prior="dense")._fit(
        first, priors=Priors(dense=replace(DensePrior(), mixing=0))
    )
    assert model.score(second) > plain.score(second)
    assert rho_ec(model.connectivity_, DENSE) > rho_ec(plain.connectivity_, DENSE)
    assert rho_ec(model.functional_connectivity_, np.corrcoef(first.T)) > 0.9
    draw = np.corrcoef(model.sample(20_000).T)
    np.testing.assert_allclose(draw, model.functional_connectivity_, atol=0.04)


@pytest.mark.parametrize("prior", ["sparse", "dense"])
def test_a_reciprocal_model_has_no_directions_and_predicts_a_directed_scan_worse(bold, prior):
    free, tied = (SparseDCM(2.0, prior=prior)._fit(bold[:400], reciprocal=r) for r in (False, True))
    coupling = tied.connectivity_ / -tied.connectivity_.diagonal()[:, None]
    np.testing.assert_allclose(coupling, coupling.T, atol=0.01)
    assert abs(coupling + np.eye(7)).max() > 0.1
    assert tied.score(bold[400:]) < free.score(bold[400:])


def test_white_noise_gives_no_claim_and_a_warning():
    noise = np.random.default_rng(0).standard_normal((200, 60))
    with pytest.warns(UserWarning, match="white noise, not BOLD"):
        model = SparseDCM(2.0).fit(noise)
    apart = ~np.eye(60, dtype=bool)
    assert abs(model.connectivity_[apart]).max() < 0.15
    assert model.pair_probability_[apart].max() < 0.95


def test_spikes_and_near_duplicates_are_named_wherever_a_fit_is_made(bold):
    spiked = pd.DataFrame(bold[:300, :4].copy(), columns=[*"abcd"])
    twinned = spiked.assign(d=spiked.b + 0.1 * spiked.d)
    spiked.loc[60, ["a", "c"]] += 30 * bold.std()
    with pytest.warns(UserWarning, match=r"outliers.* volume 60 .* region '[ac]'"):
        model = SparseDCM(2.0).fit(spiked)
    with pytest.warns(UserWarning, match=r"outliers.* volume 60 .* in run 2"):
        SparseDCM(2.0).fit([bold[300:400, :4], spiked])
    assert model.warnings_[0] in diagnose(model, spiked)["Warnings"]
    assert SparseDCM(2.0).fit(spiked, np.arange(300) != 60).warnings_ == []
    with pytest.warns(UserWarning, match="near duplicates: region 'b' and region 'd'"):
        SparseDCM(2.0).fit(twinned)
    others = [pd.DataFrame(part[:, :4], columns=[*"abcd"]) for part in np.split(bold, 4)]
    with pytest.warns(UserWarning, match=r"Scan 4 .* near duplicates"):
        GroupDCM(2.0).fit([*others, twinned])


@pytest.mark.parametrize("volumes", [40, 200, 5000])
def test_ordinary_series_bring_no_warning(volumes):
    series = lfilter([1], [1, -0.3], np.random.default_rng(0).standard_normal((volumes, 12)), 0)
    model = SparseDCM(2.0, prior="dense")._fit(series, estimate_only=True, rough=True)
    assert model.warnings_ == []


def test_a_matrix_of_correlations_is_no_scan():
    with pytest.raises(InputError, match="symmetric matrix"):
        SparseDCM(2.0).fit(np.corrcoef(np.random.default_rng(0).standard_normal((50, 80))))
