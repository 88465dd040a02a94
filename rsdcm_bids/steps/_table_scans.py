"""The tables of `rsdcm study` as people's scans: their names, their regions and their fits."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import digest
from rsdcm_bids._names import func_folder, identity
from rsdcm_bids._options import ModelOptions
from rsdcm_bids._outcomes import FAILED, FITTED, Outcome, RunStatus, attempt, conclude
from rsdcm_bids.analysis.group._coding import file_label, listing
from rsdcm_bids.derivatives._commands import record_command
from rsdcm_bids.derivatives._formats import SOFTWARE, table_bytes
from rsdcm_bids.derivatives._series_files import SCAN_ENDING, publish_series
from rsdcm_bids.derivatives._series_record import TABLE, Parcels, SeriesOrigin
from rsdcm_bids.derivatives._status import update_status
from rsdcm_bids.derivatives._store import Store, fingerprint
from rsdcm_bids.inference._checks import T_R_RANGE
from rsdcm_bids.regions._atlas import Atlas, load_atlas
from rsdcm_bids.regions._subsets import Subset
from rsdcm_bids.reports._subject import write_subject_report
from rsdcm_bids.steps._fit import make_fits
from rsdcm_bids.steps._series import load_table
from rsdcm_bids.tables._conn import SHARED_VOXELS
from rsdcm_bids.tables._labels import read_labels
from rsdcm_bids.tables._positions import read_positions
from rsdcm_bids.tables._scan_list import ListedScan

ATLAS = "Table"

_NUMBERED = re.compile(r"region_\d+")
"""What the columns of a table without a header are called."""


@dataclass(frozen=True)
class Scan:
    line: int
    written: str
    path: Path
    person: str
    """Letters and digits only."""
    t_r: float
    run: str
    """What the names of its outputs start with."""
    mean_fd: float | None = None


def name_scans(listed: Sequence[ListedScan], table: Path, t_r: float | None) -> list[Scan]:
    """A scan is named for its file, and not for its row, so rows may be added and sorted."""
    spellings, by_person = dict[str, str](), defaultdict(list)
    for scan in listed:
        where, label = f"{table}, line {scan.line}", file_label(scan.person)
        if not label or (first := spellings.setdefault(label.lower(), scan.person)) != scan.person:
            clash = f"the same as that of {first!r}" if label else "empty"
            raise InputError(
                f"{where}: file names keep only a-z and 0-9, so the name of {scan.person!r} would "
                f"be {clash}. Spell one person alike throughout, and two people differently."
            )
        by_person[label].append(scan)
    return [
        Scan(own.line, own.written, own.path, person, _t_r(own, table, t_r), f"sub-{person}_{name}")
        for person, scans in by_person.items()
        for own, name in zip(scans, _scan_names(scans), strict=True)
    ]


def _t_r(scan: ListedScan, table: Path, default: float | None) -> float:
    where, t_r = f"{table}, line {scan.line}", default if scan.t_r is None else scan.t_r
    if t_r is None:
        raise InputError(f"{where}: no repetition time. Give --tr SECONDS, or a column tr.")
    if scan.t_r is not None and not T_R_RANGE[0] <= t_r <= T_R_RANGE[1]:
        raise InputError(f"{where}: tr is {t_r:g}. Give the repetition time in seconds.")
    return t_r


def _scan_names(scans: Sequence[ListedScan]) -> list[str]:
    """One person's files, each after as many folders as tell it from the rest."""
    for depth in range(1, max(len(scan.path.parts) for scan in scans)):
        names = []
        for scan in scans:
            stem = Path(scan.path.name.removesuffix(".gz")).stem.removesuffix("_timeseries")
            parts = [*scan.path.parts[-depth:-1], stem.removeprefix(f"sub-{scan.person}_")]
            names.append(f"scan-{file_label(''.join(parts)) or 1}")
        if len(set(map(identity, names))) == len(names):
            return names
    raise InputError(
        f"The files of {scans[0].person} have nearly the same names: "
        f"{listing([scan.written for scan in scans])}. Let them differ in letters or digits."
    )


