"""From a text file, however it was saved, to a rectangle of cells."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_file
from rsdcm_bids.tables._formulas import from_text
from rsdcm_bids.tables._numbers import is_count, is_number, is_text, parse_numbers
from rsdcm_bids.tables._text import read_text

# Enough rows to outvote any title when the delimiter is chosen.
SNIFFED_ROWS = 100
# The rarer a character is inside a cell, the earlier it is tried.
_DELIMITERS = "\t;|, "
_EXCEL_DELIMITER_HINT = re.compile(r'\A"?sep=."?[^\w\n]*$', re.MULTILINE)
# Those of the shell, MATLAB and C, and Markdown's fences. Spreadsheets' error values, such as
# #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)|%(\s|%|$)|//|```")
_COMMENT_AFTER_NUMBERS = re.compile(r"^([-+.,;0-9eE \t]*[0-9])[ \t]+# [^\t\n]*$", re.MULTILINE)
# No region is called any of these, so a line with one is a remark and not a row of names.
_PROSE = re.compile(
    r"(?<!\S)([Tt]he|[Tt]his|of|and|or|in|on|at|to|by|for|from|with|without|after|before|per|is"
    r"|are|was|were|not|each|using|series|timeseries|signals?|data|columns|regions|volumes|resting"
    r"|[Dd]enoised|[Cc]leaned|[Ff]iltered|[Ee]xtracted|[Gg]enerated|[Cc]reated|[Ee]xported"
    r"|[Pp]reprocessed|corrected|regressed|smoothed|averaged?|motion|\w+:|\w*=\S*)(?!\S)|[a-z][.!]$"
)
# XCP-D can end every heading with a hash of its settings.
_HASH = re.compile(r"_hash-[0-9A-Za-z+]+$")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Cells:
    """A table's rows, all of one length, without titles, comments and empty rows."""

    path: Path
    rows: list[Row]
    empty_lines: list[int]
    """Lines that hold delimiters and nothing else."""
    notes: tuple[str, ...] = ()
    """What had to be assumed, in sentences for the user."""

    def with_empty_rows(self, body: Sequence[Row]) -> list[Row]:
        """The rows below the header, if there is one, with the empty ones in their places."""
        start = self.rows[0].line
        empty = [Row(line, [""] * len(body[0].cells)) for line in self.empty_lines if line > start]
        return sorted([*body, *empty])

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """A block of the table as floats, with NaN for what is missing."""

        def locate(i: int) -> str:
            row, column = divmod(i, len(columns))
            return f"{self.path}, line {rows[row].line}, column {columns[column] + 1}"

        cells = [row.cells[column] for row in rows for column in columns]
        return parse_numbers(cells, locate).reshape(len(rows), len(columns))


def column(rows: Sequence[Row], position: int) -> list[str]:
    return [row.cells[position] for row in rows]


def without_hash(heading: str) -> str:
    return _HASH.sub("", heading)


def heading_key(heading: str) -> str:
    """A column's heading without case, spaces and punctuation; empty for pandas' placeholder."""
    key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", without_hash(heading)).lower())
    return "" if re.fullmatch(r"unnamed\d+", key) else key


def require_unique(path: Path, values: Sequence[object], what: str) -> None:
    repeated = [value for value, count in Counter(values).items() if count > 1]
    if repeated:
        raise InputError(f"{path} repeats the {what} {repeated[0]!r}. Each must occur once.")


