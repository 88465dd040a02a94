"""GroupDCM on simulated people whose networks are known."""

import io
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import zscore
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from rsdcm_bids import GroupDCM, InputError, SparseDCM
from rsdcm_bids.analysis import rho_ec, rmse
from rsdcm_bids.inference._spectral._parameters import unpack
from rsdcm_bids.inference._spectral._regions import widest_spreads
from rsdcm_bids.inference._study import _consensus, _learn, _refit
from rsdcm_bids.model import random_network, simulate_bold

TYPICAL = np.array(
    [
        [-0.5, 0.0, 0.0, -0.25],
        [0.4, -0.5, 0.0, 0.0],
        [0.0, 0.35, -0.5, 0.0],
        [0.0, 0.0, 0.3, -0.5],
    ]
)
VARIED = (1, 0)
"""The one edge on which people differ."""
NAMES = ["V1", "V5", "PPC", "FEF"]
APART = ~np.eye(4, dtype=bool)


def person(seed, volumes=600, t_r=2.0, change=None):
    network = TYPICAL.copy()
    network[VARIED] += 0.25 * np.sin(2.4 * seed) if change is None else change
    return network, simulate_bold(network, volumes, t_r, random_state=seed)


@pytest.fixture(scope="module")
def people():
    return list(zip(*map(person, range(12)), strict=True))


@pytest.fixture(scope="module")
def study(people):
    return GroupDCM(2.0).fit([pd.DataFrame(series, columns=NAMES) for series in people[1]])


@pytest.fixture(scope="module")
def few(people):
    return [series[:150] for series in people[1][:5]]


@pytest.fixture(scope="module")
def small(few):
    return GroupDCM(2.0).fit(few)


def test_the_population_is_found_the_right_way_round(study):
    assert study.converged_
    assert rho_ec(study.connectivity_, TYPICAL) > 0.97
    present = (TYPICAL != 0) & APART
    assert (study.direction_probability_[present] > 0.95).all()
    assert study.direction_probability_ + study.direction_probability_.T == pytest.approx(1)
    assert (study.inclusion_probability_[present] > 0.95).all()
    assert (abs(study.connectivity_ - TYPICAL) < 3 * study.connectivity_sd_)[APART].all()


def test_the_populations_decays_are_the_mean_of_the_peoples(study):
    decays = np.mean([model.connectivity_.diagonal() for model in study.models_], axis=0)
    assert study.connectivity_.diagonal() == pytest.approx(decays, abs=0.02)


def test_a_large_sparse_studys_decays_neither_shrink_nor_run_away():
    truth = random_network(100)
    scans = [simulate_bold(truth, 300, 2.0, random_state=seed) for seed in range(6)]
    decays = GroupDCM(2.0, prior="sparse")._learn(scans).connectivity_.diagonal()
    assert decays.mean() == pytest.approx(-0.5, abs=0.05)
    assert decays == pytest.approx(-0.5, abs=0.08)


def test_the_edge_on_which_people_differ_has_the_widest_spread(study):
    spread = study.between_sd_ * APART
    assert np.unravel_index(spread.argmax(), spread.shape) == VARIED
    assert 0.12 < spread[VARIED] < 0.24


def test_refits_beat_single_fits_and_keep_people_apart(study, people):
    networks, scans = people
    singles = [SparseDCM(2.0).fit(series) for series in scans]
    errors = [
        np.mean([rmse(m.connectivity_, a) for m, a in zip(models, networks, strict=True)])
        for models in (study.models_, singles)
    ]
    assert errors[0] < 0.85 * errors[1]
    found = [model.connectivity_[VARIED] for model in study.models_]
    assert np.corrcoef(found, [network[VARIED] for network in networks])[0, 1] > 0.6
    assert all(model.converged_ for model in study.models_)


def test_a_new_scan_leaves_the_study_as_it_is(study, people):
    before = study.connectivity_.copy()
    again = study.fit_scan(pd.DataFrame(people[1][3], columns=NAMES)[NAMES[::-1]])
    assert again.connectivity_ == pytest.approx(study.models_[3].connectivity_)
    assert list(again.feature_names_in_) == NAMES
    assert np.array_equal(study.connectivity_, before)
    assert again.sample(50).shape == (50, 4)
    assert again.score(people[1][3]) > again.score(people[1][3][:, ::-1])


def test_a_short_scan_shrinks_to_the_population_and_not_to_zero(study):
    model = study.fit_scan(person(50, volumes=60, change=0.0)[1])
    assert rmse(model.connectivity_, study.connectivity_) < 0.04


