import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from rsdcm_bids.inference._em import _smoother
from rsdcm_bids.inference._em._state_space import bold_covariance, sample_dynamics
from rsdcm_bids.inference._records import Run
from rsdcm_bids.model import paper_network

NETWORK = np.array([[-0.6, 0.0, -0.3], [0.5, -0.4, 0.0], [0.0, 0.2, -0.8]])


def make_model(coloured, taps, rng):
    rates = np.array([-0.3, -0.6, -1.5]) if coloured else None
    responses = rng.standard_normal((3, taps))
    return sample_dynamics(NETWORK, rates, 0.7, responses, np.array([0.3, 1.0, 0.6]), 1.5)


def brute_force(model, run):
    """Condition the joint Gaussian of every state and every kept volume, with no recursion."""
    (n, taps), m = model.taps.shape, len(model.transition)
    length = len(run.keep) + taps - 1
    lagged = [
        np.linalg.matrix_power(model.transition, k) @ model.stationary_covariance
        for k in range(length)
    ]
    prior = np.block(
        [
            [lagged[i - j] if i >= j else lagged[j - i].T for j in range(length)]
            for i in range(length)
        ]
    )
    volumes, bold = np.flatnonzero(run.keep), run.series[run.keep]
    # The position of x_i(k - l), [volume, region, lag]
    where = (volumes[:, None, None] + taps - 1 - np.arange(taps)) * m + np.arange(m - n, m)[:, None]
    design = np.zeros((len(volumes), n, length * m))
    np.put_along_axis(design, where, model.taps, axis=2)
    design = design.reshape(-1, length * m)
    covariance = design @ prior @ design.T + np.diag(np.tile(model.measurement_variance, len(bold)))
    gain = np.linalg.solve(covariance, design @ prior).T
    mean = gain @ bold.ravel()
    second = prior - gain @ design @ prior + np.outer(mean, mean)
    blocks = second.reshape(length, m, length, m).swapaxes(1, 2)
    steps = np.arange(1, length)
    return covariance, {
        "log_likelihood": multivariate_normal(cov=covariance).logpdf(bold.ravel()),
        "first": blocks[0, 0],
        "previous": blocks[steps - 1, steps - 1].sum(0),
        "cross": blocks[steps, steps - 1].sum(0),
        "current": blocks[steps, steps].sum(0),
        "lags": second[where[..., None], where[:, :, None]].sum(0),
        "lags_bold": (mean[where] * bold[..., None]).sum(0),
    }


def check(model, runs):
    found = _smoother.smooth(model, runs)._asdict()
    expected = [brute_force(model, run)[1] for run in runs]
    for name in expected[0]:
        total = sum(each[name] for each in expected)
        assert_allclose(found[name], total, atol=1e-5 * np.abs(total).max(), err_msg=name)


@given(st.booleans(), st.integers(3, 6), st.lists(st.booleans(), min_size=1, max_size=12))
def test_moments_equal_those_of_the_joint_gaussian_for_any_censoring(coloured, taps, keep):
    rng, keep = np.random.default_rng(taps), np.array([*keep[:3], True, *keep[3:]])
    check(make_model(coloured, taps, rng), [Run(rng.standard_normal((len(keep), 3)), keep)])


@pytest.mark.parametrize("coloured", [False, True])
def test_steady_gains_are_used_and_change_nothing(coloured):
    rng = np.random.default_rng(0)
    model, keep = make_model(coloured, 4, rng), np.ones(150, bool)
    keep[[80, 81, 149]] = False
    window = _smoother._window(3, 4, len(model.transition))
    steps = _smoother._filter(model, window, keep)[0]
    assert len({id(step) for step in steps}) < 90
    runs = [Run(rng.standard_normal((len(k), 3)), k) for k in (keep, np.ones(9, bool))]
    check(model, runs)


def test_stationary_bold_covariance_is_that_of_the_joint_gaussian():
    model = make_model(True, 5, np.random.default_rng(1))
    covariance, _ = brute_force(model, Run(np.zeros((1, 3)), np.ones(1, bool)))
    assert_allclose(bold_covariance(model), covariance)


def test_rounding_errors_do_not_grow_over_a_long_series_with_slow_modes():
    """Given data of no weight, the smoothed moments are the stationary ones."""
    slow, rates = 0.2 * paper_network(), -np.linspace(0.05, 1, 7)
    model = sample_dynamics(slow, rates, 1.0, np.ones((7, 8)), np.full(7, 1e14), 2.0)
    keep = np.arange(600) % 7 > 0  # gaps, so that no step is reused
    moments = _smoother.smooth(model, [Run(np.zeros((600, 7)), keep)])
    assert_allclose(moments.previous / moments.n_steps, model.stationary_covariance, atol=1e-3)
    assert_array_equal(moments.previous, moments.previous.T)
