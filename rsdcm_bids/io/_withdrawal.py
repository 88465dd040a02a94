"""Removing results together with everything that speaks of them."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from rsdcm_bids.io._group_outputs import find_analyses
from rsdcm_bids.io._names import entities
from rsdcm_bids.io._status import update_status
from rsdcm_bids.io._store import Store

logger = logging.getLogger(__name__)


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