def test_deviations_are_z_scores_that_single_out_a_changed_edge(study):
    usual = np.array([study.deviation(study.fit_scan(person(k)[1])) for k in range(100, 112)])
    assert 0.75 < usual[:, APART].std() < 1.25
    assert 0.6 < usual[:, ~APART].std() < 1.5
    network = TYPICAL.copy()
    network[2, 1] = -0.3
    z = study.deviation(study.fit_scan(simulate_bold(network, 600, 2.0, random_state=1)))
    assert z[2, 1] == -abs(z).max() < -3
    assert np.sort(abs(z[APART]))[-2] < 3.5


def test_a_late_region_leaves_the_unshrunk_edges_as_they_were(study):
    changes = []
    for seed in range(60, 70):  # the two samplings differ in their noise
        series = person(seed, change=0.0, t_r=1.0, volumes=1201)[1]
        late = np.where(np.arange(4) == 1, series[:-1], series[1:])
        models = [study.fit_scan(own[::2]) for own in (series[1:], late)]
        changes.append(models[1].unshrunk_connectivity_ - models[0].unshrunk_connectivity_)
    assert abs(np.mean(changes, axis=0)[APART]).max() < 0.03


def test_unshrunk_edges_are_those_of_a_fit_with_free_responses(study):
    network = TYPICAL.copy()
    network[VARIED] = 0.7
    series, stored = simulate_bold(network, 600, 2.0, random_state=0), study._stored
    variation = stored.study.variation
    spread = widest_spreads(variation.spread, stored.study.protocol.settings)
    free = replace(stored.study, variation=replace(variation, spread=spread))
    refitted = GroupDCM(2.0)._adopt(replace(stored, study=free)).fit_scan(series)
    found = study.fit_scan(series).unshrunk_connectivity_
    assert found[APART] == pytest.approx(refitted.unshrunk_connectivity_[APART], abs=0.03)


def test_a_large_departure_does_not_spill_into_other_unshrunk_edges(study, monkeypatch):
    pairs = [[person(k, change=change)[1] for change in (-0.3, 0.3)] for k in range(70, 74)]

    def spill():
        found = np.array([[study.fit_scan(y).unshrunk_connectivity_ for y in two] for two in pairs])
        change = np.diff(found.mean(0), axis=0)[0] * APART
        change[VARIED] = 0
        return np.linalg.norm(change)

    released = spill()
    monkeypatch.setattr(_refit, "freed", lambda search, *_: search)
    assert released < 0.8 * spill()


def test_a_single_fit_has_no_deviation(study, people):
    with pytest.raises(InputError, match="not fitted under this study"):
        study.deviation(SparseDCM(2.0).fit(people[1][0]))


def test_nor_has_a_fit_under_another_study(study, small):
    with pytest.raises(InputError, match="not fitted under this study"):
        study.deviation(small.models_[0])


def test_the_errors_fall_with_the_root_of_the_people(study, people):
    fewer = GroupDCM(2.0)._learn(people[1][:6])
    ratio = (fewer.connectivity_sd_ / study.connectivity_sd_)[(TYPICAL != 0) & APART]
    assert 1.15 < np.median(ratio) < 1.7


def test_people_who_are_alike_are_found_to_be(study):
    alike = GroupDCM(2.0)._learn([person(k, change=0.0)[1] for k in range(12)])
    assert alike.between_sd_[VARIED] < 0.35 * study.between_sd_[VARIED]


def test_many_real_people_do_not_trade_their_edges_for_a_global_signal(test_data):
    file = np.load(test_data / "studies/lemon_age.npz")
    scans, masks = file["bold"][:40, :, :15].astype(float), file["keep"][:40]
    found = GroupDCM(float(file["tr"]))._learn(list(scans), sample_masks=list(masks)).connectivity_
    correlations = [np.corrcoef(scan[keep].T) for scan, keep in zip(scans, masks, strict=True)]
    partial = -np.linalg.inv(correlations + 0.1 * np.eye(15)).mean(0)
    assert rho_ec(found + found.T, partial) > 0.95


def test_many_people_do_not_outvote_the_priors_that_no_scan_can_replace(monkeypatch):
    network = 2.5 * (0.1 - 1.1 * np.eye(5))

    def scan(seed):
        """Every scan pulls for a global signal, and for a colour of each region's own."""
        bold, other = (simulate_bold(network, 100, 2.0, snr=30, random_state=k) for k in seed)
        poles = np.linspace(-0.3, 0.7, 5)
        own = [lfilter([1], [1, -pole], series) for pole, series in zip(poles, bold.T, strict=True)]
        return zscore(np.transpose(own)) + 0.3 * zscore(other[:, :1])

    scans, study = [scan((k, 100 + k)) for k in range(20)], GroupDCM(2.0, prior="dense")
    held = unpack(study._learn(scans)._stored.study.centre)
    monkeypatch.setattr(_learn, "_of_population", lambda settings, _: settings)
    outvoted = unpack(study._learn(scans)._stored.study.centre)
    assert abs(held.loadings.mean()) < 0.85 * abs(outvoted.loadings.mean())
    assert held.colour.std() < 0.3 * outvoted.colour.std()


