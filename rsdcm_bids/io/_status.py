"""What became of each run."""

import errno
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.io._derivatives import MISSING, write_table
from rsdcm_bids.io._names import entities, scan_name
from rsdcm_bids.io._store import Store

FITTED, SKIPPED, FAILED = "fitted", "skipped", "failed"

COLUMNS = {
    "run": "The entities of the input run.",
    "status": "fitted; skipped, by a stated rule; or failed, in at least one of its fits.",
    "reason": "Why the run was skipped or failed. For a fitted run, notes.",
    "atlas": "The atlas that was asked for.",
    "output": "What the names of its fits start with. It differs from run when runs are combined.",
    "fits": "Its finished fits, separated by spaces.",
    "source": "The input file.",
}

logger = logging.getLogger(__name__)


class Skip(InputError):
    """The data are sound, but a stated rule leaves them out."""


@dataclass(frozen=True)
class Outcome:
    """How one step ended. Without a `status`, it had nothing to work on."""

    status: str = ""
    reason: str = ""
    files: tuple[Path, ...] = ()
    reused: bool = False
    doubts: tuple[str, ...] = ()
    """For the log. A fit's sidecar and the report hold them too."""

    def log(self, label: str, seconds: float) -> None:
        if self.status == FITTED:
            logger.info("%s: %s", label, "up to date" if self.reused else f"{seconds:.1f} s")
            for text in filter(None, (self.reason, *self.doubts)):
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


def attempt(step: Callable[[], Outcome]) -> Outcome:
    """Run a step, and turn its error into an outcome, so that the other runs go on."""
    try:
        return step()
    except Skip as error:
        return Outcome(SKIPPED, str(error))
    except Exception as error:
        logger.debug("The step failed here:", exc_info=True)
        return Outcome(FAILED, explain(error))


def explain(error: BaseException) -> str:
    """An error in words that a user can act on."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --nprocs, fit a smaller network, or ask for more memory."
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return f"{error}." + (" Free some space, then run the same command again." if full else "")
    return f"Unexpected {type(error).__name__}: {error}. Run with -v to see where it arose."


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


def read_status(path: Path) -> pd.DataFrame:
    """A status table as text, empty where a cell is n/a."""
    try:
        table = pd.read_csv(path, sep="\t", dtype=str, na_filter=False)
        return table[list(COLUMNS)].replace(MISSING, "")
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read {path} ({error}). Run the fit again.") from None


def update_status(
    store: Store, rows: Sequence[RunStatus] = (), unselected: Sequence[RunStatus] = ()
) -> None:
    """Bring the table up to date with `rows` and with the fits on the disk.

    Other jobs may own other runs of the subject, so their rows stay, and the rows of runs that
    this job left `unselected` only fill gaps. Together the two name all of a subject's runs.
    """

    def keyed(rows: Iterable[RunStatus]) -> dict[tuple[str, str], RunStatus]:
        return {(scan_name(row.run) if store.subject else row.run, row.atlas): row for row in rows}

    with store.locked():
        fits = store.fits()

        def with_fits(row: RunStatus) -> RunStatus:
            own = {
                table: record
                for table, record in fits.items()
                if row.run in record["InputRuns"] and row.atlas == (record["Atlas"] or "")
            }
            outputs = [record["Run"] for record in own.values()]
            labels = " ".join(_label(table, record["Run"]) for table, record in own.items())
            return replace(row, fits=labels, output=outputs[0] if outputs else "")

        try:
            earlier = [RunStatus(**row) for row in read_status(store.status).to_dict("records")]
        except InputError:
            earlier = []
        known = keyed([*rows, *unselected])
        complete = {atlas for _, atlas in known} if store.subject else set()
        still_true = {
            key: row
            for key, row in keyed(map(with_fits, earlier)).items()
            if row.fits or (row.status != FITTED and (key in known or row.atlas not in complete))
        }
        merged = keyed(unselected) | still_true | keyed(map(with_fits, rows))
        cells = [
            {key: " ".join(text.split()) or None for key, text in asdict(merged[key]).items()}
            for key in sorted(merged)
        ]
        sidecar = {column: {"Description": text} for column, text in COLUMNS.items()}
        write_table(store.status, pd.DataFrame(cells, columns=list(COLUMNS)), sidecar)


def _label(table: Path, run: str) -> str:
    found = entities(table.name.removeprefix(run))
    return "_".join(f"{key}-{found[key]}" for key in ("seg", "desc") if key in found)
