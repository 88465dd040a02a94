"""A table of spheres: regions given by their coordinates, as papers report them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._cells import column, require_unique
from rsdcm_bids.tables._columns import Columns, read_columns
from rsdcm_bids.tables._labels import NETWORK_HEADINGS, name_networks
from rsdcm_bids.tables._positions import AXES, NAME_HEADINGS

DEFAULT_RADIUS = 8.0
"""mm, the usual size of a region in dynamic causal modelling."""
MAX_RADIUS = 50.0
"""mm. A larger number is a volume or a count of voxels."""

_SEED_HEADINGS = (*NAME_HEADINGS, "seed")
_RADIUS_HEADINGS = ("radius", "radiusmm", "radii", "rad")


@dataclass(frozen=True, eq=False)
class Spheres:
    names: tuple[str, ...]
    networks: tuple[str, ...] | None
    centres: np.ndarray
    """[sphere, 3] in mm"""
    radii: np.ndarray


def read_spheres(path: str | Path) -> Spheres:
    """Read the columns name, x, y and z, and radius and network if they are there."""
    table = read_columns(path).without_total(*_SEED_HEADINGS)
    names = table.text(*_SEED_HEADINGS)
    require_unique(table.cells.path, names, "name")
    axes = next((own for own in AXES if None not in map(table.find, own)), AXES[0])
    centres, radii = table.numbers(*axes), _radii(table, axes)
    for row, name, centre, radius in zip(table.body, names, centres, radii, strict=True):
        where = f"{path}, line {row.line}: the sphere {name!r}"
        if not np.isfinite(centre).all():
            raise InputError(f"{where} lacks a coordinate. Give its x, y and z in mm.")
        if not 0 < radius <= MAX_RADIUS:
            raise InputError(
                f"{where} has a radius of {radius:g}. Give it in mm, above 0 and up to "
                f"{MAX_RADIUS:g}."
            )
    place = table.find(*NETWORK_HEADINGS)
    networks = None if place is None else name_networks(table.cells.path, column(table.body, place))
    return Spheres(tuple(names), networks, centres, radii)


def _radii(table: Columns, axes: tuple[str, ...]) -> np.ndarray:
    place = table.find(*_RADIUS_HEADINGS, *({"r"} - set(axes)))
    if place is not None:
        return np.nan_to_num(table.cells.numbers(table.body, [place])[:, 0], nan=DEFAULT_RADIUS)
    if table.find("diameter", "diametermm") is not None:
        raise InputError(f"{table.cells.path} gives diameters. Give a column radius instead.")
    return np.full(len(table.body), DEFAULT_RADIUS)
