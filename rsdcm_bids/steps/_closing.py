"""What a call says at its end: the two answers over its runs, and each remark once."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids._names import entities
from rsdcm_bids._outcomes import FITTED, RunStatus
from rsdcm_bids.analysis._reading import DIRECTIONS, NOTHING, PAIRS
from rsdcm_bids.derivatives._answers import DOUBTFUL, SOUND
from rsdcm_bids.derivatives._stored_fits import find_fits
from rsdcm_bids.reports._verdict import Remark, Verdict, judge_run, shared_doubts, shared_notes

logger = logging.getLogger(__name__)


def say_answers(out_dir: Path, rows: Sequence[RunStatus], *, by_subject: bool) -> None:
    """`by_subject` says that the fits lie in subjects' folders, and not in `out_dir` itself."""
    folders = defaultdict(list)
    for row in rows:
        if row.status == FITTED:
            name = f"sub-{entities(row.run)['sub']}" if by_subject else ""
            folders[out_dir / name].append(row)
    verdicts = [verdict for folder, own in folders.items() for verdict in _judge(folder, own)]
    if not verdicts:
        return
    words = Counter(verdict.word for verdict in verdicts)
    logger.info("Scans: %d %s, %d %s.", words[SOUND], SOUND, words[DOUBTFUL], DOUBTFUL)
    for remark in shared_doubts(verdicts):
        logger.warning("  %s", _line(remark))
    logger.info("What can be read from a fit alone (group statistics use every fit):")
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    for verdict in verdicts:
        for title, reading in verdict.readings.items():
            tallies[title][reading.word] += 1
    for title, tally in tallies.items():
        counts = (
            f"{word} in {tally[word]}" for word in (DIRECTIONS, PAIRS, NOTHING) if tally[word]
        )
        logger.info("  %s: %s", title, ", ".join(counts) if len(verdicts) > 1 else min(tally))
    for remark in shared_notes(verdicts):
        logger.warning("Note: %s", _line(remark))


def _judge(folder: Path, rows: Sequence[RunStatus]) -> Iterator[Verdict]:
    # A damaged sidecar has failed its subject's report already, with the reason.
    with suppress(InputError):
        fits = defaultdict(list)
        for fit in find_fits(folder):
            for run in fit.record.input_runs:
                fits[run, fit.record.atlas or ""].append(fit)
        for row in rows:
            verdict = judge_run(row, list(fits[row.run, row.atlas]))
            verdict.fits.clear()  # Records of thousands of people need not stay in memory.
            yield verdict


def _line(remark: Remark) -> str:
    return f"{remark.text} ({remark.whose})" if remark.whose else remark.text
