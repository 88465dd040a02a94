"""XCP-D's regional time series, put back on their whole time axis. They are denoised already."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json, require_content
from rsdcm_bids._names import GRID, PROCESSING, dataset_root
from rsdcm_bids.datasets._dataset import atlas_of, companions, inherited_metadata
from rsdcm_bids.regions._atlas import Atlas, atlas_from_names
from rsdcm_bids.tables._series import read_series

_DISPLACEMENT = "framewise_displacement"


def find_outliers(table: Path) -> Path | None:
    return next(companions(table, ("_outliers.tsv",), (*PROCESSING, *GRID)), None)


def find_motion(table: Path) -> Path | None:
    return next(companions(table, ("_motion.tsv",), (*PROCESSING, *GRID)), None)


def find_coverage(table: Path) -> Path | None:
    endings = ("_stat-coverage_bold.tsv", "_coverage.tsv")
    return next(companions(table, endings, ("stat", "desc")), None)


def xcpd_atlas(table: Path, labels: str | None) -> Atlas:
    """The atlas of a table, with networks from `labels` or else from XCP-D's own copy of them."""
    require_content(table)
    name, root = str(atlas_of(table)), dataset_root(table)
    folders = (root / "sourcedata" / "atlases", root / "atlases")
    copies = (path for folder in folders for path in sorted(folder.rglob("*_dseg.tsv")))
    own = next((path for path in copies if atlas_of(path) == name and path.exists()), None)
    return atlas_from_names(name, list(read_series(table).columns), labels or own)


def first_xcpd_atlas(tables: Iterable[Path], labels: str | None) -> Atlas | None:
    """The atlas of the first of `tables` that can be read."""
    for table in tables:
        try:
            read_series(table)
        except InputError:
            continue
        return xcpd_atlas(table, labels)
    return None


def xcpd_repetition_time(table: Path) -> object:
    """As stated for the table or for the denoised scan. `SamplingFrequency` is only "TR"."""
    if (stated := inherited_metadata(table, "timeseries").get("RepetitionTime")) is not None:
        return stated
    endings = (
        "_desc-denoised_bold.json",
        "_desc-interpolated_bold.json",
        "_desc-residual_bold.json",
    )
    for sidecar in companions(table, endings, (*PROCESSING, *GRID)):
        if (stated := read_json(sidecar).get("RepetitionTime")) is not None:
            return stated
    return inherited_metadata(table, "bold").get("RepetitionTime")


def read_displacement(motion: Path | None) -> np.ndarray | None:
    """Framewise displacement, filtered if that is what XCP-D censored by."""
    if motion is None:
        return None
    table = _read(motion)
    names = [name for name in (f"{_DISPLACEMENT}_filtered", _DISPLACEMENT) if name in table]
    return pd.to_numeric(table[names[0]], errors="coerce").to_numpy(float) if names else None


def read_coverage(coverage: Path | None, names: tuple[str, ...]) -> np.ndarray | None:
    if coverage is None:
        return None
    table = _read(coverage)
    if set(names) <= set(table.columns) and len(table) == 1:
        values = table.iloc[0]
    elif "coverage" in table and sorted(table.iloc[:, 0]) == sorted(names):
        values = table.set_index(table.columns[0])["coverage"]
    else:
        raise InputError(f"{coverage} does not list the parcels of its time series.")
    return pd.to_numeric(values[list(names)], errors="coerce").to_numpy(float)


def read_whole_axis(table: Path, outliers: Path | None, n_acquired: int | None) -> pd.DataFrame:
    """The series with NaN in censored rows, whether XCP-D deleted or interpolated them."""
    series = read_series(table)
    if outliers is None:
        if n_acquired not in (None, len(series)):
            raise InputError(
                f"{table} has {len(series)} of the run's {n_acquired} volumes, and there is no "
                "*_outliers.tsv to say which. Restore that file."
            )
        return series
    keep = _read_kept(outliers)
    if len(series) == keep.sum():
        series.index = np.flatnonzero(keep)
    elif len(series) == len(keep):
        series = series[keep]
    else:
        raise InputError(
            f"{table} has {len(series)} rows, but {outliers.name} lists {len(keep)} volumes and "
            f"keeps {keep.sum()}. They do not come from the same run of XCP-D."
        )
    return series.reindex(range(len(keep)))


def _read_kept(outliers: Path) -> np.ndarray:
    table = _read(outliers)
    if _DISPLACEMENT not in table:
        raise InputError(f"{outliers} has no column {_DISPLACEMENT}.")
    flags = pd.to_numeric(table[_DISPLACEMENT], errors="coerce")
    if not flags.isin((0, 1)).all():
        raise InputError(f"{outliers}: {_DISPLACEMENT} must be 0, or 1 for a censored volume.")
    return (flags == 0).to_numpy()


def _read(path: Path) -> pd.DataFrame:
    require_content(path)
    try:
        return pd.read_csv(path, sep="\t", dtype=str, na_filter=False)
    except ValueError as error:
        raise InputError(f"Cannot read {path} ({error}). Restore it.") from None
