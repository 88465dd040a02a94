"""The two interfaces, and what becomes of earlier results when a call changes."""

import shutil
from pathlib import Path

import pytest

from rsdcm_bids import InputError, SparseDCM
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.derivatives._series_record import SeriesSettings
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._withdrawal import clear_outdated
from rsdcm_bids.interfaces import ExtractSeries, FitNetwork
from tests.inputs import SPACE, only, sidecar, signal, snapshot, write_atlas, write_run

RUN = f"sub-01_task-rest_run-1_space-{SPACE}"
QUICK = {"common_signals": 0, "temper": 1.0}


def extract(base, bold=None, **inputs):
    _, atlas, _, labels = write_atlas(base)
    bold = bold or only(base / "in", "*run-1*bold.nii.gz")
    interface = ExtractSeries(atlas=str(atlas), atlas_labels=labels, **inputs)
    return interface.run(bold_file=bold, output_dir=base / "out").outputs


def fit(series, network="Back", **inputs):
    return FitNetwork(timeseries_files=series, network=network, **QUICK | inputs).run().outputs


def fitted(base):
    records = Store(base / "out", "01").fits().values()
    return sorted(f"{record.network} {record.noise}" for record in records)


def series_settings(base, **changes):
    stored = sidecar(only(base / "out", "*_timeseries.tsv"))["Settings"]
    return SeriesSettings.from_json(stored | changes)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    base = tmp_path_factory.mktemp("steps")
    write_run(base / "in", "sub-01_task-rest_run-1")
    series = extract(base).timeseries_file
    fit(series, noise=["ar", "white"])
    outputs = fit(series, "Front")
    assert SparseDCM.load(outputs.model_files[0]).n_features_in_ == 3
    return base


@pytest.fixture
def base(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


ALL = ["Back ar", "Back white", "Front ar"]


@pytest.mark.parametrize(
    ("change", "left"),
    [
        ({"noise": ("ar", "white")}, ALL),
        ({"noise": ("var",)}, ALL),
        ({"method": "em", "snr": 15}, ALL),
        ({"noise": ("ar",)}, ["Back ar", "Front ar"]),
        ({"snr": 15}, []),
        ({"random_seed": 1}, []),
        ({"combine_runs": True}, []),
        ({"series": {"FDThreshold": 0.2}}, []),
        ({"series": {"FDThreshold": 0.2, "Atlas": "Other"}}, ALL),
        ({"runs": ["sub-01_task-rest_run-1_space-T1w"]}, []),
        ({"runs": [RUN.replace("run-1", "run-2")], "snr": 15}, ALL),
    ],
)
def test_results_stay_only_where_their_names_tell_them_from_the_new(base, change, left):
    settings = series_settings(base, **change.get("series", {}))
    model, runs = ModelOptions.pick(QUICK | change), change.get("runs", [RUN])
    clear_outdated(Store(base / "out", "01"), runs, ["Back"], settings, model, base / "in")
    assert fitted(base) == left
    assert bool(list(base.rglob("*noisemodels*"))) == (left == ALL)
    assert bool(list(base.rglob("*_seg-*"))) == bool(left)


def test_the_results_of_a_run_that_was_thrown_out_go_with_it(base):
    settings = series_settings(base)
    only(base / "in", "*bold.nii.gz").unlink()
    clear_outdated(Store(base / "out", "01"), [], [], settings, ModelOptions(), base / "elsewhere")
    assert fitted(base) == ALL
    clear_outdated(Store(base / "out", "01"), [], [], settings, ModelOptions(), base / "in")
    assert not snapshot(base / "out", "sub-01_*")


def test_only_the_group_analyses_that_used_a_changed_fit_go_with_it(base):
    (folder := base / "out" / "group").mkdir()
    people = {"Back_desc-ar": "sub-01", "Back_desc-var": "sub-01", "Front_desc-ar": "sub-010"}
    for name, person in people.items():
        (folder / f"task-rest_atlas-Tiny_seg-{name}_design.tsv").write_text(f"id\n{person}\n")
        (folder / f"task-rest_atlas-Tiny_seg-{name.replace('_', '_stat-z_')}_relmat.tsv").touch()
    (page := base / "out" / "group.html").touch()
    extract(base, dummy_scans=3)
    assert not page.exists() and not list(folder.glob("*Back*desc-ar*"))
    assert len(list(folder.iterdir())) == 4


def test_a_moved_study_is_up_to_date(base):
    before = snapshot(base / "out", "sub-01_*")
    assert fit(extract(base).timeseries_file, noise=["white", "ar"]).outcome.reused
    assert snapshot(base / "out", "sub-01_*") == before


@pytest.mark.parametrize("pattern", ["*confounds*.tsv", "*bold.json", "*bold.nii.gz"])
def test_an_input_that_went_bad_takes_its_results_but_a_dropped_one_does_not(base, pattern):
    path = only(base / "in", pattern)
    path.unlink()
    path.symlink_to("absent")
    assert "datalad get" in extract(base, keep_going=True).outcome.reason
    assert fitted(base) == ALL
    path.unlink()
    path.write_text("damaged")
    with pytest.raises(InputError, match=path.name):
        extract(base)
    assert not snapshot(base / "out", "sub-01_*")


def test_a_changed_repetition_time_outdates_the_fits_though_the_series_stay_equal(base):
    only(base / "in", "*bold.json").write_text('{"RepetitionTime": 2.5}')
    series = Path(extract(base).timeseries_file)
    assert sidecar(series)["RepetitionTime"] == 2.5 and not fitted(base)


def test_runs_with_different_repetition_times_are_not_combined(base):
    other = write_run(base / "in", "sub-01_task-rest_run-2", series=signal(1), t_r=1.5)
    with pytest.raises(InputError, match=r"2 and 1\.5 s"):
        fit([extract(base).timeseries_file, extract(base, other).timeseries_file])
