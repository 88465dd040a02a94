"""The source for plain tables: loading one with its events, and the plan of `rsdcm fit`.

That command files each table under its own name, in the output folder itself.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import digest, read_json, require_content
from rsdcm_bids._names import func_folder, is_rest
from rsdcm_bids._options import MODEL, REGRESS, ModelOptions, SeriesOptions
from rsdcm_bids._outcomes import FAILED, FITTED, Outcome, RunStatus, attempt, conclude
from rsdcm_bids.datasets import _xcpd
from rsdcm_bids.datasets._dataset import is_parcellated
from rsdcm_bids.datasets._inspection import T_R_AGREEMENT
from rsdcm_bids.datasets._task import EventSource, History, RunTask, settle_task, stated_start
from rsdcm_bids.derivatives._formats import SOFTWARE, table_bytes
from rsdcm_bids.derivatives._participant_files import SCAN_ENDING, TABLE_ENDING, publish_series
from rsdcm_bids.derivatives._records import TABLE, Parcels, SeriesOrigin
from rsdcm_bids.derivatives._status import status_rows
from rsdcm_bids.derivatives._store import Store, fingerprint_of
from rsdcm_bids.derivatives._writing import holds
from rsdcm_bids.inference._checks import T_R_RANGE
from rsdcm_bids.pipeline._conditions import require_conditions
from rsdcm_bids.pipeline._fit import check_tables
from rsdcm_bids.pipeline._plan import ParticipantPlan, PlannedRun, SubjectPlan, check_model_options
from rsdcm_bids.pipeline._series import describe_task, task_digests
from rsdcm_bids.regions._atlas import Atlas, load_atlas
from rsdcm_bids.tables._events import EventsTable
from rsdcm_bids.tables._series import SeriesTable, read_series_table
from rsdcm_bids.tables._toolboxes import is_voi

MAX_JOINED_NAME = 60
"""Characters. It leaves room for the endings within a file system's limit."""


class NoRepetitionTime(InputError):
    """A table can be read, but neither it nor the call says how fast it was sampled."""


@dataclass(frozen=True)
class TableScan:
    path: Path
    written: str
    """The file's name, as the outputs give it."""
    t_r: float | None
    """None if it is left to the file."""
    run: str
    """What the names of its outputs start with."""
    person: str | None = None
    """Letters and digits only. None outside a study, like `line`, its place in the list."""
    line: int | None = None
    mean_fd: float | None = None
    parts: tuple[Path, ...] = ()
    """SPM's VOI files, one a region. `path` then only names them together."""
    events: Path | None = None
    is_rest: bool = False
    """Whether it is declared to have no events."""


def load_table(path: Path, t_r: float | None, parts: Sequence[Path] = ()) -> SeriesTable:
    """A user's table, with what it and the files beside it give reason to say.

    Its repetition time is `t_r`, or else the one that the file or its sidecar states.
    """
    is_xcpd = is_parcellated(path)
    table = _load_xcpd_table(path, t_r) if is_xcpd else read_series_table(path, t_r, parts=parts)
    stated, notes, where = table.t_r, table.notes, "The file" if table.t_r else "Its sidecar"
    with suppress(InputError):
        about = _xcpd.xcpd_metadata(path) if is_xcpd else _read_sidecar(path)
        if isinstance(seconds := about.get("RepetitionTime"), int | float):
            stated = stated or float(seconds)
    if t_r is None and not (stated and T_R_RANGE[0] <= stated <= T_R_RANGE[1]):
        raise NoRepetitionTime(
            f"{path} states no repetition time{f' but {stated:g} s' if stated else ''}. Give --tr "
            "SECONDS, or in a list of scans a column tr."
        )
    if t_r is None:
        notes += (f"{where} gives the repetition time: {stated:g} s.",)
    elif stated and not np.isclose(stated, t_r, rtol=T_R_AGREEMENT):
        notes += (f"{where} gives a repetition time of {stated:g} s, but --tr {t_r:g} was used.",)
    return table._replace(notes=notes, t_r=t_r or stated)


def _load_xcpd_table(path: Path, t_r: float | None) -> SeriesTable:
    """One of XCP-D's tables, with the censored volumes put back from the tables beside it."""
    run = _xcpd.read_run(path, t_r)
    notes = list(run.notes)
    if run.is_censored:
        count = run.series.isna().all(axis=1).sum()
        notes.append(f"Volumes that are censored, by XCP-D's *_outliers.tsv beside it: {count}.")
    elif count := run.moved(SeriesOptions.fd_thresh).sum():
        notes.append(
            f"By the *_motion.tsv beside it, {count} of its volumes move more than "
            f"{SeriesOptions.fd_thresh:g} mm. They are fitted; rsdcm-bids would censor them."
        )
    return SeriesTable(run.series, tuple(notes))


