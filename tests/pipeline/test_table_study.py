"""`rsdcm study`: plain tables from several sites, and the table that lists them."""

import os
import shutil
import signal

import numpy as np
import pandas as pd
import pytest

from rsdcm_bids import InputError, load_results
from rsdcm_bids.cli._tools import main
from rsdcm_bids.derivatives._group_files import find_analyses
from rsdcm_bids.model import simulate_bold
from rsdcm_bids.pipeline import _participant
from rsdcm_bids.pipeline._table_study import name_scans, with_regions
from rsdcm_bids.reports._group import write_group_report
from rsdcm_bids.tables._people import read_scan_list
from tests.inputs import read_tsv, save_table, snapshot
from tests.pipeline.group_study import chain
from tests.pipeline.quick import hurry

NAMES = ["a", "b", "c", "d"]
SITES = {"north": (2.0, 300), "south": (1.0, 500)}


def call(folder, *options):
    """The command in this process, whose jobs are forked and so inherit `hurry`."""
    words = ["study", folder / "scans.csv", "-o", folder / "out", "--nprocs", 2, "--temper", 1]
    words += ["--common-signals", 0, "--n-permutations", 999, "--positions", folder / "xyz.tsv"]
    words += ["--atlas-labels", folder / "xyz.tsv", *options]
    with pytest.MonkeyPatch.context() as patch:
        hurry(patch)
        patch.setattr("signal.signal", lambda *_: None)
        patch.setattr("rsdcm_bids.cli._running._set_up_log", lambda _: None)
        return main(list(map(str, words)))


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Patients have an edge from a to b. P_1's columns are turned, P_2 lacks d, P_3 is damaged."""
    folder, rows = tmp_path_factory.mktemp("tables"), []
    for k in range(15):
        site, sick = list(SITES)[k // 8], k % 2
        t_r, length = SITES[site]
        bold = simulate_bold(chain(0.7 * sick), length, t_r, snr=20, random_state=k)
        series = pd.DataFrame(bold, columns=NAMES)[{1: NAMES[::-1], 2: NAMES[:3]}.get(k, NAMES)]
        (folder / f"P_{k}").mkdir()
        save_table(folder / f"P_{k}/rois.tsv", series)
        row = {"File": f"P_{k}/rois.tsv", "participant_id": f"P_{k}", "TR": t_r, "site": site}
        row["mean_fd"] = {4: 0.9, 5: None}.get(k, 0.1)
        rows.append(row | {"group": ["control", "patient"][sick], "twin": 1 - sick})
    (folder / "P_3/rois.tsv").write_text("a\tb\tc\td\n1\t2\n")
    pd.DataFrame(rows).to_csv(folder / "scans.csv", index=False)
    places = {"x": [0, 30, 60, 90], "y": 0, "z": 0, "network": ["in", "out", "out", "out"]}
    save_table(folder / "xyz.tsv", {"name": NAMES} | places)
    return folder


def test_a_study_of_two_sites_with_one_bad_table(tables, tmp_path):
    folder = shutil.copytree(tables, tmp_path / "study")
    assert call(folder, "--formula", "group + site") == 1
    (files,) = find_analyses(folder / "out/group")
    assert files.matrix("group", "z").stack().idxmax() == ("b", "a")
    assert files.matrix("group", "pfwe").loc["b", "a"] < 0.05
    assert files.matrix("mean", "n").loc[["b", "d"], "a"].tolist() == [14, 13]
    summary = files.summary()
    assert summary["LeftOut"] == {"P3": "no fit"} and summary["StudyModel"]["NumberOfScans"] == 14
    assert any("repetition time (1, 2), which follows from site" in w for w in summary["Warnings"])
    assert set(files.findings().query("family == 'network'")["target"]) == {"in", "out"}
    assert read_tsv(folder / "out/sub-P3/sub-P3_status.tsv")["status"].tolist() == ["failed"]
    restless, unknown = (read_tsv(folder / f"out/sub-P{k}/sub-P{k}_status.tsv") for k in (4, 5))
    assert "displacement is 0.90 mm" in restless["concerns"][0]
    assert unknown["soundness"][0] == "sound"
    assert "motion is not known for 1 of the runs" in write_group_report(folder / "out").read_text()

    results = load_results(folder / "out")
    turned = results.scans[results.scans["file"] == "P_1/rois.tsv"]
    assert results.matrices(scans=turned)[0].loc["b", "a"] > 0.3
    assert results.scans.groupby("tr").size().to_dict() == {1: 7, 2: 7}
    np.testing.assert_array_equal(np.array(summary["Regions"]["Centroid"])[:, 0], [0, 30, 60, 90])

    fits = snapshot(folder / "out", "*.npz")
    scans = pd.read_csv(folder / "scans.csv").drop(3)
    scans[::-1].to_csv(folder / "scans.csv", index=False)
    assert call(folder, "--formula", "group") == 0
    assert snapshot(folder / "out", "*.npz") == fits


@pytest.mark.parametrize(
    ("formula", "message"),
    [("group + twin", "'twin' cannot be estimated"), ("age", "no column 'age'.*TR, site, mean_fd")],
)
def test_a_wrong_design_is_refused_before_any_fit(tables, caplog, formula, message):
    assert call(tables, "--formula", formula) == 2
    assert pd.Series([caplog.text]).str.contains(message).all()
    assert call(tables, "--formula", "group", "--dry-run") == 0
    assert not (tables / "out").exists()


def test_motion_in_words_is_passed_over_with_a_warning(tables, tmp_path, caplog):
    folder = shutil.copytree(tables, tmp_path / "study")
    scans = pd.read_csv(folder / "scans.csv")
    caplog.set_level("INFO", "rsdcm_bids")
    scans.assign(mean_fd=["low", "high", "low"] * 5).to_csv(folder / "scans.csv", index=False)
    assert call(folder, "--formula", "group", "--dry-run") == 0
    assert "judged without their motion" in caplog.text


def test_a_damaged_table_stops_nobody_where_sidecars_give_the_times(tables, tmp_path, caplog):
    folder = shutil.copytree(tables, tmp_path / "study")
    scans = pd.read_csv(folder / "scans.csv")
    for file, t_r in zip(scans["File"], scans.pop("TR"), strict=True):
        (folder / file).with_suffix(".json").write_text(f'{{"RepetitionTime": {t_r}}}')
    scans.to_csv(folder / "scans.csv", index=False)
    caplog.set_level("INFO", "rsdcm_bids")
    assert call(folder, "--formula", "group", "--dry-run") == 0
    assert "P_3/rois.tsv is left out" in caplog.text and "14 people" in caplog.text


def listed(folder, *rows, t_r=2.0):
    (path := folder / "scans.tsv").write_text("\n".join(["file;participant_id;tr", *rows]))
    return name_scans(read_scan_list(path)[0], path, t_r)


def test_scans_are_named_for_their_files(tmp_path):
    scans = listed(tmp_path, "pre/x.1D;sub-01;", "post/x.1D;01;0,8", "sub-02_rest.tsv;02;")
    assert [(scan.run, scan.t_r) for scan in scans] == [
        ("sub-01_scan-prex", 2),
        ("sub-01_scan-postx", 0.8),
        ("sub-02_scan-rest", 2),
    ]
    assert scans[0].path == tmp_path / "pre/x.1D"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["a.tsv;1;2", "./a.tsv;2;2"], "repeats the file"),
        (["a.tsv;P-1;2", "b.tsv;p1;2"], "line 3.*'p1' would be the same as that of 'P-1'"),
        (["a.tsv;n/a;2", "b.tsv;2;2"], "line 2: no participant_id"),
        (["a.tsv;1;2", "b.tsv;2;2000"], "line 3: tr is 2000"),
        (["a.tsv;1;2", "b.tsv;2;n/a"], "line 3: no repetition time"),
        (["a-1.tsv;1;2", "a_1.tsv;1;2"], "nearly the same names"),
    ],
)
def test_a_faulty_list_is_refused_with_its_line(tmp_path, rows, message):
    save_table(tmp_path / "b.tsv", pd.DataFrame(simulate_bold(chain(0), 100, 2.0), columns=NAMES))
    with pytest.raises(InputError, match=message):
        listed(tmp_path, *rows, t_r=None)


def test_columns_without_names_are_never_padded(tmp_path):
    names = ["region_1", "region_2", "region_3"]
    with pytest.raises(InputError, match="2 columns and most tables 3"):
        with_regions(pd.DataFrame(columns=names[:2]), names, tmp_path)


def test_a_person_whose_process_is_killed_gets_a_status_and_stops_nobody(
    tables, tmp_path, monkeypatch
):
    folder, fit = shutil.copytree(tables, tmp_path / "study"), _participant.make_fits
    pd.read_csv(folder / "scans.csv")[4:8].to_csv(folder / "scans.csv", index=False)

    def fit_or_die(series, *arguments, **options):
        if "sub-P5" in series[0].name:
            os.kill(os.getpid(), signal.SIGKILL)
        return fit(series, *arguments, **options)

    monkeypatch.setattr(_participant, "make_fits", fit_or_die)
    assert call(folder) == 1
    status = read_tsv(folder / "out/sub-P5/sub-P5_status.tsv")
    assert status["status"].tolist() == ["failed"] and "killed" in status["reason"][0]
    assert find_analyses(folder / "out/group")[0].summary()["LeftOut"] == {"P5": "no fit"}
