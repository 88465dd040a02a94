"""Names that a spreadsheet would run as formulas. An apostrophe before one makes it text."""

import re

from rsdcm_bids.tables._numbers import is_number

# A name that has apostrophes there already gets one more, so that it too reads back the same.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def as_text(name: str) -> str:
    return f"'{name}" if _FORMULA.match(name) and not is_number(name) else name


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
