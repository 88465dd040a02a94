import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

from rsdcm_bids import InputError, SparseDCM
from rsdcm_bids.analysis import rho_ec, rmse
from rsdcm_bids.inference._em import _iteration
from rsdcm_bids.model import paper_network, random_network, simulate_bold

CHAIN = np.array([[-0.5, 0, 0], [0.6, -0.5, 0], [0, -0.5, -0.5]])  # 0 drives 1, which inhibits 2
BOLD = simulate_bold(CHAIN, 400, 2.0)


def em(noise="white", t_r=2.0, **options):
    return SparseDCM(t_r, method="em", noise=noise, **options)


@pytest.fixture(scope="module")
def model():
    return em().fit(BOLD)


@pytest.mark.parametrize("noise", ["white", "ar", "var"])
def test_edges_are_found_in_their_direction(noise):
    fitted = em(noise).fit(simulate_bold(CHAIN, 1000, 2.0, noise=noise.replace("var", "ar")))
    assert fitted.converged_
    assert fitted.support_[CHAIN != 0].all()
    assert rmse(fitted.connectivity_, CHAIN) < 0.1 < rmse(fitted.connectivity_.T, CHAIN)


def test_plain_em_recovers_a_network_with_few_volumes_a_region():
    network = random_network(24, n_inputs=2)
    fitted = em().fit(simulate_bold(network, 280, 2.0))
    assert fitted.converged_
    assert rho_ec(fitted.connectivity_, network) > 0.7


def test_both_estimators_agree_on_a_long_series():
    bold = simulate_bold(paper_network(), 5000, 2.0)
    ours = em().fit(bold)
    spectral = SparseDCM(2.0, noise="white", common_signals=0, temper=1.0).fit(bold)
    assert rho_ec(ours.connectivity_, spectral.connectivity_) > 0.93
    assert_allclose(ours.functional_connectivity_, spectral.functional_connectivity_, atol=0.04)


def test_units_and_order_of_regions_do_not_matter(model):
    order = [2, 0, 1]
    other = em().fit(1e-4 * BOLD[:, order] + [5, -3, 0])
    assert_allclose(other.connectivity_, model.connectivity_[np.ix_(order, order)], atol=1e-4)
    assert other.log_evidence_ == pytest.approx(model.log_evidence_, abs=0.01)


def test_censored_values_have_no_effect_and_the_time_axis_stays_whole():
    keep = np.arange(150) % 10 > 1
    spiked = BOLD[:150] + 1e3 * ~keep[:, None]
    masked = em().fit(BOLD[:150], keep).connectivity_
    assert_array_equal(em().fit(spiked, keep).connectivity_, masked)
    assert abs(em().fit(BOLD[:150][keep]).connectivity_ - masked).max() > 0.02


def test_runs_share_a_model_in_any_order_and_units(model):
    first, second = BOLD[:250], BOLD[250:]
    joint = em().fit([first, second]).connectivity_
    assert_allclose(em().fit([100 * second, first]).connectivity_, joint, atol=1e-4)
    assert_allclose(joint, model.connectivity_, atol=0.1)


def test_snr_fixes_each_measurement_variance():
    stored = em(snr=15).fit(BOLD[:150])._stored.fit.parameters
    variances = BOLD[:150].var(0)
    assert_allclose(stored["measurement_variance"], variances / variances.mean() / 15)


@pytest.mark.parametrize(
    "structure", [np.zeros((3, 3)), np.array([[0, 1, 1], [0, 0, 1], [1, 1, 0]])]
)
def test_forbidden_edges_are_exactly_zero(structure, model):
    fitted = em(structure=structure).fit(BOLD)
    forbidden = (structure == 0) & ~np.eye(3, dtype=bool)
    assert not fitted.connectivity_[forbidden].any()
    assert fitted.log_evidence_ < model.log_evidence_  # a true edge is among them


def test_samples_have_the_spectrum_and_correlations_of_the_model(model):
    drawn = model.sample(40000)
    assert_allclose(np.corrcoef(drawn.T), model.functional_connectivity_, atol=0.03)
    frequencies, measured = welch(drawn, 0.5, nperseg=128, axis=0, detrend=False)
    ratio = (measured / model.power_spectrum(frequencies))[1:-1]
    assert_allclose(ratio / ratio.mean(0), 1, atol=0.2)
    assert_allclose(ratio.mean(0), BOLD.var(0) / BOLD.var(0).mean(), rtol=0.03)


def test_score_is_per_volume_on_standardised_regions(model):
    other = model.sample(2000)
    assert model.score(other * [1, 50, 0.1] + 3) == pytest.approx(model.score(other))
    assert model.score([other, other]) == pytest.approx(model.score(other))
    assert model.score(other) > model.score(other[::-1])  # direction shows as the arrow of time
    # A Gaussian process's entropy rate, by the formula of Kolmogorov, if regions are independent.
    alone = em(structure=np.zeros((3, 3))).fit(BOLD)
    density = alone.power_spectrum(np.linspace(0, 0.25, 201)) / (2 * 2.0)
    entropy = np.log(2 * np.pi * np.e * density).mean(0).sum() / 2
    assert alone.score(alone.sample(20000)) == pytest.approx(-entropy, abs=0.1)


def test_a_saved_model_scores_and_samples_alike(tmp_path):
    fitted = em("var").fit(BOLD[:100])
    fitted.save(tmp_path / "model.npz")
    loaded = SparseDCM.load(tmp_path / "model.npz")
    assert loaded.score(BOLD) == fitted.score(BOLD)
    assert_array_equal(loaded.sample(5), fitted.sample(5))


def test_running_out_of_iterations_is_reported(monkeypatch):
    monkeypatch.setattr(_iteration, "MAX_ITERATIONS", 2)
    seen = []
    fitted = em().fit(BOLD, progress=seen.append)
    assert (fitted.converged_, fitted.n_iter_, seen) == (False, 2, [1, 2])


@pytest.mark.parametrize(
    "series",
    [BOLD[:100] + np.arange(100)[:, None], BOLD[:100] - BOLD[:100].mean(1, keepdims=True)],
    ids=["trend", "mean regressed out"],
)
def test_a_fit_that_runs_into_a_limit_has_not_converged(series):
    assert not em().fit(series).converged_


@pytest.mark.parametrize(
    "setting",
    [
        {"noise": "powerlaw"},
        {"band": (0.01, 0.1)},
        {"common_signals": 1},
        {"temper": 0.5},
        {"structure": np.arange(9).reshape(3, 3)},
    ],
)
def test_settings_outside_the_papers_model_are_refused(setting):
    with pytest.raises(InputError, match=f"cannot honour.*{next(iter(setting))}"):
        em(**setting).fit(BOLD)


def test_the_values_used_can_be_passed_back(model):
    again = em(band=model.band_, temper=model.temper_, common_signals=model.common_signals_)
    assert_array_equal(again.fit(BOLD).connectivity_, model.connectivity_)


@pytest.mark.parametrize(("regions", "t_r"), [(101, 2.0), (40, 0.25)])
def test_too_large_a_fit_points_to_the_spectral_estimator(regions, t_r):
    with pytest.raises(InputError, match="spectral"):
        em(t_r=t_r).fit(np.random.default_rng(0).standard_normal((200, regions)))