def test_a_dense_study_learns_how_pairs_vary_and_claims_them():
    rng, n = np.random.default_rng(0), 12

    def symmetric(sd):
        upper = np.triu(rng.normal(0, sd, (n, n)), 1)
        return upper + upper.T

    mean = 2.5 * (symmetric(0.08) - np.eye(n))
    networks = [mean + symmetric(0.1) for _ in range(10)]
    scans = [simulate_bold(a, 400, 2.0, snr=30, random_state=k) for k, a in enumerate(networks)]
    study, apart = GroupDCM(2.0).fit(scans), ~np.eye(n, dtype=bool)
    assert study.prior_ == study.models_[0].prior_ == "dense"
    assert rho_ec(study.connectivity_, mean) > 0.9
    assert np.median(study.between_sd_[apart]) == pytest.approx(0.1, rel=0.4)
    claimed = (study.pair_probability_ > 0.95) & apart
    assert claimed.mean() > 0.3
    assert (np.sign(study.connectivity_ + study.connectivity_.T) == np.sign(mean))[claimed].all()
    own = [
        rho_ec(m.connectivity_ - study.connectivity_, a - mean)
        for m, a in zip(study.models_, networks, strict=True)
    ]
    assert np.mean(own) > 0.3
    assert (study.deviation(study.models_[0]).diagonal() == 0).all()  # the decays are held


def test_the_order_of_scans_and_regions_and_the_threads_change_nothing(small, few):
    order = [2, 0, 3, 1]
    other = GroupDCM(2.0, n_jobs=2).fit([series[:, order] for series in few[::-1]])
    assert other.connectivity_ == pytest.approx(small.connectivity_[np.ix_(order, order)], abs=1e-3)


def test_several_scans_of_one_person_count_once(small, few):
    twice = GroupDCM(2.0).fit([*few, few[0], few[0]], people=[*"abcde", "a", "a"])
    assert twice.n_people_ == 5
    assert len(twice.models_) == 7
    assert twice.connectivity_ == pytest.approx(small.connectivity_, abs=5e-3)
    assert twice.connectivity_sd_ == pytest.approx(small.connectivity_sd_, rel=0.05)


def test_data_on_disk_give_the_same_study(small, few, monkeypatch):
    monkeypatch.setattr(_learn, "FILE_BYTES", 1)
    assert np.array_equal(GroupDCM(2.0).fit(few).connectivity_, small.connectivity_)


def test_remembered_evaluations_change_nothing(small, few, monkeypatch):
    monkeypatch.setattr(_consensus, "REMEMBERED", 0)
    assert np.array_equal(GroupDCM(2.0).fit(few).connectivity_, small.connectivity_)


def test_scans_may_differ_in_length_rate_censoring_and_regions():
    rates = [2.0, 1.0, 2.0, 0.8, 2.5, 2.0, 1.5, 2.0]
    scans = [person(k, round(500 / t_r) + 9 * k, t_r, 0.0)[1] for k, t_r in enumerate(rates)]
    scans[0][:, 2] = np.nan
    masks = [None] * 8
    masks[2] = np.arange(len(scans[2])) % 30 > 4
    scans[2][~masks[2]] = 1e6
    scans[5] = [scans[5][:100], scans[5][100:]]
    study = GroupDCM(rates)
    features = study.fit_transform(scans, sample_masks=masks)
    assert rho_ec(study.connectivity_, TYPICAL) > 0.95
    assert [model.t_r for model in study.models_] == rates
    assert study.models_[0].n_features_in_ == 3
    assert np.isnan(features).sum(1).tolist() == [6] + [0] * 7
    assert features[2] == pytest.approx(study.models_[2].connectivity_[APART])
    with pytest.raises(InputError, match="Pass t_r"):
        study.fit_scan(scans[1])
    assert study.transform([scans[1]], t_r=1.0)[0] == pytest.approx(features[1])


def test_a_region_that_no_scan_has_is_missing_until_a_new_scan_brings_it(few, people):
    study = GroupDCM(2.0).fit([np.where(np.arange(4) == 2, np.nan, series) for series in few])
    missing = (np.arange(4) == 2) | (np.arange(4) == 2)[:, None]
    assert np.array_equal(np.isnan(study.connectivity_), missing)
    model = study.fit_scan(people[1][9])
    assert model.connectivity_[2, 1] > 0.1
    assert np.array_equal(np.isnan(study.deviation(model)), missing)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "white", "snr": 10, "common_signals": 0},
        {"noise": "var", "temper": 0.5},
        {"noise": "powerlaw", "common_signals": 2, "band": (0.01, 0.1)},
    ],
)
def test_settings_reach_every_refit(few, options):
    study = GroupDCM(2.0, **options).fit(few)
    assert rho_ec(study.connectivity_, TYPICAL) > 0.8
    model = study.models_[0]
    assert model.noise == options["noise"]
    for name in {"temper", "common_signals", "band"} & set(options):
        assert getattr(model, f"{name}_") == getattr(study, f"{name}_") == options[name]


