"""The first step: from a scan or a table to denoised regional time series on the disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import NoContent, file_digest
from rsdcm_bids._names import dataset_root, entities, func_folder, run_name
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids._outcomes import FITTED, Outcome
from rsdcm_bids.datasets import _xcpd
from rsdcm_bids.datasets._dataset import is_parcellated, is_surface
from rsdcm_bids.datasets._denoising import denoise
from rsdcm_bids.datasets._inspection import Inspection, inspect_run
from rsdcm_bids.derivatives._formats import SOFTWARE, describe_dataset, input_uri
from rsdcm_bids.derivatives._series_files import SCAN_ENDING, TABLE_ENDING, publish_series
from rsdcm_bids.derivatives._series_record import (
    CIFTI,
    NIFTI,
    TABLE,
    XCPD,
    Parcels,
    SeriesOrigin,
    SeriesSettings,
)
from rsdcm_bids.derivatives._store import Store, fingerprint
from rsdcm_bids.derivatives._withdrawal import withdraw
from rsdcm_bids.inference._limits import check_size
from rsdcm_bids.regions._atlas import GORDON, Atlas, load_atlas
from rsdcm_bids.regions._extraction import extract
from rsdcm_bids.reports._overlay import overlay_png
from rsdcm_bids.tables._series import read_series


class _Series(NamedTuple):
    """Denoised values [time, parcel], and what is known of how the atlas met the scan."""

    values: np.ndarray
    coverage: np.ndarray | None
    placement: str | None = None
    overlay: bytes | None = None


def make_series(
    path: Path,
    out_dir: Path,
    options: SeriesOptions,
    *,
    confounds: Path | None = None,
    mask: Path | None = None,
    t_r: float | None = None,
) -> Outcome:
    """Write a run's series, their coverage and their correlations, unless they are current."""
    if "sub" not in entities(path):
        raise InputError(f"{path.name} is not a BIDS name: it must start with sub-<label>_.")
    is_xcpd = is_parcellated(path)
    atlas = None if is_xcpd else load_atlas(options.atlas, options.atlas_labels)
    atlas_name = atlas.name if atlas else _xcpd.atlas_of(path)
    name, store = run_name(path), Store(out_dir, entities(path)["sub"])
    table = func_folder(out_dir, name) / f"{name}_atlas-{atlas_name}{SCAN_ENDING}"

    with _withdrawing_on_error(store, table):
        run = inspect_run(path, options, confounds=confounds, mask=mask, t_r=t_r)
        atlas = atlas or _xcpd.xcpd_atlas(path, options.atlas_labels)
        origin = _describe_run(path, run, atlas, options)
        digests = [file_digest(source) for source in run.sources]
        # The origin stands for sidecars that chose the confounds, such as aCompCor's.
        mark = fingerprint(origin.to_json(), run.denoising.keep, digests)
    reused = _keep_or_withdraw(store, table, mark)
    if not reused:
        made = (
            _take_from_xcpd(path, run.table, atlas, options)
            if run.table is not None
            else _extract_and_denoise(path, run, atlas, options)
        )
        series = pd.DataFrame(made.values, columns=list(atlas.names))
        origin = replace(origin, atlas_placement=made.placement)
        publish_series(
            store, table, series, origin, mark, coverage=made.coverage, overlay=made.overlay
        )
    if not (out_dir / "dataset_description.json").exists():
        describe_dataset(out_dir, dataset_root(path))
    return Outcome(FITTED, " ".join(run.warnings), (table,), reused)


def import_table(
    path: Path, name: str, out_dir: Path, t_r: float, method: str, memory_mb: float
) -> Outcome:
    """Write a clean copy of a user's table, from which the fit and the report both read."""
    store, table = Store(out_dir), out_dir / f"{name}{TABLE_ENDING}"
    with _withdrawing_on_error(store, table):
        series = read_series(path)
    check_size(int(series.notna().any().sum()), len(series), method, memory_mb)
    origin = SeriesOrigin(
        software=SOFTWARE,
        sources=(path.name,),
        run=name,
        input_type=TABLE,
        t_r=t_r,
        parcels=Parcels.of(load_atlas(GORDON), list(series.columns)),
    )
    mark = fingerprint(origin.to_json(), file_digest(path))
    reused = _keep_or_withdraw(store, table, mark)
    if not reused:
        publish_series(store, table, series, origin, mark)
    return Outcome(FITTED, files=(table,), reused=reused)


def _extract_and_denoise(
    path: Path, run: Inspection, atlas: Atlas, options: SeriesOptions
) -> _Series:
    extraction = extract(
        path,
        atlas,
        space=entities(path).get("space"),
        mask=run.mask,
        keep=run.denoising.keep,
        min_coverage=options.min_coverage,
    )
    values, preview = denoise(extraction.series, run.denoising), extraction.preview
    overlay = overlay_png(preview.mean, preview.labels, preview.affine) if preview else None
    return _Series(values, extraction.coverage, extraction.placement, overlay)


def _take_from_xcpd(
    path: Path, table: pd.DataFrame, atlas: Atlas, options: SeriesOptions
) -> _Series:
    values = table[list(atlas.names)].to_numpy(copy=True)
    coverage = _xcpd.read_coverage(_xcpd.find_coverage(path), atlas.names)
    if coverage is not None:
        values[:, coverage < options.min_coverage] = np.nan
    return _Series(values, coverage)


def _keep_or_withdraw(store: Store, table: Path, mark: str) -> bool:
    """Whether the series are current. Those of other inputs or settings are withdrawn."""
    if not store.has_mark(table, mark):
        withdraw(store, [table])
    return store.is_current(table, mark)


@contextmanager
def _withdrawing_on_error(store: Store, table: Path) -> Iterator[None]:
    """An input that has gone bad outdates its results. One that is merely not fetched does not."""
    try:
        yield
    except NoContent:
        raise
    except InputError:
        withdraw(store, [table])
        raise


def _describe_run(
    path: Path, run: Inspection, atlas: Atlas, options: SeriesOptions
) -> SeriesOrigin:
    kind = XCPD if is_parcellated(path) else CIFTI if is_surface(path) else NIFTI
    plan, displacement = run.denoising, run.denoising.framewise_displacement
    return SeriesOrigin(
        software=SOFTWARE,
        sources=tuple(map(input_uri, run.sources)),
        run=run_name(path),
        input_type=kind,
        t_r=run.t_r,
        space=entities(path).get("space"),
        atlas=atlas.name,
        settings=SeriesSettings.of(options, atlas, kind == XCPD),
        confounds=plan.names,
        n_dummy=plan.n_dummy,
        warnings=run.warnings,
        mean_fd=plan.mean_fd,
        displacement=None if displacement is None else tuple(displacement.tolist()),
        parcels=Parcels.of(atlas, atlas.names),
    )
