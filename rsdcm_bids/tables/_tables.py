"""The four tables that users bring: series, structure, participants and atlas labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._arrays import ARRAY_SUFFIXES, read_array
from rsdcm_bids.tables._cells import Cells, Row, column, heading_key, read_cells, require_unique
from rsdcm_bids.tables._numbers import as_integers, is_count, is_missing, is_number, is_text

# Headings, as `heading_key` spells them, in order of preference.
_TIME_HEADINGS = (
    *("", "index", "row", "t", "time", "times", "timesec", "seconds", "timepoint"),
    *("tr", "volume", "vol", "frame", "scan", "sample"),
)
_PARTICIPANT_HEADINGS = ("participantid", "participant", "subjectid", "subject", "sub", "id")
_INDEX_HEADINGS = ("index", "labelid", "roilabel", "roiid", "id", "value", "label", "roi", "number")
_NAME_HEADINGS = ("name", "label", "labelname", "roiname", "regionname", "region", "parcel", "roi")
_NETWORK_HEADINGS = ("network", "networklabel", "networkname", "community")
# Rounded times stray from an even grid by far less than this share of a step; a lost row, by one.
TIME_STEP_TOLERANCE = 0.25
# Fewer numbers than this can rise evenly by chance.
MIN_COUNTING_LENGTH = 4
NO_NETWORK = "Unassigned"


def read_series(path: str | Path) -> pd.DataFrame:
    """Read time series [time, region]. Missing values are NaN; row numbers are dropped."""
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        values, header = read_array(path), None
    else:
        values, header = _read_series_text(read_cells(path))
    regions = [
        i
        for i in range(values.shape[1])
        if not _is_time(path, values[:, i], i, header[i] if header else None)
    ]
    names = [header[i] if header else f"region_{n}" for n, i in enumerate(regions, 1)]
    if "" in names:
        raise InputError(f"{path}: column {regions[names.index('')] + 1} has no name. Name it.")
    require_unique(path, names, "region name")
    return pd.DataFrame(values[:, regions], columns=names)


def _read_series_text(table: Cells) -> tuple[np.ndarray, list[str] | None]:
    header = table.rows[0].cells if _starts_with_names(table.rows) else None
    body = table.rows[1:] if header else table.rows
    if not body:
        raise InputError(f"{table.path} has a header but no volumes. Check that it is complete.")
    if all(map(is_text, column(body, 0))):
        raise InputError(
            f"{table.path} has names down the side ({body[0].cells[0]!r}, ...). A table needs one "
            "row a volume and one column a region: transpose it, or remove that column."
        )
    for line in table.empty_lines:
        if body[0].line < line < body[-1].line:
            raise InputError(
                f"{table.path}, line {line}: a row of empty cells could be a censored volume or "
                "just a gap. Fill it with n/a if it is a volume; otherwise delete it."
            )
    return table.numbers(body, range(len(body[0].cells))), header


def _starts_with_names(rows: Sequence[Row]) -> bool:
    """Whether the first row names the regions, in words or by whole numbers."""
    first = rows[0].cells
    numbers = [cell for cell in first if is_number(cell)]
    if not all(cell.isdigit() for cell in numbers):
        return False
    if any(map(is_text, first)):
        return True
    if not all(cell.isdigit() for cell in first[1:]) or len(set(first)) < len(first):
        return False
    if is_count(numbers) and (len(numbers) >= MIN_COUNTING_LENGTH or not first[0]):
        return True
    return not any(all(cell.lstrip("-").isdigit() for cell in row.cells[1:]) for row in rows[1:])


def _is_time(path: Path, values: np.ndarray, position: int, heading: str | None) -> bool:
    """Whether a column counts the volumes. If it shows that some were deleted, refuse."""
    steps = np.diff(values)
    if len(values) < MIN_COUNTING_LENGTH or not (steps > 0).all():
        return False
    named = heading is not None and heading_key(heading) in _TIME_HEADINGS
    uneven = np.abs(steps / np.median(steps) - 1) > TIME_STEP_TOLERANCE
    if uneven.any() and (named or (position == 0 and uneven.mean() < 0.5)):
        at = uneven.argmax()
        raise InputError(
            f"{path}: column {position + 1} counts the volumes, but goes from {values[at]:g} to "
            f"{values[at + 1]:g}. Keep the time axis whole: give a censored volume a row of n/a."
        )
    return not uneven.any() and (named or position == 0)


def read_structure(path: str | Path, names: Sequence[str]) -> np.ndarray:
    """Read anatomical weights [target, source], in the order of `names`.

    A matrix without names is taken to be in that order already.
    """
    path = Path(path)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        matrix, targets, sources = read_array(path), None, None
    else:
        matrix, targets, sources = read_matrix_text(read_cells(path), names)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{path} has {len(matrix)} x {matrix.shape[1]} weights. It must be square."
        )
    rows = find_regions(path, targets or sources, len(matrix), names)
    columns = find_regions(path, sources or targets, len(matrix), names)
    matrix = matrix[np.ix_(rows, columns)]
    np.fill_diagonal(matrix, np.nan_to_num(matrix.diagonal()))
    for target, source in np.argwhere(~np.isfinite(matrix) | (matrix < 0))[:1]:
        raise InputError(
            f"{path}: the weight from {names[source]} to {names[target]} is missing or negative "
            f"({matrix[target, source]}). Give 0 to forbid a connection, and more to allow it."
        )
    return matrix


def read_matrix_text(
    table: Cells, names: Sequence[str]
) -> tuple[np.ndarray, list[str] | None, list[str] | None]:
    """A matrix, and the names of its rows and of its columns where it has them."""
    first, side = table.rows[0].cells, column(table.rows, 0)
    # Where regions are numbered, only the corner or the shape tells names from weights.
    cornered = len(first) == len(side) and not is_number(first[0]) and _are_names(first[1:], names)
    has_header = cornered or len(side) == len(first) + 1 or any(map(is_text, first[1:]))
    has_side = cornered or len(first) == len(side) + 1 or any(map(is_text, side[1:]))
    if has_header and has_side and heading_key(first[0]) in ("source", "from"):
        raise InputError(
            f"{table.path} heads its rows {first[0]!r}, but rows must be targets and columns "
            "sources. Transpose it, and head the first column 'target'."
        )
    matrix = table.numbers(table.rows[has_header:], range(has_side, len(first)))
    return matrix, side[has_header:] if has_side else None, first[has_side:] if has_header else None


def _are_names(cells: Sequence[str], names: Sequence[str]) -> bool:
    return any(map(is_text, cells)) or is_count(cells) or set(names) <= set(cells)


def find_regions(path: Path, found: list[str] | None, size: int, names: Sequence[str]) -> list[int]:
    """Where each of `names` stands among the `size` rows or columns, whose names are `found`."""
    if found is None or (is_count(found) and not any(map(is_number, names))):
        if size != len(names):
            raise InputError(
                f"{path} has {size} unnamed regions, but there are {len(names)}. "
                "Give a matrix over all regions, with their names above and beside it."
            )
        return list(range(size))
    require_unique(path, found, "region name")
    position = {name: i for i, name in enumerate(found)}
    caseless = {name.casefold(): i for name, i in position.items()}
    if len(caseless) == len(found) and len({name.casefold() for name in names}) == len(names):
        position = {
            name: caseless[name.casefold()] for name in names if name.casefold() in caseless
        }
    absent = [name for name in names if name not in position]
    if absent:
        raise InputError(
            f"{path} lacks {len(absent)} of the {len(names)} regions, such as {absent[0]!r}; its "
            f"own names begin with {found[0]!r}. Give its rows and columns the regions' names."
        )
    return [position[name] for name in names]


def read_participants(path: str | Path) -> pd.DataFrame:
    """Read participants.tsv, indexed by label without `sub-`. Missing values are NaN.

    A column is float if all its values are numbers, and text otherwise.
    """
    table = read_cells(path)
    header, body = table.rows[0].cells, table.rows[1:]
    key = _find_column(header, _PARTICIPANT_HEADINGS)
    if key is None:
        raise InputError(
            f"{path} has no participant_id column: line {table.rows[0].line} begins with "
            f"{header[0]!r}. Give the table a header row with that name."
        )
    if not body:
        raise InputError(f"{path} lists no participants. Check that it is complete.")
    for row in body:
        if not row.cells[key]:
            raise InputError(
                f"{path}, line {row.line}: no participant_id. Fill it in or delete it."
            )
    labels = [cell[4:] if cell.lower().startswith("sub-") else cell for cell in column(body, key)]
    require_unique(table.path, labels, "participant")
    named = [i for i, heading in enumerate(header) if heading and i != key]
    require_unique(table.path, [header[i] for i in (key, *named)], "column")

    frame = pd.DataFrame(index=pd.Index(labels, name="participant_id", dtype=object))
    for i in named:
        cells = column(body, i)
        if any(map(is_text, cells)):
            text = [np.nan if is_missing(cell) else cell for cell in cells]
            frame[header[i]] = pd.Series(text, frame.index, dtype=object)
        else:
            frame[header[i]] = table.numbers(body, [i])[:, 0]
    return frame


@dataclass(frozen=True)
class Labels:
    """An atlas's table. `indices` is None when the table only lists names."""

    indices: tuple[int, ...] | None
    names: tuple[str, ...]
    networks: tuple[str, ...] | None