def load_scan(scan: TableScan, model: ModelOptions) -> tuple[SeriesTable, RunTask]:
    """A table with its events: those of the file that is named for it, or else an SPM model's."""
    table = load_table(scan.path, scan.t_r, scan.parts)
    assert table.t_r is not None
    options = SeriesOptions(events=model.events, events_optional=model.method == "em")
    source = EventSource(scan.events, "of the file that was named for it") if scan.events else None
    if not source and table.events is not None:
        source = EventSource(scan.path, "of its SPM model", EventsTable(table.events))
    task = settle_task(
        lambda: source,
        partial(_history, scan.path, table, options),
        *(len(table.series), table.t_r, options),
        is_rest=not source and (scan.is_rest or (is_rest(scan.path) and not _needs_events(model))),
        remedy="Name them with --events-file, or in a column events of the list of scans.",
    )
    return table._replace(series=task.regressed(table.series), notes=table.notes + task.notes), task


def _needs_events(model: ModelOptions) -> bool:
    return model.events in (MODEL, REGRESS)


def _history(path: Path, table: SeriesTable, options: SeriesOptions) -> History:
    if is_parcellated(path):
        return _xcpd.xcpd_history(path, len(table.series), table.t_r or 0.0, options)
    removed = None if table.confounds is None else pd.DataFrame(table.confounds).add_prefix("X0_")
    return History(stated_start(_read_sidecar(path), path), removed)


def _read_sidecar(path: Path) -> dict[str, Any]:
    """A table's JSON sidecar. Empty if it has none that can be read."""
    with suppress(InputError):
        return read_json(path.with_name(path.name.removesuffix(".gz")).with_suffix(".json"))
    return {}


def publish_table(
    scan: TableScan,
    table: SeriesTable,
    task: RunTask,
    atlas: Atlas | None,
    store: Store,
    lean: bool = False,
) -> Outcome:
    """Write a clean copy of a user's table, from which the fit and the report both read."""
    series, notes, t_r, centres, *_ = table
    assert t_r is not None
    parcels = Parcels.of(atlas or load_atlas(), list(series.columns))
    if centres is not None and parcels.centroids is None:
        parcels = replace(parcels, centroids=tuple(map(tuple, centres.tolist())))
    copy = store.root / f"{scan.run}{TABLE_ENDING}"
    if atlas:
        copy = func_folder(store.root, scan.run) / f"{scan.run}_atlas-{atlas.name}{SCAN_ENDING}"
    origin = SeriesOrigin(
        software=SOFTWARE,
        sources=(scan.written,)
        if scan.person or not scan.parts
        else tuple(p.name for p in scan.parts),
        source_path=None if scan.person else str(scan.path),
        run=scan.run,
        input_type=TABLE,
        t_r=t_r,
        mean_fd=scan.mean_fd,
        atlas=atlas.name if atlas else None,
        warnings=notes,
        parcels=parcels,
        **describe_task(task),
    )
    digests = [digest(table_bytes(series)), *task_digests(task)]
    fingerprint = fingerprint_of(origin.essentials(), *digests)
    reused = store.is_current(copy, fingerprint)
    if not reused:
        inputs: dict[str, Any] = {"events": task.events, "regressors": task.regressors}
        publish_series(store, copy, series, origin, fingerprint, lean=lean, **inputs)
    return Outcome(FITTED, " ".join(notes), (copy,), reused, run=scan.run)


def plan_tables(
    paths: Sequence[Path],
    t_r: float | None,
    out_dir: Path,
    model: ModelOptions,
    memory_mb: float,
    events: Sequence[Path] = (),
) -> ParticipantPlan:
    """The plan of `rsdcm fit`. A table that fails a check is left out, and so replaces nothing."""
    check_model_options(model, T_R_RANGE[0] if t_r is None else t_r)
    require_content(*paths, *events)
    parts, store = _join_vois(list(dict.fromkeys(paths))), Store(out_dir)
    paths = list(parts)
    shortest, subject = _names(paths, out_dir), SubjectPlan(None)
    taken, events_of = set(shortest.values()), _pair_events(paths, events, model)
    conditions: dict[Path, tuple[str, ...]] = {}
    scans = {
        path: TableScan(path, path.name, t_r, "", parts=parts[path], events=events_of.get(path))
        for path in paths
    }

    def load(path: Path, tables: dict[Path, SeriesTable]) -> Outcome:
        tables[path], task = load_scan(scans[path], model)
        conditions[path] = task.conditions
        return Outcome(FITTED, " ".join(tables[path].notes))

    def check(runs: dict[str, SeriesTable], group: list[Path]) -> Outcome:
        require_conditions(model, {name for path in group for name in conditions.get(path, ())})
        series = {name: table.series for name, table in runs.items()}
        check_tables(series, [table.t_r or 0.0 for table in runs.values()], model, memory_mb)
        return Outcome(FITTED)

    for group in [paths] if model.combine_runs else [[path] for path in paths]:
        tables, rows, loaded = dict[Path, SeriesTable](), {}, {}
        for path in group:
            loaded[path] = attempt(partial(load, path, tables))
            taken.discard(shortest[path])
            taken.add(name := _free_name(store, path, shortest[path], tables.get(path), taken))
            rows[path] = RunStatus(name, FAILED, source=str(path))
        series = {rows[path].run: table for path, table in tables.items()}
        checked = attempt(partial(check, series, group)) if tables else Outcome()
        runs = []
        for path, row in rows.items():
            if path in tables and checked.status == FITTED:
                step = partial(_import_table, replace(scans[path], run=row.run), model)
                runs.append(PlannedRun(path, row, len(tables[path].series), step))
            else:
                subject.unusable.append(conclude(row, loaded[path], {"": checked}))
        subject.groups.extend([runs] if runs else [])
    return ParticipantPlan(subjects=[subject], subsets=[], model=model, memory_mb=memory_mb)


