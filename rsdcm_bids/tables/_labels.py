"""The table that names an atlas's parcels and their networks."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import (
    Cells,
    Row,
    column,
    find_column,
    heading_key,
    read_cells,
    require_unique,
)
from rsdcm_bids.tables._numbers import as_integers, is_missing, is_number, is_text

# Each in order of preference.
_INDEX_HEADINGS = ("index", "labelid", "roilabel", "roiid", "id", "value", "label", "roi", "number")
_NAME_HEADINGS = ("name", "label", "labelname", "roiname", "regionname", "region", "parcel", "roi")
NETWORK_HEADINGS = ("network", "networklabel", "networkname", "community")
BACKGROUND = "background"
_MAYBE_BACKGROUND = (
    *("", "bg", "unknown", "unlabeled", "unlabelled", "unclassified", "none", "clearlabel"),
    "medialwall",
)
NO_NETWORK = "Unassigned"


@dataclass(frozen=True)
class Labels:
    """An atlas's table. `indices` is None when the table only lists names."""

    indices: tuple[int, ...] | None
    names: tuple[str, ...]
    networks: tuple[str, ...] | None

    def without_background(self, n_parcels: int) -> "Labels":
        """Less a first name that stands for label 0, as in nilearn's and FreeSurfer's lists."""
        key = heading_key(self.names[0])
        if self.indices is None and (
            key == BACKGROUND or (key in _MAYBE_BACKGROUND and len(self.names) > n_parcels)
        ):
            return Labels(None, self.names[1:], self.networks and self.networks[1:])
        return self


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
    networks = None if network is None else name_networks(table.path, column(body, network))
    return Labels(indices, tuple(column(body, name)), networks)


def name_networks(path: Path, cells: Sequence[str]) -> tuple[str, ...] | None:
    """Each parcel's network, from a column that may have gaps, or None if it has nothing else."""
    if all(map(is_missing, cells)):
        return None
    networks = tuple(NO_NETWORK if is_missing(cell) else cell for cell in cells)
    # A slip in one row would otherwise take that parcel out of its network.
    spellings: dict[str, str] = {}
    for network in networks:
        first = spellings.setdefault(heading_key(network), network)
        if first != network:
            raise InputError(
                f"{path} has the networks {first!r} and {network!r}. Spell them alike if they are "
                "one, and with different letters or digits if they are two."
            )
    return networks


def _find_label_columns(table: Cells) -> tuple[list[Row], int | None, int, int | None]:
    """The rows below any header, and the positions of the index, the name and the network."""
    first = table.rows[0].cells
    known = find_column(first, _INDEX_HEADINGS + _NAME_HEADINGS) is not None
    numbered = any(map(is_number, table.rows[-1].cells))
    from_pandas = first in (["0"], ["", "0"])  # Its header for a plain list.
    has_header = from_pandas or (not any(map(is_number, first)) and (known or numbered))
    header, body = first if has_header else [""] * len(first), table.rows[has_header:]
    words = [i for i in range(len(first)) if any(map(is_text, column(body, i)))]
    numbers = [i for i in range(len(first)) if i not in words]

    index = find_column(header, ("index",))
    if index is None:
        index = find_column(header, _INDEX_HEADINGS, numbers)
    if index is None and 0 in numbers:
        index = 0
    others = [i for i in words + numbers if i != index]
    network = find_column(header, NETWORK_HEADINGS)
    name = find_column(header, _NAME_HEADINGS, others)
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
