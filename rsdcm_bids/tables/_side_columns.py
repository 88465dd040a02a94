"""The columns that stand beside time series: times, counters, file names and the like."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import heading_key
from rsdcm_bids.tables._numbers import is_missing, is_number

# All as `heading_key` spells them.
_SECONDS = ("time", "times", "timesec", "timeseconds", "sec", "seconds", "onset", "onsets")
_VOLUME = (
    *(*_SECONDS, "timems", "timestamp", "timepoint", "timepoints", "tp", "t", "tr"),
    *("volume", "vol", "frame", "scan", "sample", "subbrick"),
)
_TIME = (*_VOLUME, "", "index", "row")
_FILE = ("file", "filename")
_OWNER = (
    *("subject", "subjectid", "sub", "participant", "participantid", "id"),
    *("session", "ses", "run", "scan", *_FILE),
)
_OWNER_CELL = re.compile(r"(sub|ses|run)-|.*\.nii")
# What a region's column may be filled with, and so must not be dropped as text.
_NO_VALUE = re.compile(r"\W*|#.*|[-+]?inf(inity)?|none", re.IGNORECASE)
# A clock time, or the file of one volume.
_MOMENT = re.compile(r"\d:\d\d|\.(nii|img)")
# AFNI's 12[label], or vol12.
_NUMBERED = re.compile(r"([^\W\d]*)[ -]?(\d+)(\[.*\])?")

# Rounded times stray from an even grid by far less than this share of a step; a lost row, by one.
TIME_STEP_TOLERANCE = 0.25
# Fewer numbers than this can rise evenly by chance. Without a heading or the first place to
# speak for it, a column needs more.
MIN_COUNTING_LENGTH = 4
MIN_UNHEADED_LENGTH = 10
# A counter takes its usual step at least this often. No BOLD series comes near.
MIN_EVEN_SHARE = 0.8
# The mean step of rounded times is within this share of the repetition time.
T_R_TOLERANCE = 0.01


class Column(NamedTuple):
    path: Path
    position: int
    heading: str | None
    """None in a table without a header."""

    @property
    def title(self) -> str:
        return f"column {self.heading!r}" if self.heading else f"column {self.position + 1}"

    def is_headed(self, keys: Sequence[str]) -> bool:
        return self.heading is not None and heading_key(self.heading) in keys


def is_text_column(cells: Sequence[str]) -> bool:
    words = (not (is_missing(cell) or _NO_VALUE.fullmatch(cell)) for cell in cells)
    return not any(map(is_number, cells)) and any(words)


def check_text(column: Column, cells: Sequence[str]) -> None:
    """Refuse text that shows the rows to be regions, or not the volumes of one whole scan."""
    distinct = list(dict.fromkeys(cell for cell in cells if not is_missing(cell)))
    is_owner = column.is_headed(_OWNER) or all(map(_OWNER_CELL.match, distinct))
    if len(distinct) < len(cells):
        if is_owner and len(distinct) > 1:
            raise _stacked(column, *distinct[:2])
        return
    numbered = [found for cell in cells if (found := _NUMBERED.fullmatch(cell))]
    if len(numbered) == len(cells) and all(heading_key(found[1]) in _TIME for found in numbered):
        _is_time(column, np.array([float(found[2]) for found in numbered]), True)
    elif not (column.is_headed((*_VOLUME, *_FILE)) or all(map(_MOMENT.search, cells))):
        raise InputError(
            f"{column.path} has names down the side ({cells[0]!r}, ...). A table needs one "
            "row a volume and one column a region: transpose it, or remove that column."
        )


def is_region(column: Column, values: np.ndarray, is_first: bool, check_flags: bool) -> bool:
    """Whether a column of numbers is a region's series. One that spoils the table is refused."""
    if _is_time(column, values, is_first):
        return False
    present = values[np.isfinite(values)]
    distinct = np.unique(present)
    if len(present) < MIN_UNHEADED_LENGTH or not distinct.any():
        return True
    if len(distinct) == 1:
        return not (column.heading and column.is_headed((*_OWNER, *_TIME)))
    is_stepwise = np.count_nonzero(np.diff(present)) < len(present) / MIN_UNHEADED_LENGTH
    if is_stepwise and column.is_headed(_OWNER):
        raise _stacked(column, f"{distinct[0]:g}", f"{distinct[1]:g}")
    if check_flags and (len(distinct) == 2 or is_stepwise):
        raise InputError(
            f"{column.path}: {column.title} holds flags or codes, such as {distinct[0]:g} and "
            f"{distinct[1]:g}, and is no region's series. Remove it. If it marks censored volumes, "
            "fill their rows with n/a; if it marks runs, save each in a table of its own."
        )
    return True


def counts_evenly(values: np.ndarray) -> bool:
    """Whether the values rise by one step a row."""
    return bool(len(values) >= MIN_COUNTING_LENGTH and _even_steps(np.diff(values)).all())


def time_step_doubt(column: Column, values: np.ndarray, t_r: float | None) -> str:
    """A warning if a column of seconds contradicts the repetition time."""
    (rows,) = np.nonzero(np.isfinite(values))
    if t_r is None or not column.is_headed(_SECONDS) or len(rows) < 2:
        return ""
    step = (values[rows[-1]] - values[rows[0]]) / (rows[-1] - rows[0])
    # It may also be constant, or count volumes, milliseconds or minutes.
    if np.isclose(step, [t_r, 0, 1, 1000 * t_r, t_r / 60], rtol=T_R_TOLERANCE).any():
        return ""
    return (
        f"The times in {column.title} are {step:g} apart, but --tr is {t_r:g} s. "
        "--tr was used: check it, as every rate scales with it."
    )


def _even_steps(steps: np.ndarray) -> np.ndarray:
    usual = np.median(steps)
    return np.abs(steps - usual) < TIME_STEP_TOLERANCE * usual


def _is_time(column: Column, values: np.ndarray, is_first: bool) -> bool:
    """Whether a column counts the volumes. If it shows that some are out of place, refuse."""
    (rows,) = np.nonzero(np.isfinite(values))
    named = column.is_headed(_TIME)
    if len(rows) < (MIN_COUNTING_LENGTH if named or is_first else MIN_UNHEADED_LENGTH):
        return False
    values = values[rows]
    steps = np.diff(values) / np.diff(rows)
    even = _even_steps(steps)
    if even.all():
        return True
    is_long = len(rows) >= MIN_UNHEADED_LENGTH
    rises = (steps >= 0).all() and (steps > 0).mean() > 0.5
    runs_evenly = max(even.mean(), _even_steps(-steps).mean()) >= MIN_EVEN_SHARE
    if (rises and (named or is_long or even.mean() > 0.5)) or (runs_evenly and is_long):
        at = even.argmin()
        raise InputError(
            f"{column.path}: {column.title} counts the volumes, but goes from {values[at]:g} to "
            f"{values[at + 1]:g}. Keep the time axis whole and in order: give a censored volume a "
            "row of n/a, and each run a table of its own."
        )
    return False


def _stacked(column: Column, first: str, second: str) -> InputError:
    return InputError(
        f"{column.path} holds several scans: {column.title} has both {first!r} and {second!r}. "
        "Save each in a table of its own. --combine-runs fits one model to several tables."
    )
