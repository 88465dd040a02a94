"""The files of one run's time series."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._names import dataset_root, entities
from rsdcm_bids.derivatives._correlations import correlation_files
from rsdcm_bids.derivatives._formats import SOFTWARE, table_bytes, table_files
from rsdcm_bids.derivatives._series_record import SeriesOrigin, SeriesRecord
from rsdcm_bids.derivatives._store import Store

SCAN_ENDING = "_stat-mean_timeseries.tsv"
TABLE_ENDING = "_desc-input_timeseries.tsv"
"""Of the clean copy of a user's table."""


def series_stem(table: Path) -> Path:
    """What the names of the files that go with written series start with."""
    ending = TABLE_ENDING if table.name.endswith(TABLE_ENDING) else SCAN_ENDING
    return table.with_name(table.name.removesuffix(ending))


def coverage_path(table: Path) -> Path:
    return Path(f"{series_stem(table)}_stat-coverage_bold.tsv")


def overlay_path(store: Store, table: Path) -> Path:
    return store.home / "figures" / f"{series_stem(table).name}_desc-overlay_bold.png"


def carpet_path(store: Store, table: Path) -> Path:
    """The picture of a scan's series before denoising, which are not kept as numbers."""
    return store.home / "figures" / f"{series_stem(table).name}_desc-carpet_bold.png"


def store_of(table: Path) -> Store:
    """The store that holds written series."""
    if table.name.endswith(TABLE_ENDING):
        return Store(table.parent)
    return Store(dataset_root(table), entities(table).get("sub"))


def publish_series(
    store: Store,
    table: Path,
    series: pd.DataFrame,
    origin: SeriesOrigin,
    mark: str,
    *,
    coverage: np.ndarray | None = None,
    overlay: bytes | None = None,
    carpet: bytes | None = None,
) -> None:
    """Write series [time, parcel] with their record and correlations, as one result."""
    record = SeriesRecord.of(origin, series)
    if not record.n_volumes_used:
        raise InputError(
            f"No region of {record.run} has data. If it is a scan, check that the atlas is in "
            "its space, or lower --min-coverage."
        )
    files = {} if carpet is None else {carpet_path(store, table): carpet}
    if overlay is not None:
        figure = overlay_path(store, table)
        files[figure] = overlay
        record = replace(record, overlay=figure.relative_to(store.root).as_posix())
    if coverage is not None:
        files |= _coverage_files(table, list(series.columns), coverage, record.sources)
    files |= correlation_files(series_stem(table), [series], [table], store.root)
    store.publish(table, files | {table: table_bytes(series)}, record.to_json(), mark)


def read_coverage(table: Path) -> np.ndarray | None:
    """The share of each parcel of written series that has data, where that is known."""
    path = coverage_path(table)
    return pd.read_csv(path, sep="\t")["coverage"].to_numpy(float) if path.exists() else None


def _coverage_files(
    table: Path, names: Sequence[str], coverage: np.ndarray, sources: Sequence[str]
) -> dict[Path, bytes]:
    sidecar = {
        "Node": {"Description": "The parcel."},
        "coverage": {"Description": "The share of the parcel that has data, from 0 to 1."},
        "Software": SOFTWARE,
        "Sources": sources,
    }
    frame = pd.DataFrame({"Node": names, "coverage": coverage})
    return table_files(coverage_path(table), frame, sidecar)
