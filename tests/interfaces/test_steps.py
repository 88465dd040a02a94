"""The two interfaces."""

import shutil
from pathlib import Path

import pytest

from rsdcm_bids import InputError, SparseDCM
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._stored_fits import find_fits
from rsdcm_bids.interfaces import ExtractSeries, FitNetwork
from tests.inputs import only, sidecar, signal, snapshot, write_atlas, write_run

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


def test_a_moved_study_is_up_to_date(base):
    before = snapshot(base / "out", "sub-01_*")
    assert fit(extract(base).timeseries_file, noise=["white", "ar"]).outcome.reused
    assert snapshot(base / "out", "sub-01_*") == before


@pytest.mark.parametrize("pattern", ["*confounds*.tsv", "*bold.json", "*bold.nii.gz"])
def test_an_input_that_went_bad_or_was_dropped_leaves_its_results(base, pattern):
    path, before = only(base / "in", pattern), snapshot(base / "out", "sub-01_*")
    path.unlink()
    path.symlink_to("absent")
    assert "datalad get" in extract(base, keep_going=True).outcome.reason
    path.unlink()
    path.write_text("damaged")
    with pytest.raises(InputError, match=path.name):
        extract(base)
    assert fitted(base) == ALL and snapshot(base / "out", "sub-01_*") == before


def test_a_changed_repetition_time_outdates_the_fits_though_the_series_stay_equal(base):
    only(base / "in", "*bold.json").write_text('{"RepetitionTime": 2.5}')
    series = Path(extract(base).timeseries_file)
    assert sidecar(series)["RepetitionTime"] == 2.5
    assert [fit.is_outdated for fit in find_fits(base / "out" / "sub-01")] == [True] * 3


def test_runs_with_different_repetition_times_are_not_combined(base):
    other = write_run(base / "in", "sub-01_task-rest_run-2", series=signal(1), t_r=1.5)
    with pytest.raises(InputError, match=r"2 and 1\.5 s"):
        fit([extract(base).timeseries_file, extract(base, other).timeseries_file])
