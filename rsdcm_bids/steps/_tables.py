"""`rsdcm fit`: the same steps for plain tables, one after another."""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_content
from rsdcm_bids._options import ModelOptions
from rsdcm_bids._outcomes import FAILED, FITTED, RunStatus, attempt, conclude
from rsdcm_bids.derivatives._series_files import TABLE_ENDING
from rsdcm_bids.derivatives._status import update_status
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._withdrawal import clear_outdated
from rsdcm_bids.reports._methods import withdraw_citation, write_citation
from rsdcm_bids.reports._subject import write_folder_report
from rsdcm_bids.steps._fit import make_fits
from rsdcm_bids.steps._plan import check_model_options
from rsdcm_bids.steps._series import import_table


def fit_tables(
    tables: Sequence[Path],
    t_r: float,
    out_dir: Path,
    model: ModelOptions,
    threads: int,
    mem_mb: float,
) -> list[RunStatus]:
    """Fit each table, or all as one, and write the status table and the report."""
    check_model_options(model, t_r)
    require_content(*tables)
    names = _names(list(dict.fromkeys(tables)), out_dir)
    store = Store(out_dir)
    if clear_outdated(store, names.values(), [None], None, model):
        withdraw_citation(out_dir)
    rows = []
    groups = [list(names)] if model.combine_runs else [[path] for path in names]
    for number, group in enumerate(groups, 1):
        start = time.monotonic()
        copies = [
            attempt(partial(import_table, path, names[path], out_dir, t_r, model.method, mem_mb))
            for path in group
        ]
        fits = {}
        if files := [file for copy in copies for file in copy.files]:
            with threadpool_limits(1):
                fit = attempt(
                    partial(make_fits, files, None, model, n_jobs=threads, memory_mb=mem_mb)
                )
            if fit.status == FITTED:
                label = ", ".join(
                    path.name for path, copy in zip(group, copies, strict=True) if copy.files
                )
                fit.log(f"[{number}/{len(groups)}] {label}", time.monotonic() - start)
            fits = {"": fit}
        for path, copy in zip(group, copies, strict=True):
            rows.append(conclude(RunStatus(names[path], FAILED, source=str(path)), copy, fits))
    with store.locked():
        update_status(store, rows)
        write_citation(out_dir, store.fits().values())
        write_folder_report(out_dir)
    return rows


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
    stem = path.stem.removesuffix("_timeseries").removesuffix("_stat-mean")
    parts = [*path.parts[1:-1][::-1][:depth][::-1], stem, *[path.suffix[1:]] * with_format]
    return "_".join(" ".join(parts).split()).lstrip(".")
