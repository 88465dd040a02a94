"""Saved models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rsdcm_bids import InputError, SparseDCM

STORED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("options", [{"band": (0.01, 0.2), "common_signals": 2}, {"method": "em"}])
def test_a_loaded_model_is_the_saved_one(tmp_path, bold, options):
    series = pd.DataFrame(bold[:150, :3], columns=["α", "None", "<b>"])
    model = SparseDCM(np.float32(2), structure=np.tri(3), **options).fit(series)
    model.set_params(t_r=1.0).save(tmp_path / "model")  # what was fitted is saved, under that name
    loaded = SparseDCM.load(tmp_path / "model")
    assert loaded.t_r == 2
    assert vars(loaded).keys() == vars(model).keys()
    for name in (name for name in vars(model) if name.endswith("_")):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    assert loaded.score(series) == model.score(series)
    np.testing.assert_array_equal(loaded.sample(30), model.sample(30))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


@pytest.mark.parametrize("method", ["spectral", "em"])
def test_files_of_format_1_still_open_and_mean_the_same(tmp_path, method):
    """Never regenerate these files: they stand for what users have stored."""
    model = SparseDCM.load(STORED / f"{method}.npz")
    with np.load(STORED / "expected.npz") as expected:
        np.testing.assert_array_equal(model.connectivity_, expected[f"{method}_connectivity"])
        assert model.score(expected["series"]) == pytest.approx(expected[f"{method}_score"])
        model.save(tmp_path / "again.npz")
        again = SparseDCM.load(tmp_path / "again.npz")
        assert again.score(expected["series"]) == model.score(expected["series"])


def test_a_newer_format_says_to_upgrade(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=3)
    with pytest.raises(InputError, match=r"new\.npz has format version 3.*Upgrade"):
        SparseDCM.load(tmp_path / "new.npz")


def test_truncated_foreign_and_pickled_files_are_refused(tmp_path, fitted):
    fitted.save(tmp_path / "cut.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "cut.npz").read_bytes()[:2000])
    np.savez(tmp_path / "foreign.npz", x=1)
    np.savez(tmp_path / "pickled.npz", format_version=1, header=np.array({}, dtype=object))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f"{path.name} is not a model"):
            SparseDCM.load(path)