def read_labels(path: str | Path) -> Labels:
    """Read the names, and the networks if any, of an atlas's labels. Label 0 is background."""
    table = read_cells(path)
    body, index, name, network = _find_label_columns(table)
    indices = None
    if index is not None:
        for row in body:
            if as_integers([row.cells[index]]) is None:
                raise InputError(
                    f"{path}, line {row.line}: the index {row.cells[index]!r} is not a whole "
                    "number from 0 up. Give the value that the parcel has in the atlas image."
                )
        body = [row for row in body if float(row.cells[index])]
        indices = tuple(as_integers(column(body, index)) or ())
        require_unique(table.path, indices, "index")
    if not body:
        raise InputError(f"{path} lists no parcels. Check that it is complete.")
    for row in body:
        if not row.cells[name]:
            raise InputError(f"{path}, line {row.line}: the parcel has no name. Name it.")
    require_unique(table.path, column(body, name), "parcel name")
    networks = None
    if network is not None and not all(map(is_missing, column(body, network))):
        networks = tuple(NO_NETWORK if is_missing(c) else c for c in column(body, network))
        _require_one_spelling(table.path, networks)
    return Labels(indices, tuple(column(body, name)), networks)


def _require_one_spelling(path: Path, networks: Sequence[str]) -> None:
    """A slip in one row would otherwise take that parcel out of its network."""
    spellings: dict[str, str] = {}
    for network in networks:
        first = spellings.setdefault(heading_key(network), network)
        if first != network:
            raise InputError(
                f"{path} has the networks {first!r} and {network!r}. Spell them alike if they are "
                "one, and with different letters or digits if they are two."
            )


