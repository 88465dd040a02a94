import json
import os
from itertools import groupby
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsdcm_bids import InputError
from rsdcm_bids._files import file_digest
from rsdcm_bids.derivatives._formats import read_matrix, write_matrix
from rsdcm_bids.derivatives._store import Store


class Killed(BaseException):
    """Nothing cleans up after it, as after a kill."""


def publish(store, name, mark, needs=()):
    table = store.home / "func" / f"{name}.tsv"
    files = {table: mark.encode(), table.with_name(f"{name}_extra.npz"): mark.encode()}
    store.publish(table, files, {}, mark, {path: file_digest(path) for path in needs})
    return table


def contents(store):
    return {
        path.name: path.read_text() for path in store.home.glob("func/*") if path.suffix != ".json"
    }


def superseded(store):
    """The files of each superseded generation, less the sidecars."""
    return [contents(Store(day, "01")) for day in sorted(store.root.glob("superseded/*"))]


OLD, NEW = ({"fit.tsv": mark, "fit_extra.npz": mark} for mark in ("old", "new"))


@pytest.mark.parametrize("renames", range(6))
def test_a_kill_at_any_step_leaves_the_old_result_whole_and_no_mixture(
    tmp_path, monkeypatch, renames
):
    store = Store(tmp_path, "01")
    table, allowed, rename = publish(store, "fit", "old"), iter(range(renames)), Path.replace

    def rename_or_die(draft, path):
        if next(allowed, None) is None:
            raise Killed
        rename(draft, path)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", rename_or_die)
        publish(store, "fit", "new")
    assert contents(store) == OLD if table.exists() else superseded(store) == [OLD]
    assert not store.is_current(table, "new")
    store.clear_debris()
    assert contents(store) in (OLD, {})
    publish(store, "fit", "new")
    assert contents(store) == NEW and OLD in superseded(store)


def test_a_full_disk_leaves_the_old_result_in_place(tmp_path, monkeypatch):
    store = Store(tmp_path, "01")
    table = publish(store, "fit", "old")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", Mock(side_effect=[None, None, OSError(28, "No space")]))
        publish(store, "fit", "new")
    assert store.is_current(table, "old") and contents(store) == OLD and not superseded(store)


@given(st.lists(st.sampled_from(["a", "b", "c"]), min_size=1, max_size=6))
def test_every_result_that_was_ever_published_is_still_somewhere(tmp_path_factory, marks):
    store = Store(tmp_path_factory.mktemp("out"), "01")
    for mark in marks:
        publish(store, "fit", mark)
    history = [files["fit.tsv"] for files in (*superseded(store), contents(store))]
    assert history == [mark for mark, _ in groupby(marks)]


def test_a_lost_file_is_put_back_without_losing_what_was_derived(tmp_path):
    store = Store(tmp_path, "01")
    fit = publish(store, "fit", "a", needs=[series := publish(store, "series", "a")])
    series.with_name("series_extra.npz").write_text("edited")
    assert not store.is_current(series, "a")
    publish(store, "series", "a")
    assert store.is_current(series, "a") and store.is_current(fit, "a")


def test_a_result_whose_source_changed_meanwhile_is_not_published(tmp_path):
    store = Store(tmp_path, "01")
    series = publish(store, "series", "a")
    needs, fit = {series: file_digest(series)}, series.with_name("fit.tsv")
    publish(store, "series", "b")
    with pytest.raises(InputError, match="Another job"):
        store.publish(fit, {fit: b""}, {}, "a", needs)
    assert not fit.exists()


def test_records_cannot_remove_files_elsewhere_and_newer_ones_are_refused(tmp_path):
    store = Store(tmp_path, "01")
    record = publish(store, "fit", "a").with_suffix(".json")
    (mine := tmp_path / "thesis.txt").touch()
    content = json.loads(record.read_text())
    content["Provenance"]["Files"]["../../thesis.txt"] = ""
    record.write_text(json.dumps(content))
    store.retire([record.with_suffix(".tsv")])
    assert mine.exists() and not record.exists()
    content["Provenance"]["FormatVersion"] += 1
    record.write_text(json.dumps(content))
    with pytest.raises(InputError, match="newer"):
        store.records()


AWKWARD = ["None", "NA", "n/a", "01", "1", "target", "<script>", 'a "b"', "é", "x\ty", "nan"]


@given(st.lists(st.sampled_from(AWKWARD), min_size=2, unique=True))
def test_a_matrix_comes_back_with_its_names_and_its_orientation(tmp_path_factory, names):
    values = np.arange(len(names) ** 2.0).reshape(len(names), -1) / 7
    values[0, 1] = np.nan
    path = tmp_path_factory.mktemp("matrix") / "relmat.tsv"
    write_matrix(path, pd.DataFrame(values, index=names, columns=names), {})
    matrix = read_matrix(path)
    assert list(matrix.index) == list(matrix.columns) == names
    np.testing.assert_allclose(matrix, values, rtol=1e-9)