def read_cells(path: str | Path) -> Cells:
    """Find the encoding, the delimiter and the first row of a table, and split it."""
    path = require_file(path)
    text, notes = read_text(path)
    text = _EXCEL_DELIMITER_HINT.sub("", text)
    if "# " in text:
        text = _COMMENT_AFTER_NUMBERS.sub(r"\1", text)
    try:
        delimiter = _find_delimiter(text)
        lines = list(_split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotation marks.") from error
    rows, remarks = _drop_comments([row for row in lines if any(row.cells)], delimiter)
    if not rows:
        raise InputError(f"{path} holds no table. Check that it is the right file.")
    rows = _make_rectangle(path, rows)
    width = len(rows[0].cells)
    empty_lines = [
        line
        for line, cells in lines
        if not any(cells) and (len(cells) == width or (len(cells) > 1 and delimiter != " "))
    ]
    return Cells(path, rows, empty_lines, (*notes, *remarks))


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        # Spaces alone are how pandas writes a row of missing values, so those are counted.
        lines = (" ".join(line.split()) or '"" ' * line.count(" ") for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any("\n" in cell and cell.count(delimiter) >= max(1, len(cells) - 1) for cell in cells):
            raise csv.Error(f"a quoted cell swallows whole rows, up to line {reader.line_num}")
        yield Row(reader.line_num, [from_text(cell.strip()) for cell in cells])


def _find_delimiter(text: str) -> str:
    """The first delimiter that splits most rows. A table of one column gets the tab."""
    for delimiter in _DELIMITERS:
        rows = (row.cells for row in _split(text, delimiter) if any(row.cells))
        try:
            sample = list(islice((c for c in rows if not _COMMENT.match(c[0])), SNIFFED_ROWS))
        except csv.Error:
            if delimiter in text:
                raise
            continue
        # Spaces also part the words of a name, so they count only beside a number.
        split = [c for c in sample if len(c) > 1 and (delimiter != " " or any(map(is_number, c)))]
        if split and 2 * len(split) >= len(sample):
            return delimiter
    return "\t"


def _drop_comments(rows: list[Row], delimiter: str) -> tuple[list[Row], list[str]]:
    """Drop comments, but keep a header that numpy or AFNI wrote as one. Also returns notes."""
    marked = [bool(_COMMENT.match(row.cells[0])) for row in rows]
    if all(marked):
        return [], []
    start = marked.index(False)
    above, width = rows[:start], len(rows[start].cells)
    # Within the table, a full row of numbers is no comment: dropping it would lose a volume.
    kept = [
        row
        for row, comment in zip(rows[start:], marked[start:], strict=True)
        if not comment or (len(row.cells) == width > 1 and not any(map(is_text, row.cells[1:])))
    ]
    if delimiter == " " and [_is_prose(row.cells, delimiter) for row in kept[:2]] == [True, False]:
        above, kept = [*above, kept[0]], kept[1:]
    if not any(map(is_number, kept[0].cells)) and any(map(is_text, kept[0].cells)):
        return kept, []
    notes = []
    for line, cells in reversed(above):
        # AFNI marks every name, and numpy only the line.
        names = [cell.lstrip("#%/ ") for cell in cells]
        for header in (names, [] if names[0] else names[1:]):
            if len(header) == len(kept[0].cells) and all(header[1:]):
                # As in "subject 12 run 2". Numbered regions have at most one word beside them.
                is_mixed = sum(map(is_text, header)) > 1 and any(map(is_number, header))
                if not (_is_prose(header, delimiter) or (is_mixed and delimiter == " ")):
                    return [Row(line, header), *kept], []
                notes = [
                    f"Line {line} reads as a comment, and was not taken for a header. "
                    "If it is one, put tabs between its names, and no # before them."
                ]
    return kept, notes


def _is_prose(cells: list[str], delimiter: str) -> bool:
    """Whether a line is a remark that happens to split into cells. Only a table has tabs."""
    return delimiter in " ,;" and bool(_PROSE.search(" ".join(cells)))


def _filled(row: Row) -> int:
    """How many cells the row has, up to its last that is not empty."""
    return next(n for n in range(len(row.cells), 0, -1) if row.cells[n - 1])


def _make_rectangle(path: Path, rows: list[Row]) -> list[Row]:
    """Drop titles and empty margins. Any other row of the wrong length is an error."""
    lengths = Counter(len(row.cells) for row in rows)
    usual = max(lengths, key=lambda length: (lengths[length], length))
    width = max(_filled(row) for row in rows if len(row.cells) == usual)
    start = next(i for i, row in enumerate(rows) if _filled(row) == width)
    titles, body = rows[:start], rows[start:]

    if titles and _filled(titles[-1]) > 1 and any(map(is_number, body[0].cells)):
        # With no header beneath it, this is no title but a header that does not fit.
        line, names = titles.pop()
        side = column(body, 0)
        if len(names) == width - 1 and (is_count(side) or side == names):
            names = ["", *names]  # R leaves out the corner above the row names.
        body = [Row(line, names), *body]
    # Nor is a row of numbers a title.
    body = [row for row in titles if not any(map(is_text, row.cells))] + body

    for row in body:
        if len(row.cells) < width or _filled(row) > width:
            raise InputError(
                f"{path}, line {row.line}: most rows have {width} cells, this {len(row.cells)}. "
                "Complete or remove the line; in a CSV file, put quotes round cells with commas."
            )
    margin = next(i for i in range(width) if any(column(body, i)))
    return [Row(line, cells[margin:width]) for line, cells in body]


def find_column(
    header: Sequence[str], headings: Sequence[str], among: Sequence[int] | None = None
) -> int | None:
    """The position of the first of `headings` that is there, as `heading_key` spells them."""
    positions = range(len(header)) if among is None else among
    return next((i for key in headings for i in positions if heading_key(header[i]) == key), None)
