"""What the participant level does for the whole output folder, before and after its subjects."""

import logging
from contextlib import suppress
from pathlib import Path

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids.datasets._dataset import is_surface
from rsdcm_bids.derivatives._formats import describe_dataset
from rsdcm_bids.derivatives._group_files import find_analyses
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.regions._surface_atlas import fetch_gordon_surface
from rsdcm_bids.reports._methods import write_citation
from rsdcm_bids.steps._plan import Plan

logger = logging.getLogger(__name__)


def prepare_output(plan: Plan, out_dir: Path) -> None:
    """Say what is going to be fitted, describe the dataset, and clear up after killed jobs."""
    runs = [run for subject in plan.subjects for run in subject.runs]
    _announce(plan, len(runs))
    packaged = any(part.path is None for part in plan.atlas.parts)
    if packaged and all(is_surface(run.path) for run in runs):
        fetch_gordon_surface()
    stores = [store for store in _stores(plan, out_dir) if store.home.is_dir()]
    for store in stores:
        store.records()  # Refuses what a newer version wrote.
    with under_way():
        describe_dataset(out_dir, plan.dataset.root)
        for store in stores:
            store.clear_debris()


def finish_output(plan: Plan, out_dir: Path) -> None:
    """Write the methods paragraph of the subjects' fits, and name group results left behind."""
    stores = _stores(plan, out_dir)
    write_citation(out_dir, (record for store in stores for record in store.fits().values()))
    subjects = {subject.subject for subject in plan.subjects}
    for analysis in find_analyses(out_dir / "group"):
        # The group level may be rewriting it, and says so itself if it is damaged.
        with suppress(InputError, OSError, KeyError):
            if analysis.replaced_fits(subjects):
                logger.warning(
                    "Warning: the group results of %s stay, but are of fits that have been "
                    "replaced. Run the group level again.",
                    analysis.name,
                )


def _stores(plan: Plan, out_dir: Path) -> list[Store]:
    return [Store(out_dir, subject.subject) for subject in plan.subjects]


def _announce(plan: Plan, n_runs: int) -> None:
    name, version = plan.dataset.producer
    kind = "regional time series" if plan.dataset.is_xcpd else "preprocessed images"
    what = f"{name} output" if name else f"{kind} of an unnamed program"
    logger.info("Input: %s in %s%s", what, plan.dataset.root, version and f" (version {version})")
    logger.info(
        "Subjects: %d. Runs: %d. Atlas: %s. Networks: %s.",
        *(len(plan.subjects), n_runs, plan.atlas.name, ", ".join(plan.networks)),
    )
    last = max((parcels[-1] for subset in plan.subsets for parcels in subset.members), default=0)
    if plan.atlas.joined and last < len(plan.atlas.joined[0].names):
        logger.warning(
            "Warning: none of these networks holds a region of --add-atlas. Join them, as in "
            "--networks %s+%s.",
            *(plan.networks[0], (plan.atlas.networks or ("",))[-1]),
        )
    left_out: dict[str, list[str]] = {}
    for subject in plan.subjects:
        for row in subject.unselected:
            left_out.setdefault(row.reason, []).append(row.run)
    for reason, (first, *others) in left_out.items():
        logger.info(
            "Left out %s: %s", f"{first} and {len(others)} more" if others else first, reason
        )
