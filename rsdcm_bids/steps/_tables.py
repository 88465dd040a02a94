"""`rsdcm fit`: the same steps for plain tables, one after another."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

from threadpoolctl import threadpool_limits

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids._files import require_content
from rsdcm_bids._options import ModelOptions
from rsdcm_bids._outcomes import FAILED, FITTED, Outcome, RunStatus, attempt, conclude
from rsdcm_bids.derivatives._commands import record_command
from rsdcm_bids.derivatives._formats import table_bytes
from rsdcm_bids.derivatives._series_files import TABLE_ENDING
from rsdcm_bids.derivatives._status import status_rows, update_status
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._writing import holds
from rsdcm_bids.reports._methods import write_citation
from rsdcm_bids.reports._subject import write_folder_report
from rsdcm_bids.steps._fit import check_tables, make_fits
from rsdcm_bids.steps._plan import check_model_options
from rsdcm_bids.steps._series import import_table, load_table
from rsdcm_bids.tables._series import SeriesTable


@dataclass(frozen=True)
class _Call:
    store: Store
    t_r: float
    model: ModelOptions
    threads: int
    mem_mb: float
    names: dict[Path, str]
    """What tells the call's tables from each other. Earlier results may hold some of these."""


def fit_tables(
    tables: Sequence[Path],
    t_r: float,
    out_dir: Path,
    model: ModelOptions,
    threads: int,
    mem_mb: float,
    command: str = "",
) -> tuple[list[RunStatus], bool]:
    """Fit each table, or all as one, and write the status table and the report.

    Returns the tables' status, and whether any was usable. If none was, nothing is written.
    """
    check_model_options(model, t_r)
    require_content(*tables)
    tables = list(dict.fromkeys(tables))
    call = _Call(Store(out_dir), t_r, model, threads, mem_mb, _names(tables, out_dir))
    rows, any_usable = [], False
    groups = [tables] if model.combine_runs else [[path] for path in tables]
    for number, group in enumerate(groups, 1):
        own, usable = _fit_group(call, group, f"[{number}/{len(groups)}]")
        rows += own
        any_usable |= usable
    if any_usable:
        with under_way(), call.store.locked():
            call.store.clear_debris()
            update_status(call.store, rows)
            write_citation(out_dir, call.store.fits().values())
            if not call.store.report_is_current():
                record_command(call.store.report, command)
                write_folder_report(out_dir)
    return rows, any_usable


def _fit_group(call: _Call, paths: Sequence[Path], label: str) -> tuple[list[RunStatus], bool]:
    """Fit one model. No table is copied, and so none replaced, unless all checks are passed."""
    start, loaded = time.monotonic(), dict[Path, SeriesTable]()
    names = {path: _free_name(call, path) for path in paths}

    def load(path: Path) -> Outcome:
        loaded[path] = load_table(path, call.t_r)
        return Outcome(FITTED)

    def check() -> Outcome:
        runs = {names[path]: table.series for path, table in loaded.items()}
        check_tables(runs, call.t_r, call.model, call.mem_mb)
        return Outcome(FITTED)

    def copy(path: Path) -> Outcome:
        # Jobs that run side by side must not claim the same name.
        with call.store.locked():
            names[path] = _free_name(call, path, loaded[path])
            return import_table(path, loaded[path], names[path], call.store, call.t_r)

    copies = {path: attempt(partial(load, path)) for path in paths}
    fit = attempt(check) if loaded else Outcome()
    if usable := fit.status == FITTED:
        copies |= {path: attempt(partial(copy, path)) for path in loaded}
        if files := [file for made in copies.values() for file in made.files]:
            step = partial(make_fits, n_jobs=call.threads, memory_mb=call.mem_mb)
            with threadpool_limits(1):
                fit = attempt(partial(step, files, None, call.model))
            if fit.status == FITTED:
                fitted = ", ".join(names[path] for path, made in copies.items() if made.files)
                fit.log(f"{label} {fitted}", time.monotonic() - start)
    rows = [
        conclude(RunStatus(names[path], FAILED, source=str(path)), copies[path], {"": fit})
        for path in paths
    ]
    return rows, usable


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


def _free_name(call: _Call, path: Path, table: SeriesTable | None = None) -> str:
    """The shortest name that no other table's results have in the output folder.

    Results are this table's if they came from its path, or from the same numbers.
    """

    def candidates() -> Iterator[str]:
        yield (own := call.names[path])
        longer = (_name(path, depth, False) for depth in range(1, len(path.parents)))
        yield from (name for name in longer if len(name) > len(own))
        yield from (f"{own}_{number}" for number in count(2))

    def is_free(name: str) -> bool:
        copy = call.store.home / f"{name}{TABLE_ENDING}"
        if not copy.exists() or (table and holds(copy, table_bytes(table.series))):
            return True
        # Version 0.1.0 kept a table's path only in the status table.
        record = call.store.series_record(copy)
        listed = (row.source for row in status_rows(call.store) if row.run == name)
        return ((record and record.source_path) or next(listed, None)) == str(path)

    return next(filter(is_free, candidates()))
