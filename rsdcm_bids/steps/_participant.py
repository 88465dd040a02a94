"""What the participant level does for the whole output folder, before and after its subjects."""

import logging
from pathlib import Path

from rsdcm_bids.datasets._dataset import is_surface
from rsdcm_bids.derivatives._formats import describe_dataset
from rsdcm_bids.derivatives._series_record import SeriesSettings
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._withdrawal import clear_outdated
from rsdcm_bids.regions._surface_atlas import fetch_gordon_surface
from rsdcm_bids.reports._methods import withdraw_citation, write_citation
from rsdcm_bids.steps._plan import Plan

logger = logging.getLogger(__name__)


def prepare_output(plan: Plan, out_dir: Path) -> None:
    """Say what is going to be fitted, describe the dataset, and clear what the call outdates."""
    runs = [run for subject in plan.subjects for run in subject.runs]
    _announce(plan, len(runs))
    if plan.atlas.path is None and all(is_surface(run.path) for run in runs):
        fetch_gordon_surface()
    describe_dataset(out_dir, plan.dataset.root)
    settings = SeriesSettings.of(plan.series, plan.atlas, plan.dataset.is_xcpd)
    removed = []
    for subject in plan.subjects:
        store, names = Store(out_dir, subject.subject), [run.row.run for run in subject.runs]
        removed += clear_outdated(
            store, names, plan.networks, settings, plan.model, plan.dataset.root
        )
    if removed:
        withdraw_citation(out_dir)


def cite_methods(plan: Plan, out_dir: Path) -> None:
    """Write the methods paragraph, for all the fits that the plan's subjects now have."""
    stores = (Store(out_dir, subject.subject) for subject in plan.subjects)
    write_citation(out_dir, (record for store in stores for record in store.fits().values()))


def _announce(plan: Plan, n_runs: int) -> None:
    kind = "XCP-D" if plan.dataset.is_xcpd else "fMRIPrep"
    logger.info("Input: %s output in %s", kind, plan.dataset.root)
    logger.info(
        "Subjects: %d. Runs: %d. Atlas: %s. Networks: %s.",
        *(len(plan.subjects), n_runs, plan.atlas.name, ", ".join(plan.networks)),
    )
    left_out: dict[str, list[str]] = {}
    for subject in plan.subjects:
        for row in subject.unselected:
            left_out.setdefault(row.reason, []).append(row.run)
    for reason, (first, *others) in left_out.items():
        logger.info(
            "Left out %s: %s", f"{first} and {len(others)} more" if others else first, reason
        )
