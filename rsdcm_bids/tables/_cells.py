"""From a text file, however it was saved, to a rectangle of cells."""

import codecs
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
from rsdcm_bids.tables._numbers import is_count, is_number, is_text, parse_numbers

# Ten million values at full precision. As Python strings they take five times as much memory.
MAX_TABLE_BYTES = 200 * 2**20
# Enough rows to outvote any title when the delimiter is chosen.
SNIFFED_ROWS = 100
# The rarer a character is inside a cell, the earlier it is tried.
_DELIMITERS = "\t;|, "
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EXCEL_DELIMITER_HINT = re.compile(r'\A"?sep=."?[^\w\n]*$', re.MULTILINE)
# Spreadsheets' error values, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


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

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """A block of the table as floats, with NaN for what is missing."""

        def locate(i: int) -> str:
            row, column = divmod(i, len(columns))
            return f"{self.path}, line {rows[row].line}, column {columns[column] + 1}"

        cells = [row.cells[column] for row in rows for column in columns]
        return parse_numbers(cells, locate).reshape(len(rows), len(columns))


def column(rows: Sequence[Row], position: int) -> list[str]:
    return [row.cells[position] for row in rows]


def heading_key(heading: str) -> str:
    """A column's heading without case, spaces and punctuation; empty for pandas' placeholder."""
    key = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).lower())
    return "" if re.fullmatch(r"unnamed\d+", key) else key


def require_unique(path: Path, values: Sequence[object], what: str) -> None:
    repeated = [value for value, count in Counter(values).items() if count > 1]
    if repeated:
        raise InputError(f"{path} repeats the {what} {repeated[0]!r}. Each must occur once.")


def read_cells(path: str | Path) -> Cells:
    """Find the encoding, the delimiter and the first row of a table, and split it."""
    path = require_file(path)
    text = _EXCEL_DELIMITER_HINT.sub("", _decode(path))
    try:
        rows = list(_split(text, _find_delimiter(text)))
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Check its quotation marks.") from error
    empty_lines = [row.line for row in rows if len(row.cells) > 1 and not any(row.cells)]
    rows = _drop_comments([row for row in rows if any(row.cells)])
    if not rows:
        raise InputError(f"{path} holds no table. Check that it is the right file.")
    return Cells(path, _make_rectangle(path, rows), empty_lines)


def _decode(path: Path) -> str:
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_TABLE_BYTES // 2**20} MB, the limit for a text table. "
            "Check that it is the right file; save long series as .npy."
        )
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if raw.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive. Save the table as TSV or CSV.")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding.upper()} text, and the file does not say "
            "what its encoding is. Save it as UTF-8 text."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not a text table, or is damaged. Save it as TSV or CSV.")
    text = re.sub(r"\r+\n|\r", "\n", _INVISIBLE.sub("", text))
    return unicodedata.normalize("NFC", text)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text)
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any("\n" in cell and cell.count(delimiter) >= max(1, len(cells) - 1) for cell in cells):
            raise csv.Error(f"a quoted cell swallows whole rows, up to line {reader.line_num}")
        yield Row(reader.line_num, [cell.strip() for cell in cells])


def _find_delimiter(text: str) -> str:
    """The first delimiter that splits most rows. A table of one column gets the tab."""
    for delimiter in _DELIMITERS:
        rows = (row.cells for row in _split(text, delimiter) if any(row.cells))
        try:
            sample = list(islice((cells for cells in rows if cells[0][:1] != "#"), SNIFFED_ROWS))
        except csv.Error:
            if delimiter in text:
                raise
            continue
        # Spaces also part the words of a name, so they count only beside a number.
        split = [c for c in sample if len(c) > 1 and (delimiter != " " or any(map(is_number, c)))]
        if split and 2 * len(split) >= len(sample):
            return delimiter
    return "\t"


def _drop_comments(rows: list[Row]) -> list[Row]:
    """Drop lines that start with #, but keep a header that numpy or AFNI wrote as one."""
    marked = [bool(_COMMENT.match(row.cells[0])) for row in rows]
    if all(marked):
        return []
    start = marked.index(False)
    # Within the table, a full row is data whatever it starts with: dropping it would lose a volume.
    above, width = rows[:start], len(rows[start].cells)
    kept = [
        row
        for row, comment in zip(rows[start:], marked[start:], strict=True)
        if not comment or len(row.cells) == width > 1
    ]
    if not above or not any(map(is_number, kept[0].cells)):
        return kept
    line, (first, *rest) = above[-1]
    for header in ([first.lstrip("# "), *rest], rest if first == "#" else []):
        if len(header) == len(kept[0].cells) and all(header[1:]):
            return [Row(line, header), *kept]
    return kept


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