def test_a_saved_study_opens_whole_with_its_anatomy_and_blur(few):
    structure = np.ones((4, 4))
    structure[2, 1] = 0
    positions = np.outer(range(4), [12, 0, 0])
    study, file = GroupDCM(2.0, structure=structure, positions=positions).fit(few), io.BytesIO()
    model = study.models_[0]
    assert study.connectivity_[2, 1] == study.between_sd_[2, 1] == model.connectivity_[2, 1] == 0
    assert np.isfinite(study.deviation(model)).all()
    study.save(file)
    file.seek(0)
    loaded = GroupDCM.load(file)
    for name in (name for name in vars(study) if name.endswith("_") and name != "models_"):
        assert np.array_equal(getattr(loaded, name), getattr(study, name)), name
    assert loaded.models_[4].score(few[0]) == study.models_[4].score(few[0])
    assert loaded.fit_scan(few[0]).connectivity_ == pytest.approx(model.connectivity_, abs=1e-9)


def test_a_study_and_a_model_are_not_taken_for_each_other(small, tmp_path):
    small.save(tmp_path / "study.npz")
    small.models_[0].save(tmp_path / "model.npz")
    with pytest.raises(InputError, match=r"study\.npz was saved by GroupDCM"):
        SparseDCM.load(tmp_path / "study.npz")
    with pytest.raises(InputError, match=r"model\.npz was saved by SparseDCM"):
        GroupDCM.load(tmp_path / "model.npz")


def test_in_a_pipeline_it_never_sees_the_outcome(small, few):
    pipeline = make_pipeline(clone(small), Ridge()).fit(few, np.arange(5))
    assert np.array_equal(pipeline[0].connectivity_, small.connectivity_)
    assert pipeline.predict(few[:2]).shape == (2,)


def test_its_features_are_named_source_to_target(study, people):
    features = copy(study).set_output(transform="pandas").transform([people[1][0]])
    assert features["V1->V5"].item() == pytest.approx(study.models_[0].connectivity_[1, 0])


def test_few_people_are_announced(few):
    with pytest.warns(UserWarning, match="fewer than 5"):
        GroupDCM(2.0).fit(few[:3])
    with pytest.raises(InputError, match="at least 3 people"):
        GroupDCM(2.0).fit(few, people=[*"aabbb"])


def named(series, names=NAMES):
    return pd.DataFrame(series, columns=names)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: GroupDCM(2.0, method="em").fit(s), "needs 'spectral'"),
        (lambda s: GroupDCM([2.0, 2.0]).fit(s), "t_r has 2 items, but there are 5 scans"),
        (lambda s: GroupDCM([2, 2, 2, 2, 2000]).fit(s), "not milliseconds"),
        (lambda s: GroupDCM(2.0).fit(s[0]), "must be a list"),
        (lambda s: GroupDCM(2.0).fit(dict(enumerate(s))), "is a dict"),
        (lambda s: GroupDCM(2.0).fit([]), "is empty"),
        (lambda s: GroupDCM(2.0).fit(s, people=[1, 2, 3, 4, None]), "none may be missing"),
        (lambda s: GroupDCM(2.0).fit([*s, s[0][:, :3]]), "Scan 5 .* 3 columns"),
        (lambda s: GroupDCM(2.0).fit([*s, s[0][:20]]), "Scan 5 .* too few volumes"),
        (lambda s: GroupDCM(2.0, band=(0.1, 0.12)).fit([*s, s[0][:50]]), "Scan 5 .* the band"),
        (lambda s: GroupDCM(2.0).fit([*s, s[0] * np.nan]), "Scan 5 .* too few volumes"),
        (
            lambda s: GroupDCM(2.0).fit([*s, s[0] * [np.nan, 1, 0, 1]]),
            "Scan 5 .* constant in column 2",
        ),
        (lambda s: GroupDCM(2.0).fit([*map(named, s), named(s[0], [*"abcd"])]), "same atlas"),
        (lambda s: GroupDCM(2.0, structure=np.ones((3, 3))).fit(s), "structure has shape"),
    ],
)
def test_bad_input_is_named(few, call, message):
    with pytest.raises(InputError, match=message):
        call(few)
