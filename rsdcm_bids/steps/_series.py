"""The first step: from a scan or a table to denoised regional time series on the disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import NoContent, digest, file_digest
from rsdcm_bids._names import dataset_root, entities, func_folder, run_name
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids._outcomes import FITTED, Outcome
from rsdcm_bids.datasets import _xcpd
from rsdcm_bids.datasets._dataset import is_parcellated, is_surface
from rsdcm_bids.datasets._denoising import denoise
from rsdcm_bids.datasets._inspection import Inspection, inspect_run
from rsdcm_bids.derivatives._correlations import correlation_files
from rsdcm_bids.derivatives._formats import SOFTWARE, input_uri, table_bytes, table_files
from rsdcm_bids.derivatives._store import Record, Store, fingerprint
from rsdcm_bids.derivatives._withdrawal import withdraw
from rsdcm_bids.inference._limits import check_size
from rsdcm_bids.regions._atlas import GORDON, Atlas, atlas_from_names, load_atlas
from rsdcm_bids.regions._extraction import extract
from rsdcm_bids.tables._tables import read_series

XCPD = "xcpd"
TABLE_ENDING = "_desc-input_timeseries.tsv"

DrawOverlay = Callable[[np.ndarray, np.ndarray, np.ndarray], bytes]


def series_settings(options: SeriesOptions, atlas: Atlas, is_xcpd: bool) -> dict[str, Any]:
    """What must agree between series that are to be compared. Files count by their content."""
    own = [] if atlas.is_gordon else [atlas.path, options.atlas_labels]
    digests = [file_digest(Path(path)) for path in own if path]
    return {
        "Atlas": atlas.name,
        "AtlasDigest": digest("".join(digests).encode()) if digests else None,
        "MinCoverage": float(options.min_coverage),
        "DenoiseStrategy": XCPD if is_xcpd else options.denoise_strategy,
        "FDThreshold": None if is_xcpd else float(options.fd_thresh),
        "DummyScans": None if is_xcpd else options.dummy_scans,
        "MinTime": float(options.min_time),
    }


def make_series(
    path: Path,
    out_dir: Path,
    options: SeriesOptions,
    draw_overlay: DrawOverlay,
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
    stem = func_folder(out_dir, name) / f"{name}_atlas-{atlas_name}"
    table = Path(f"{stem}_stat-mean_timeseries.tsv")

    with _withdrawing_on_error(store, table):
        run = inspect_run(path, options, confounds=confounds, mask=mask, t_r=t_r)
        atlas = atlas or _xcpd.xcpd_atlas(path, options.atlas_labels)
        sidecar = _describe_run(path, run, atlas, options)
        plan = run.denoising
        # The plan stands for sidecars that chose the confounds, such as aCompCor's.
        mark = fingerprint(sidecar, plan.keep, [file_digest(source) for source in run.sources])
    done = Outcome(FITTED, " ".join(run.warnings), (table,))
    if store.is_current(table, mark):
        return replace(done, reused=True)
    if not store.has_mark(table, mark):
        withdraw(store, [table])

    files = {}
    if run.table is not None:
        values = run.table[list(atlas.names)].to_numpy(copy=True)
        coverage = _xcpd.read_coverage(_xcpd.find_coverage(path), atlas.names)
        if coverage is not None:
            values[:, coverage < options.min_coverage] = np.nan
    else:
        extraction = extract(
            path,
            atlas,
            space=entities(path).get("space"),
            mask=run.mask,
            keep=plan.keep,
            min_coverage=options.min_coverage,
        )
        values, coverage = denoise(extraction.series, plan), extraction.coverage
        sidecar["AtlasPlacement"] = extraction.placement
        if (preview := extraction.preview) is not None:
            figure = store.home / "figures" / f"{stem.name}_desc-overlay_bold.png"
            files[figure] = draw_overlay(preview.mean, preview.labels, preview.affine)
            sidecar["Overlay"] = figure.relative_to(out_dir).as_posix()
    if coverage is not None:
        files |= _coverage_files(stem, atlas, coverage, sidecar["Sources"])
    series = pd.DataFrame(values, columns=list(atlas.names))
    _publish(store, stem, table, series, sidecar, mark, files)
    return done


def import_table(
    path: Path, name: str, out_dir: Path, t_r: float, method: str, memory_mb: float
) -> Outcome:
    """Write a clean copy of a user's table, from which the fit and the report both read."""
    store, table = Store(out_dir), out_dir / f"{name}{TABLE_ENDING}"
    with _withdrawing_on_error(store, table):
        series = read_series(path)
    check_size(int(series.notna().any().sum()), len(series), method, memory_mb)
    gordon, names = load_atlas(GORDON), list(series.columns)
    regions: Record = {"Network": None, "Centroid": None}
    if set(names) <= set(gordon.names):
        places = [gordon.names.index(name) for name in names]
        regions = {key: [values[i] for i in places] for key, values in _regions(gordon).items()}
    sidecar = _blank_sidecar(name, "table", t_r, [path.name], regions)
    mark = fingerprint(sidecar, file_digest(path))
    reused = store.is_current(table, mark)
    if not reused:
        if not store.has_mark(table, mark):
            withdraw(store, [table])
        _publish(store, out_dir / name, table, series, sidecar, mark, {})
    return Outcome(FITTED, files=(table,), reused=reused)