def _find_label_columns(table: Cells) -> tuple[list[Row], int | None, int, int | None]:
    """The rows below any header, and the positions of the index, the name and the network."""
    first = table.rows[0].cells
    known = _find_column(first, _INDEX_HEADINGS + _NAME_HEADINGS) is not None
    numbered = any(map(is_number, table.rows[-1].cells))
    has_header = not any(map(is_number, first)) and (known or numbered)
    header, body = first if has_header else [""] * len(first), table.rows[has_header:]
    words = [i for i in range(len(first)) if any(map(is_text, column(body, i)))]
    numbers = [i for i in range(len(first)) if i not in words]

    index = _find_column(header, ("index",))
    if index is None:
        index = _find_column(header, _INDEX_HEADINGS, numbers)
    if index is None and 0 in numbers:
        index = 0
    others = [i for i in words + numbers if i != index]
    network = _find_column(header, _NETWORK_HEADINGS)
    name = _find_column(header, _NAME_HEADINGS, others)
    spare = [i for i in words if i not in (index, network)]
    if name is None and len(spare) == 1:
        name = spare[0]
    elif not has_header and spare == [1, 2] and index == 0:
        name, network = spare
    if name is None:
        raise InputError(
            f"{table.path}: cannot tell which column names the parcels. Give the table a header "
            "row with index, name and, if you have them, network."
        )
    return body, index, name, network


def _find_column(
    header: Sequence[str], headings: Sequence[str], among: Sequence[int] | None = None
) -> int | None:
    positions = range(len(header)) if among is None else among
    return next((i for key in headings for i in positions if heading_key(header[i]) == key), None)
