"""`rsdcm fit`: the same steps for plain tables, one after another."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.io._fits import make_fits
from rsdcm_bids.io._methods import withdraw_citation, write_citation
from rsdcm_bids.io._outdated import clear_outdated
from rsdcm_bids.io._planning import check_model_options
from rsdcm_bids.io._series import TABLE_ENDING, import_table
from rsdcm_bids.io._status import FAILED, FITTED, RunStatus, attempt, conclude, update_status
from rsdcm_bids.io._store import Store
from rsdcm_bids.reports._subject import write_folder_report

logger = logging.getLogger(__name__)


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
    names = _names(list(dict.fromkeys(tables)), out_dir)
    store = Store(out_dir)
    if clear_outdated(store, names.values(), [None], {}, model):
        withdraw_citation(out_dir)
    rows = []
    for group in [list(names)] if model.combine_runs else [[path] for path in names]:
        start = time.monotonic()
        copies = [attempt(partial(import_table, path, names[path], out_dir, t_r)) for path in group]
        files = [file for copy in copies for file in copy.files]
        fits = {}
        if files:
            with threadpool_limits(1):
                step = partial(make_fits, files, None, model, n_jobs=threads, memory_mb=mem_mb)
                fits[""] = attempt(step)
        for path, copy in zip(group, copies, strict=True):
            rows.append(conclude(RunStatus(names[path], FAILED, source=str(path)), copy, fits))
            if rows[-1].status == FITTED:
                took = "up to date" if fits[""].reused else f"{time.monotonic() - start:.1f} s"
                logger.info("[%d/%d] %s: %s", len(rows), len(names), path.name, took)
                if rows[-1].reason:
                    logger.warning("  Warning: %s", rows[-1].reason)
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
    names = {
        path: path.stem.lstrip(".").removesuffix("_timeseries").removesuffix("_stat-mean")
        for path in tables
    }
    for depth in range(max(len(path.parents) for path in tables)):
        counts = Counter(name.lower() for name in names.values())
        for path, name in names.items():
            if counts[name.lower()] > 1:
                twin = any(
                    other != path and other.with_suffix("") == path.with_suffix("")
                    for other in tables
                )
                folder = path.parents[min(depth, len(path.parents) - 1)].name.lstrip(".")
                names[path] = (
                    f"{name}_{path.suffix[1:]}" if twin and not depth else f"{folder}_{name}"
                )
    if len({name.lower() for name in names.values()}) < len(names):
        raise InputError("Some tables have the same name. Rename them, or fit them one by one.")
    return names
