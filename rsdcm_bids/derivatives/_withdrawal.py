"""Removing outdated results, together with everything that speaks of them.

A call clears what it outdates before it adds anything. Results that file names tell apart (other
atlases, networks, noise models and methods) may lie side by side. All else about a scan's results
must agree, even if the call is cut short.
"""

import logging
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from rsdcm_bids._names import entities, scan_name
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.derivatives._correlations import correlation_path
from rsdcm_bids.derivatives._fit_files import split_name
from rsdcm_bids.derivatives._fit_record import FitRecord, ModelSettings
from rsdcm_bids.derivatives._formats import SOFTWARE
from rsdcm_bids.derivatives._group_files import find_analyses
from rsdcm_bids.derivatives._series_record import SeriesRecord, SeriesSettings
from rsdcm_bids.derivatives._status import update_status
from rsdcm_bids.derivatives._store import Store

logger = logging.getLogger(__name__)


def clear_outdated(
    store: Store,
    runs: Collection[str],
    networks: Collection[str | None],
    settings: SeriesSettings | None,
    model: ModelOptions,
    source: Path | None = None,
) -> list[Path]:
    """Withdraw what disagrees with a call that is about to fit `runs`, and return it.

    `settings` is None for users' tables, and `source` is the dataset that holds the runs.
    """
    if not store.home.is_dir():
        return []
    wanted, scans = ModelSettings.of(model), set(map(scan_name, runs)) if store.subject else set()
    atlas = settings.atlas if settings else None

    def series_is_outdated(record: SeriesRecord) -> bool:
        if record.run in runs:
            return record.settings != settings or record.software != SOFTWARE
        return scan_name(record.run) in scans or _was_deleted(record, source)

    def fit_is_outdated(record: FitRecord) -> bool:
        if record.method != model.method or not any(run in runs for run in record.input_runs):
            return False
        # Models that were fitted together share choices, and stand or fall together.
        shared = set(record.settings.noise_models) & set(model.noise)
        regrouped = bool(shared) and record.noise not in model.noise
        return record.settings.model != wanted or (regrouped and record.network in networks)

    with store.locked():
        store.clear_debris()
        series = {path: record for path, record in store.series().items() if record.atlas == atlas}
        fits = {path: record for path, record in store.fits().items() if record.atlas == atlas}
        outdated = [table for table, record in series.items() if series_is_outdated(record)]
        outdated += [table for table, record in fits.items() if fit_is_outdated(record)]
        removed = withdraw(store, sorted(outdated))
        # A network's correlations go with its last fit, which may have joined other runs.
        fitted = {split_name(table)[0] for table in store.fits()}
        orphans = [split_name(table)[0] for table in removed if table in fits]
        if store.subject:
            store.withdraw(correlation_path(stem) for stem in orphans if stem not in fitted)
    if removed:
        logger.info("Removed %d results in %s that this call outdates.", len(removed), store.home)
    return removed


def _was_deleted(record: SeriesRecord, source: Path | None) -> bool:
    """Whether the input is gone from a folder that is still there: a run that was thrown out."""
    if source is None:
        return False
    path = source / record.sources[0].split(":", 2)[2]
    return path.parent.is_dir() and not path.exists() and not path.is_symlink()


def withdraw(store: Store, tables: Iterable[Path]) -> list[Path]:
    """Remove results, their rows of the status table, and the group analyses that used them."""
    with store.locked():
        removed = store.withdraw(tables)
        if removed and store.status.exists():
            update_status(store)
    if store.subject and removed:
        _withdraw_group_analyses(store, [entities(table) for table in removed])
    return removed


def _withdraw_group_analyses(store: Store, removed: list[dict[str, str]]) -> None:
    for analysis in find_analyses(store.root / "group"):
        scope = entities(f"{analysis.stem}_stat-effective_desc-{analysis.desc}").items()
        # Another subject's job may be removing the same analysis.
        with suppress(FileNotFoundError):
            if any(scope <= fit.items() for fit in removed) and (
                store.home.name in analysis.design.read_text(errors="replace").split()
            ):
                (store.root / "group.html").unlink(missing_ok=True)
                for ending in (f"desc-{analysis.desc}_*", "desc-noisemodels*_stats.*"):
                    for path in list(analysis.folder.glob(f"{analysis.stem}_*{ending}")):
                        path.unlink(missing_ok=True)
                logger.info("Removed the group results of %s, whose fits change.", analysis.stem)
