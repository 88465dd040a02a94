import json

import numpy as np

from rsdcm_bids import SparseDCM
from rsdcm_bids.analysis import diagnose
from rsdcm_bids.model import paper_network, simulate_bold


def check(series, mask=None, **options):
    result = diagnose(SparseDCM(2.0, **options).fit(series, mask), series, mask)
    return json.loads(json.dumps(result, allow_nan=False))


def test_a_real_network_passes():
    result = check(simulate_bold(paper_network(), 600, 2.0))
    assert result["HeldOutGain"] > 0.5
    assert min(result["SplitHalfAgreement"], result["SplitHalfDirectionAgreement"]) > 0.7
    assert result["Warnings"] == []


def test_unconnected_regions_are_said_not_to_carry_a_network():
    warnings = " ".join(check(simulate_bold(-0.5 * np.eye(10), 300, 2.0))["Warnings"])
    assert "no better than a model with no connections" in warnings
    assert "different networks" in warnings


def test_halves_with_reversed_edges_disagree_on_direction():
    truth = -0.6 * np.eye(6) + 0.45 * np.eye(6, k=1)
    result = check([simulate_bold(a, 500, 2.0) for a in (truth, truth.T)])
    assert result["SplitHalfDirectionAgreement"] < -0.5
    assert any("directions" in warning for warning in result["Warnings"])


def test_a_short_scan_is_unchecked_and_not_an_error():
    result = check(simulate_bold(paper_network(), 60, 2.0))
    assert result["HeldOutGain"] is None
    assert "reliability is unknown" in result["Warnings"][-1]


def test_spikes_censoring_and_a_narrow_band_are_named():
    series = simulate_bold(paper_network(), 400, 2.0)
    series[[10, 20]] += 30 * series.std(0)
    warnings = " ".join(check(series, np.arange(400) % 10 < 5, band=(0, 0.1))["Warnings"])
    for phrase in ("2 kept volumes are extreme", "50% of the volumes", "up to 0.10 Hz"):
        assert phrase in warnings
