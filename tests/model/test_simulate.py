import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rsdcm_bids import InputError
from rsdcm_bids.model import _balloon, paper_network, random_network, simulate_bold

ONE_EDGE = np.array([[-0.5, 0], [0.6, -0.5]])  # region 0 drives region 1


@pytest.mark.parametrize(("noise", "rates"), [("white", None), ("var", [-0.2, -0.9])])
def test_lagged_correlations_are_those_of_the_model_spectrum(noise, rates):
    bold = simulate_bold(
        ONE_EDGE, 6000, 2.0, noise=noise, drive_rates=rates, balloon=_balloon.PRIOR_MEAN, snr=np.inf
    )
    times, omega = np.arange(0, 40, 0.1), np.linspace(-4, 4, 801)
    hrf = _balloon.impulse_responses(_balloon.PRIOR_MEAN, times)[0]
    gain = abs(np.exp(-1j * np.outer(omega, times)) @ hrf) ** 2
    g = np.linalg.inv(1j * omega[:, None, None] * np.eye(2) - ONE_EDGE)
    drive = 1 if rates is None else 1 / (omega[:, None, None] ** 2 + np.square(rates))
    spectrum = gain[:, None, None] * (g * drive) @ g.conj().mT
    scale = np.sqrt(spectrum.sum(0).real.diagonal())
    expected = np.tensordot(np.exp(2j * omega), spectrum, 1).real / np.outer(scale, scale)
    found = np.corrcoef(bold[1:].T, bold[:-1].T)[:2, 2:]
    assert_allclose(found, expected, atol=0.04)
    assert found[1, 0] > found[0, 1] + 0.15  # the source's past tells of the target's future


def test_snr_is_a_ratio_of_variances_in_each_region():
    clean, noisy = (simulate_bold(ONE_EDGE, 2000, 0.72, snr=snr) for snr in (np.inf, 4))
    assert_allclose(clean.var(0) / (noisy - clean).var(0), 4, rtol=0.1)


def test_the_seed_decides_the_result():
    first, again, other = (simulate_bold(ONE_EDGE, 20, 2, random_state=s) for s in (1, 1, 2))
    assert first.shape == (20, 2)
    assert_array_equal(first, again)
    assert abs(first - other).min() > 0


@given(st.integers(2, 30), st.integers(0, 1000))
def test_random_networks_are_sparse_and_stable(n, seed):
    network = random_network(n, random_state=seed)
    assert np.linalg.eigvals(network).real.max() < 0
    assert_array_equal(network.diagonal(), -0.5)
    assert_array_equal((network != 0).sum(1), 1 + min(3, n - 1))


def test_paper_network_is_that_of_the_published_simulations(test_data):
    assert_allclose(paper_network(), np.load(test_data / "simulated/paper_white.npz")["truth"][0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"connectivity": [[0, 1], [1, 0]]}, "not stable"),
        ({"connectivity": np.ones((2, 3))}, "square"),
        ({"connectivity": [[-1, np.nan], [0, -1]]}, "missing"),
        ({"t_r": 0}, "t_r"),
        ({"t_r": 2e6}, "in seconds"),
        ({"n_volumes": 1.5}, "n_volumes"),
        ({"snr": -1}, "snr"),
        ({"noise": "pink"}, "pink"),
        ({"drive_rates": -1}, "White noise"),
        ({"noise": "ar", "drive_rates": [-1, -2]}, "one value"),
        ({"noise": "var", "drive_rates": [-1, 2]}, "negative"),
        ({"balloon": [1, 1, 1]}, "shape"),
        ({"balloon": [0.6, 0.4, 1, 0.3, 1.2]}, "below 1"),
        ({"activity_sd": 500}, "diverged"),
    ],
)
def test_bad_settings_are_named(change, message):
    with pytest.raises(InputError, match=message):
        simulate_bold(**{"connectivity": ONE_EDGE, "n_volumes": 20, "t_r": 2.0} | change)
