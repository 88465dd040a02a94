"""`rsdcm demo` and `rsdcm fit`, through the installed command."""

import re

import numpy as np
import pandas as pd
import pytest

from rsdcm_bids import SparseDCM
from tests.inputs import NAMES, T_R, only, read_tsv, run, save_table, sidecar, signal


def test_the_demo_recovers_its_network_and_says_so_truthfully(tmp_path):
    output = run("rsdcm", "demo", "demo", "--subjects", 1, cwd=tmp_path)
    truth = read_tsv(tmp_path / "demo" / "truth_relmat.tsv", index_col=0)
    estimate = read_tsv(only(tmp_path, "*_stat-effective_*.tsv"), index_col=0)
    assert list(estimate.columns) == list(truth.columns)
    edges = ~np.eye(len(truth), dtype=bool)
    correlation = np.corrcoef(truth.to_numpy()[edges], estimate.to_numpy()[edges])[0, 1]
    assert correlation > 0.7 and re.search(rf"sub-01 +{correlation:.2f} ", output)
    assert output.count(str(only(tmp_path, "sub-01.html")))


def test_the_demo_leaves_real_data_alone(tmp_path):
    (tmp_path / "fmriprep" / "sub-01").mkdir(parents=True)
    assert "new folder" in run("rsdcm", "demo", tmp_path, expect=2)
    assert len(list(tmp_path.rglob("*"))) == 2


def test_tables_as_people_save_them_give_the_librarys_fit(tmp_path):
    table = pd.DataFrame(signal()[:, :3], columns=["a", "<b>", "None"]).assign(gap=np.nan)
    table.loc[[10, 11]] = np.nan
    for folder in ("one", "two"):
        (tmp_path / folder).mkdir()
    save_table(tmp_path / "one" / "rest.tsv", table)
    table.to_csv(
        tmp_path / "two" / "rest.csv", sep=";", decimal=",", encoding="utf-16", na_rep="NaN"
    )
    run("rsdcm", "fit", "one/rest.tsv", "two/rest.csv", "--tr", T_R, "-o", "out", cwd=tmp_path)
    expected = np.full((4, 4), np.nan)
    expected[:3, :3] = SparseDCM(T_R).fit(table.iloc[:, :3]).connectivity_
    for name in ("one_rest", "two_rest"):
        matrix = read_tsv(only(tmp_path, f"{name}_stat-effective_desc-ar_relmat.tsv"), index_col=0)
        assert list(matrix.index) == list(table.columns)
        np.testing.assert_allclose(matrix, expected, atol=1e-4)
    assert (tmp_path / "out" / "report.html").exists()


def test_bad_tables_are_named_and_do_not_stop_a_good_one(tmp_path):
    good = pd.DataFrame(signal(), columns=NAMES)[["a", "c"]]
    stray = good.copy()
    stray.loc[7, "c"] = np.nan
    tables = {
        "missing": (stray, "volume 7"),
        "constant": (good.assign(c=1.0), "constant"),
        "twice": (good.assign(c=good["a"]), "duplicated"),
        "short": (good[:15], "too few volumes"),
        "sideways": (good.T.reset_index(), "ranspose"),
        "wide": (pd.DataFrame(np.random.default_rng(0).random((50, 3000))).add_prefix("r"), "MB"),
        "good": (good, ""),
    }
    paths = [save_table(tmp_path / f"{name}.tsv", table) for name, (table, _) in tables.items()]
    out = tmp_path / "out"
    run("rsdcm", "fit", *paths, "--tr", T_R, "-o", out, "--bootstrap", 2, expect=1)
    rows = read_tsv(out / "status.tsv", index_col="run", dtype=str).fillna("")
    assert list(rows.index[rows.status == "fitted"]) == ["good"]
    for name, (_, cause) in tables.items():
        assert cause in rows.reason[name]
    frequency = only(out, "*_stat-selectionfrequency_desc-ar_relmat.tsv")
    assert (
        read_tsv(frequency, index_col=0).loc["c", "a"] == 1 and sidecar(frequency)["Bootstrap"] == 2
    )


@pytest.mark.parametrize(("options", "cause"), [([], "--tr"), (["--tr", 2000], "milliseconds")])
def test_fit_needs_a_plausible_repetition_time(tmp_path, options, cause):
    table = save_table(tmp_path / "rest.tsv", signal())
    assert cause in run("rsdcm", "fit", table, "-o", tmp_path / "out", *options, expect=2)
    assert not (tmp_path / "out").exists()
