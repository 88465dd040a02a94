"""The automatic weight of the likelihood."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.distance import cdist

from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import rho_ec
from rsdcm_bids.inference._records import Run, Settings
from rsdcm_bids.inference._spectral import _temper
from rsdcm_bids.inference._spectral._problem import prepare
from rsdcm_bids.inference._spectral._residuals import dependence
from rsdcm_bids.inference._spectral._temper import temper_for
from rsdcm_bids.model import random_network, simulate_bold

NO_BLIND = np.zeros((120, 0))


def dense_scan(seed):
    """Regions of a brain whose other regions drive them all."""
    network = -0.6 * np.eye(47)
    network[:32, 32:] = np.random.default_rng(0).normal(0, 0.4, (32, 15))
    return simulate_bold(network, 400, 2.0, random_state=seed)[:, :32]


@pytest.mark.parametrize("spoil", ["nothing", "filter", "gaps", "variance", "runs"])
def test_independent_regions_show_no_dependence(spoil):
    scans = np.random.default_rng(0).standard_normal((8, 400, 120))
    if spoil == "filter":
        scans = sosfiltfilt(butter(8, 0.08, fs=0.5, output="sos"), scans, axis=1)
    envelopes = {"gaps": np.arange(400) % 17 > 4, "variance": np.linspace(0.2, 2, 400)}
    scans *= envelopes.get(spoil, np.ones(400))[:, None]
    cuts = [150] if spoil == "runs" else []
    excess, variance = np.mean([dependence(np.split(y, cuts), 2.0, NO_BLIND) for y in scans], 0)
    assert abs(excess) < 0.02
    correlations = [np.corrcoef(y.T)[np.triu_indices(120, 1)] for y in scans]
    assert variance == pytest.approx(np.var(correlations), rel=0.03)


def test_dependence_measures_the_mean_squared_correlation():
    rng = np.random.default_rng(0)
    series = rng.standard_normal((1000, 120)) + rng.standard_normal((1000, 1)) * np.sqrt(
        0.05 / 0.95
    )
    excess, variance = dependence([series], 2.0, NO_BLIND)
    assert excess * variance == pytest.approx(0.05**2, rel=0.2)


@pytest.fixture(scope="module")
def problem(bold):
    return prepare([Run(bold - bold.mean(0), np.ones(600, bool))], Settings(2.0))


@given(share=st.floats(-0.1, 1))
def test_the_weight_falls_smoothly_from_full_to_steady(problem, share):
    here, next_to_it = temper_for(share, problem), temper_for(share + 0.001, problem)
    assert 0.92 * here < next_to_it <= here
    assert temper_for(0, problem) == 1
    assert temper_for(0.2, problem) == pytest.approx(100 / 1200, rel=0.01)


def test_dense_scans_of_one_protocol_get_one_steady_model():
    first, second = dense_scan(1), dense_scan(2)
    models = [SparseDCM(2.0).fit(series) for series in (first, second, first[15:])]
    assert [model.temper_ for model in models] == [0.125, 0.125, 0.13]
    assert rho_ec(models[0].connectivity_, models[2].connectivity_) > 0.98
    sparse = [SparseDCM(2.0, temper=1).fit(series).connectivity_ for series in (first, second)]
    assert rho_ec(models[0].connectivity_, models[1].connectivity_) > rho_ec(*sparse) + 0.1
    again = SparseDCM(2.0, temper=0.125).fit(first)
    np.testing.assert_array_equal(again.connectivity_, models[0].connectivity_)


def test_a_strong_blur_spares_the_pilot_and_changes_nothing(monkeypatch):
    positions = 5.0 * np.argwhere(np.ones((3, 3, 2)))
    smoothing = np.exp(-((cdist(positions, positions) / 7) ** 2) / 2) + 0.3 * np.eye(18)
    series = simulate_bold(random_network(18), 300, 2.0, random_state=0) @ smoothing
    rounds = []
    quick = SparseDCM(2.0, positions=positions).fit(series, progress=rounds.append)
    assert len(rounds) == quick.n_iter_
    monkeypatch.setattr(_temper, "EVIDENT", np.inf)
    piloted = SparseDCM(2.0, positions=positions).fit(series, progress=rounds.append)
    assert len(rounds) == 2 * quick.n_iter_ + _temper.PILOT_ROUNDS
    np.testing.assert_array_equal(quick.connectivity_, piloted.connectivity_)


def test_a_sparse_network_keeps_its_weight_through_gaps():
    series = simulate_bold(random_network(40, random_state=1), 300, 2.0)
    assert SparseDCM(2.0).fit(series, np.arange(300) % 15 > 2).temper_ == 1
