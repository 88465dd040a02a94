"""How a step ended, and from that, what became of a run."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rsdcm_bids._errors import Skip, explain

FITTED, SKIPPED, FAILED = "fitted", "skipped", "failed"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """How one step ended. Without a `status`, it had nothing to work on."""

    status: str = ""
    reason: str = ""
    files: tuple[Path, ...] = ()
    reused: bool = False
    doubts: tuple[str, ...] = ()
    """For the log, at once. A fitted step's `reason` is said at the end, with its like."""

    def log(self, label: str, seconds: float) -> None:
        if self.status == FITTED:
            logger.info("%s: %s", label, "up to date" if self.reused else f"{seconds:.1f} s")
            for text in self.doubts:
                logger.warning("  Warning: %s", text)
        elif self.status:
            logger.warning("%s %s: %s", label, self.status, self.reason)


@dataclass(frozen=True)
class RunStatus:
    """One row of the status table."""

    run: str
    status: str
    reason: str = ""
    atlas: str = ""
    output: str = ""
    fits: str = ""
    source: str = ""
    soundness: str = ""
    concerns: str = ""
    readable: str = ""


def attempt(step: Callable[[], Outcome]) -> Outcome:
    """Run a step, and turn its error into an outcome, so that the other runs go on."""
    try:
        return step()
    except Skip as error:
        return Outcome(SKIPPED, str(error))
    except Exception as error:
        logger.debug("The step failed here:", exc_info=True)
        return Outcome(FAILED, explain(error))


def conclude(row: RunStatus, series: Outcome, fits: dict[str, Outcome]) -> RunStatus:
    """A run's status, from the outcomes of its time series and of its fits by network."""
    if series.status != FITTED:
        return replace(row, status=series.status, reason=series.reason)
    statuses = {outcome.status for outcome in fits.values()}
    status = next((status for status in (FAILED, FITTED) if status in statuses), SKIPPED)
    reasons = [
        f"{network} {outcome.status}: {outcome.reason}" if network else outcome.reason
        for network, outcome in fits.items()
        if outcome.reason
    ]
    notes = [*reasons, row.reason, series.reason]
    return replace(row, status=status, reason=" ".join(filter(None, notes)))
