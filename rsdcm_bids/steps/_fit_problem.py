"""What one fit is given: its runs, its regions, its name and its fingerprint."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain, compress, count
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import file_digest
from rsdcm_bids._names import REPEAT, stem
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.derivatives._fit_files import (
    description,
    matrix_path,
)
from rsdcm_bids.derivatives._fit_record import (
    FitOrigin,
    FitSettings,
    Regions,
)
from rsdcm_bids.derivatives._formats import read_series, source_uri
from rsdcm_bids.derivatives._series_files import series_stem, store_of
from rsdcm_bids.derivatives._series_record import SAME_T_R, SeriesRecord
from rsdcm_bids.derivatives._store import Store, fingerprint
from rsdcm_bids.regions._subsets import WHOLE, Subset, select_subset
from rsdcm_bids.tables._positions import read_positions

COMBINED = "combined"
"""The name of the fit that joins several tables."""


@dataclass(frozen=True, eq=False)
class FitProblem:
    """The data of one fit. `runs` hold all regions of `subset`, and `covered` marks the usable."""

    store: Store
    stem: Path
    subset: Subset
    runs: list[pd.DataFrame]
    covered: np.ndarray
    parcels: list[str]
    needs: dict[Path, str]
    origin: FitOrigin
    note: str
    structure_file: str | None

    @property
    def mark(self) -> str:
        regions = Regions.of(self.subset, self.parcels).to_json()
        return fingerprint(self.origin.to_json(), list(self.needs.values()), regions)

    @property
    def fits(self) -> dict[str, Path]:
        """The `stat-effective` matrix of each noise model."""
        return {
            noise: matrix_path(self.stem, "effective", description(noise, self.origin.method))
            for noise in self.origin.settings.noise_models
        }

    @property
    def series(self) -> list[pd.DataFrame]:
        return [run.loc[:, self.covered] for run in self.runs]


def pose_fit(tables: Sequence[Path], network: str | None, options: ModelOptions) -> FitProblem:
    store = store_of(tables[0])
    needs, note = _distinct(tables)
    is_combined, tables = options.combine_runs or len(tables) > 1, list(needs)
    records = [SeriesRecord.read(table) for table in tables]
    names, times = [record.run for record in records], [record.t_r for record in records]
    frames = combinable(names, times, [read_series(table) for table in tables])
    first, parcels = records[0], list(frames[0].columns)
    subset = select_subset(first.restore_atlas(parcels), network or WHOLE)
    if options.positions:
        subset = replace(subset, centroids=read_positions(options.positions, subset.names))
    runs = [
        pd.DataFrame(subset.series(frame.to_numpy()), columns=list(subset.names))
        for frame in frames
    ]
    covered = np.all([run.notna().any() for run in runs], axis=0)

    name = first.run
    if is_combined:
        name = stem(name, REPEAT) if store.subject else _combined_name(store, names)
    origin = FitOrigin(
        sources=tuple(source_uri(table, store.root) for table in tables),
        run=name,
        input_runs=tuple(names),
        input_scans=tuple(record.scan or record.run for record in records),
        series_files=tuple(table.name for table in tables),
        network=network and subset.name,
        atlas=first.atlas,
        atlas_placement=first.atlas_placement,
        space=first.space,
        input_type=first.input_type,
        producer=first.producer,
        slice_timing_corrected=first.slice_timing_corrected,
        method=options.method,
        settings=FitSettings.of(options, first.settings),
        bootstrap=options.bootstrap,
        t_r=first.t_r,
        n_volumes=sum(record.n_volumes for record in records),
        mean_fd=_mean_displacement(records),
        uncovered=tuple(compress(subset.names, ~covered)),
    )
    entities = f"_atlas-{first.atlas}_seg-{subset.name}" if network else ""
    prefix = tables[0].with_name(name + entities)
    return FitProblem(
        store, prefix, subset, runs, covered, parcels, needs, origin, note, options.structure
    )


def _mean_displacement(records: list[SeriesRecord]) -> float | None:
    """Over all the runs' volumes, if every run has one."""
    motion = [record.mean_fd for record in records if record.mean_fd is not None]
    if len(motion) < len(records):
        return None
    return float(np.average(motion, weights=[record.n_volumes for record in records]))


def _distinct(tables: Sequence[Path]) -> tuple[dict[Path, str], str]:
    """The digests of the series that are no copies of another, and a note on those that are."""
    originals: dict[str, Path] = {}
    notes = []
    for table in tables:
        if (first := originals.setdefault(file_digest(table), table)) != table:
            copy, original = series_stem(table).name, series_stem(first).name
            notes.append(f"{copy} has the very same series as {original}, and counts once.")
    return {table: digest for digest, table in originals.items()}, " ".join(notes)


def _combined_name(store: Store, runs: Collection[str]) -> str:
    """The name of an earlier fit that joined any of these tables, or else one that is free."""
    joined = [fit for fit in store.fits(f"{COMBINED}*.tsv").values() if fit.run not in runs]
    own = (
        fit.run
        for fit in joined
        if fit.settings.model.combine_runs and not set(runs).isdisjoint(fit.input_runs)
    )
    taken = {*runs, *(fit.run for fit in joined)}
    names = (f"{COMBINED}_{number}" if number > 1 else COMBINED for number in count(1))
    return next(chain(own, (name for name in names if name not in taken)))


def combinable(
    names: Sequence[str], times: Sequence[float], frames: Sequence[pd.DataFrame]
) -> list[pd.DataFrame]:
    """The runs with their columns in one order."""
    for name, t_r, frame in zip(names, times, frames, strict=True):
        pair = f"{names[0]} and {name} cannot share a model"
        if not np.isclose(times[0], t_r, rtol=SAME_T_R):
            raise InputError(
                f"{pair}: their repetition times are {times[0]:g} and {t_r:g} s. "
                "Fit them without --combine-runs."
            )
        if sorted(frame.columns) != sorted(frames[0].columns):
            raise InputError(f"{pair}: their regions differ. Fit them without --combine-runs.")
    return [frame[frames[0].columns] for frame in frames]
