"""Censored volumes are missing data."""

import numpy as np
import pytest

from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import rmse
from rsdcm_bids.inference._records import Run
from rsdcm_bids.inference._spectral import _censoring
from rsdcm_bids.inference._spectral._process import Process
from rsdcm_bids.model import paper_network

KEEP = np.arange(600) % 17 > 3


def test_censored_values_have_no_effect_however_they_are_marked(bold):
    expected = SparseDCM(2.0).fit(bold, KEEP).connectivity_
    spiked, missing = np.where(KEEP[:, None], bold, 1e9), np.where(KEEP[:, None], bold, np.nan)
    for series, mask in [(spiked, np.flatnonzero(KEEP)), (missing, None), (missing, KEEP)]:
        np.testing.assert_array_equal(SparseDCM(2.0).fit(series, mask).connectivity_, expected)


def test_keeping_the_time_axis_beats_closing_it_up(bold):
    keep = np.random.default_rng(0).random(600) > 0.3
    whole, closed = SparseDCM(2.0).fit(bold, keep), SparseDCM(2.0).fit(bold[keep])
    truth = paper_network()
    assert rmse(whole.connectivity_, truth) < 0.8 * rmse(closed.connectivity_, truth)


def test_completion_has_the_joint_gaussians_conditional_moments(monkeypatch):
    monkeypatch.setattr(_censoring, "N_DRAWS", 3000)
    monkeypatch.setattr(_censoring, "TOLERANCE", 1e-14)
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((3, 2, 3)) + 1j * rng.standard_normal((3, 2, 3))
    knots = np.array([0.04, 0.1, 0.17])
    spectrum = roots @ roots.conj().swapaxes(1, 2)
    process = Process(2.0, (0.01, 0.2), knots, spectrum, knots, np.full((3, 2), 0.7))
    keep = np.ones(20, bool)
    keep[[4, 5, 11]] = False
    series = rng.standard_normal((20, 2)) * keep[:, None]
    gaps = _censoring.Gaps(Run(series, keep), 2.0, rng)
    (completed,) = _censoring.complete([gaps], process)

    length = len(gaps.white)
    index, _ = process.locate(np.fft.rfftfreq(length, 2.0))
    each = np.where(index[:, None, None] >= 0, spectrum[index], 0.7 * np.eye(2))
    lagged = np.fft.irfft(each, length, axis=0)
    joint = np.block([[lagged[s - t] for t in range(20)] for s in range(20)])
    seen = np.repeat(keep, 2)
    gain = joint[~seen][:, seen] @ np.linalg.inv(joint[seen][:, seen])
    assert completed[0].ravel()[~seen] == pytest.approx(gain @ series.ravel()[seen], abs=1e-5)
    errors = completed[1:].reshape(3000, -1)
    covariance = joint[~seen][:, ~seen] - gain @ joint[seen][:, ~seen]
    assert errors[:, ~seen].T @ errors[:, ~seen] == pytest.approx(
        covariance, abs=0.08 * covariance.max()
    )
    assert not errors[:, seen].any()