def table_atlas(names: Sequence[str], labels: Path | None, positions: str | None) -> Atlas:
    """Gordon's parcels are known by their names. Any others have what the user gives them."""
    gordon = load_atlas()
    known = Parcels.of(gordon, names)
    networks, centroids = known.networks, np.array(known.centroids) if known.centroids else None
    if labels:
        table = read_labels(labels)
        network_of = dict(zip(table.names, table.networks or (), strict=False))
        if lacking := [name for name in names if name not in network_of]:
            raise InputError(
                f"{labels} gives no network for {listing(lacking)}. It needs the columns name and "
                "network, and a row for each region of the tables."
            )
        networks = tuple(network_of[name] for name in names)
    centres = read_positions(positions, names) if positions else centroids
    indices, is_gordon = tuple(range(1, len(names) + 1)), tuple(names) == gordon.names
    return Atlas(ATLAS, tuple(names), networks, centres, indices, is_gordon=is_gordon)


def with_regions(series: pd.DataFrame, names: Sequence[str], path: Path) -> pd.DataFrame:
    """The series in the study's order. A named region that the table lacks is n/a."""
    if all(map(_NUMBERED.fullmatch, series.columns)) and series.shape[1] != len(names):
        raise InputError(
            f"{path} has {series.shape[1]} columns and most tables {len(names)}, so without names "
            "they cannot be matched. Give every table a header, or a column of n/a for a gap."
        )
    if others := [name for name in series.columns if name not in names]:
        raise InputError(
            f"{path} has regions that most tables lack: {listing(others)}. Name the columns of "
            "all tables alike, and give a table a column of n/a for a region that it lacks."
        )
    return series.reindex(columns=list(names))


def fit_person(
    scans: Sequence[Scan],
    *,
    out_dir: Path,
    atlas: Atlas,
    subsets: Sequence[Subset],
    model: ModelOptions,
    command: str = "",
    n_jobs: int = 1,
) -> Outcome:
    """Fit one person's tables, and write their page. Even a failure lists the fits it made."""
    store, rows, made = Store(out_dir, scans[0].person), [], list[Outcome]()
    store.clear_debris()
    for scan in scans:
        series = attempt(partial(_import, scan, store, atlas))
        fit = partial(make_fits, series.files, options=model, n_jobs=n_jobs)
        fits = {own.name: attempt(partial(fit, own.request)) for own in subsets if series.files}
        row = RunStatus(scan.run, FAILED, atlas=ATLAS, source=scan.written)
        rows.append(conclude(row, series, fits))
        made += fits.values()
    with store.locked():
        update_status(store, rows)
        if not store.report_is_current():
            record_command(store.report, command)
            write_subject_report(out_dir, scans[0].person)
    status = FAILED if any(row.status == FAILED for row in rows) else FITTED
    reason = " ".join(f"{row.source}: {row.reason}" for row in rows if row.reason)
    files = tuple(path for outcome in made for path in outcome.files)
    return Outcome(status, reason, files, all(outcome.reused for outcome in made))


def _import(scan: Scan, store: Store, atlas: Atlas) -> Outcome:
    given, notes = load_table(scan.path, scan.t_r)
    # That depends on the regions that are chosen, and is said once for the study.
    notes = tuple(note for note in notes if note != SHARED_VOXELS)
    series = with_regions(given, atlas.names, scan.path)
    if lacking := [name for name in atlas.names if name not in given]:
        notes += (f"It has no column for {listing(lacking)}, taken to be without data.",)
    origin = SeriesOrigin(
        software=SOFTWARE,
        sources=(scan.written,),
        run=scan.run,
        input_type=TABLE,
        t_r=scan.t_r,
        mean_fd=scan.mean_fd,
        atlas=ATLAS,
        parcels=Parcels.of(atlas, atlas.names),
    )
    mark = fingerprint(origin.essentials(), digest(table_bytes(series)))
    table = func_folder(store.root, scan.run) / f"{scan.run}_atlas-{ATLAS}{SCAN_ENDING}"
    if not store.is_current(table, mark):
        publish_series(store, table, series, replace(origin, warnings=notes), mark)
    return Outcome(FITTED, " ".join(notes), (table,))