def _pair_events(
    paths: Sequence[Path], events: Sequence[Path], model: ModelOptions
) -> dict[Path, Path]:
    """Each scan's --events-file."""
    if events and model.method == "em" and not model.events:
        raise InputError(
            "--method em fits the paper's model, which has no events, so it cannot go with "
            "--events-file. Use --method spectral, or --events regress."
        )
    if len(events) not in (0, 1, len(paths)):
        raise InputError(
            f"--events-file is given {len(events)} times, for {len(paths)} scan(s). Give it once "
            "for all, or once for each."
        )
    return dict(zip(paths, cycle(events)))


def _join_vois(paths: Sequence[Path]) -> dict[Path, tuple[Path, ...]]:
    """Each scan's path and its parts, in the order of the call, which --events-file follows.

    Several VOI files are one scan, named for their regions.
    """
    vois = []
    for path in paths:
        with suppress(InputError):  # A damaged file fails alone, when it is read.
            vois += [path] * is_voi(path)
    if len(vois) < 2:
        return dict.fromkeys(paths, ())
    name = "_".join(["VOI", *sorted(voi.stem.removeprefix("VOI_") for voi in vois)])
    name = name if len(name) <= MAX_JOINED_NAME else f"VOI_{digest(name.encode())[:8]}"
    joined = vois[0].with_name(f"{name}.mat"), tuple(vois)
    return dict(joined if path in vois else (path, ()) for path in paths)


def _import_table(scan: TableScan, model: ModelOptions, out_dir: Path) -> Outcome:
    store, (table, task) = Store(out_dir), load_scan(scan, model)
    with store.locked():  # A job that runs beside this one may have taken the name since.
        name = _free_name(store, scan.path, scan.run, table)
        return publish_table(replace(scan, run=name), table, task, None, store)


def _names(tables: Sequence[Path], out_dir: Path) -> dict[Path, str]:
    """Each table's name in the outputs: its own, after as many folders as tell it from the rest."""
    for path in tables:
        is_output = path.name.endswith((TABLE_ENDING, "_relmat.tsv")) or path.stem == "status"
        if is_output and path.resolve().parent == out_dir.resolve():
            raise InputError(f"{path} could be overwritten by an output. Choose another -o.")
    for with_format in (False, True):
        for depth in range(max(len(path.parents) for path in tables)):
            names = {path: _name(path, depth, with_format) for path in tables}
            # Some file systems ignore case.
            if len({name.lower() for name in names.values()}) == len(tables):
                return names
    raise InputError("Some tables have nearly the same name. Rename them, or fit them one by one.")


def _name(path: Path, depth: int, with_format: bool) -> str:
    plain = Path(path.name.removesuffix(".gz"))
    stem = plain.stem.removesuffix("_timeseries").removesuffix("_stat-mean")
    ending = path.name.removeprefix(plain.stem).split(".") if with_format else []
    parts = [*path.parts[1:-1][::-1][:depth][::-1], stem, *ending]
    return "_".join(" ".join(parts).split()).lstrip(".")


def _free_name(
    store: Store, path: Path, shortest: str, table: SeriesTable | None, taken: Collection[str] = ()
) -> str:
    """The shortest name that is not `taken`, and that no other table's results have in the store.

    Results are this table's if they came from its path, or from the same numbers.
    """

    def is_free(name: str) -> bool:
        copy = store.home / f"{name}{TABLE_ENDING}"
        if not copy.exists() or (table and holds(copy, table_bytes(table.series))):
            return True
        # Version 0.1.0 kept a table's path only in the status table.
        record = store.series_record(copy)
        listed = (row.source for row in status_rows(store) if row.run == name)
        return ((record and record.source_path) or next(listed, None)) == str(path)

    with_folders = (_name(path, depth, False) for depth in range(1, len(path.parents)))
    longer = (name for name in with_folders if len(name) > len(shortest))
    names = chain([shortest], longer, (f"{shortest}_{number}" for number in count(2)))
    return next(name for name in names if name not in taken and is_free(name))
