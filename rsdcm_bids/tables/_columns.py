"""A table whose header names its columns, from which a reader takes those that it wants.

    table = read_columns(path)
    names, centres = table.text("name", "label"), table.numbers("x", "y", "z")

Headings match whatever their case and punctuation. A column that nobody asks for is not parsed.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import Cells, Row, column, heading_key, read_cells, require_unique

_SUMMARIES = ("total", "sum", "mean", "average")


@dataclass(frozen=True)
class Columns:
    cells: Cells
    header: list[str]
    body: list[Row]

    @cached_property
    def _keys(self) -> list[str]:
        return list(map(heading_key, self.header))

    def find(self, *headings: str) -> int | None:
        """The position of the first of `headings` that is there."""
        keys = self._keys
        for key in map(heading_key, headings):
            if keys.count(key) > 1:
                raise InputError(
                    f"{self.cells.path} repeats the column {self.header[keys.index(key)]!r}. "
                    "Each must occur once."
                )
            if key in keys:
                return keys.index(key)
        return None

    def require(self, *headings: str) -> int:
        if (position := self.find(*headings)) is None:
            raise InputError(
                f"{self.cells.path} has no {headings[0]} column: line {self.cells.rows[0].line} "
                f"begins with {self.header[0]!r}. Give the table a header row with that name."
            )
        return position

    def without_total(self, *headings: str) -> "Columns":
        """Less a last row that a spreadsheet's user added, and named Total under `headings`."""
        is_total = self.body[-1].cells[self.require(*headings)].lower() in _SUMMARIES
        return replace(self, body=self.body[:-1]) if is_total and len(self.body) > 1 else self

    def text(self, *headings: str) -> list[str]:
        """The cells of the first of `headings` that is there. None of them may be empty."""
        position = self.require(*headings)
        for row in self.body:
            if not row.cells[position]:
                raise InputError(
                    f"{self.cells.path}, line {row.line}: no {headings[0]}. "
                    "Fill it in or delete the line."
                )
        return column(self.body, position)

    def numbers(self, *headings: str) -> np.ndarray:
        """All of `headings` as [row, heading], with NaN for what is missing."""
        return self.cells.numbers(self.body, [self.require(heading) for heading in headings])

    def as_text(self, index: Sequence[str], without: Collection[int]) -> pd.DataFrame:
        """The columns that have a heading, but for those at the positions `without`."""
        named = [i for i, heading in enumerate(self.header) if heading and i not in without]
        require_unique(self.cells.path, [self.header[i] for i in named], "column")
        cells = {self.header[i]: column(self.body, i) for i in named}
        return pd.DataFrame(cells, index=pd.Index(index, dtype=object), dtype=object)


def read_columns(path: str | Path, *, by_volume: bool = False) -> Columns:
    """With `by_volume` a row stands for a volume, and so counts even if its cells are empty."""
    cells = read_cells(path)
    header, *body = cells.rows
    if not body:
        raise InputError(f"{path} has nothing below its header. Check that it is complete.")
    if by_volume:
        body = [row for row in cells.with_empty_rows(body) if row.line <= body[-1].line]
    return Columns(cells, header.cells, body)