def store_of(table: Path) -> Store:
    """The store that holds written series."""
    if table.name.endswith(TABLE_ENDING):
        return Store(table.parent)
    return Store(dataset_root(table), entities(table).get("sub"))


def recorded_atlas(sidecar: Record, names: list[str]) -> Atlas:
    """The atlas of written series, in the order of their columns."""
    atlas = atlas_from_names(sidecar["Atlas"] or "", names)
    networks, centroids = sidecar["Regions"]["Network"], sidecar["Regions"]["Centroid"]
    return replace(
        atlas,
        names=tuple(names),
        networks=networks and tuple(networks),
        centroids=None if centroids is None else np.array(centroids, float),
        is_gordon=atlas.is_gordon and atlas.names == tuple(names),
    )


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


def _regions(atlas: Atlas) -> Record:
    return {"Network": atlas.networks, "Centroid": atlas.centroids}


def _blank_sidecar(run: str, kind: str, t_r: float, sources: list[str], regions: Record) -> Record:
    return {
        "Description": "One row a volume and one column a parcel. Censored volumes and parcels "
        "without data are n/a.",
        "Software": SOFTWARE,
        "Sources": sources,
        "Run": run,
        "InputType": kind,
        "RepetitionTime": t_r,
        **dict.fromkeys(("Space", "Atlas", "AtlasPlacement", "Overlay")),
        "Settings": {},
        "Confounds": [],
        "DummyScans": 0,
        "Warnings": [],
        "MeanFramewiseDisplacement": None,
        "FramewiseDisplacement": None,
        "Regions": regions,
    }


def _describe_run(path: Path, run: Inspection, atlas: Atlas, options: SeriesOptions) -> Record:
    kind = XCPD if is_parcellated(path) else "cifti" if is_surface(path) else "nifti"
    sources = [input_uri(source) for source in run.sources]
    return _blank_sidecar(run_name(path), kind, run.t_r, sources, _regions(atlas)) | {
        "Space": entities(path).get("space"),
        "Atlas": atlas.name,
        "Settings": series_settings(options, atlas, kind == XCPD),
        "Confounds": run.denoising.names,
        "DummyScans": run.denoising.n_dummy,
        "Warnings": run.warnings,
        "MeanFramewiseDisplacement": run.denoising.mean_fd,
        "FramewiseDisplacement": run.denoising.framewise_displacement,
    }


def _coverage_files(
    stem: Path, atlas: Atlas, coverage: np.ndarray, sources: list[str]
) -> dict[Path, bytes]:
    sidecar = {
        "Node": {"Description": "The parcel."},
        "coverage": {"Description": "The share of the parcel that has data, from 0 to 1."},
        "Software": SOFTWARE,
        "Sources": sources,
    }
    frame = pd.DataFrame({"Node": atlas.names, "coverage": coverage})
    return table_files(Path(f"{stem}_stat-coverage_bold.tsv"), frame, sidecar)


def _publish(
    store: Store,
    stem: Path,
    table: Path,
    series: pd.DataFrame,
    sidecar: Record,
    mark: str,
    files: dict[Path, bytes],
) -> None:
    present = series.notna()
    if not present.any(axis=None):
        raise InputError(
            f"No region of {sidecar['Run']} has data. If it is a scan, check that the atlas is in "
            "its space, or lower --min-coverage."
        )
    counts = {
        "NumberOfVolumes": len(series),
        "NumberOfVolumesUsed": int(present.any(axis=1).sum()),
        "UncoveredParcels": list(series.columns[~present.any()]),
    }
    files = files | correlation_files(stem, [series], [table], store.root)
    store.publish(table, files | {table: table_bytes(series)}, counts | sidecar, mark)
