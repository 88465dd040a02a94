"""A network that the user brings to be simulated."""

from pathlib import Path

import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.model._simulate import check_network
from rsdcm_bids.tables._arrays import ARRAY_SUFFIXES, read_array
from rsdcm_bids.tables._cells import read_cells
from rsdcm_bids.tables._tables import find_regions, read_matrix_text


def read_network(path: Path) -> pd.DataFrame:
    """A stable matrix [target, source]. Regions without names are numbered."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        matrix, targets, sources = read_array(path), None, None
    else:
        matrix, targets, sources = read_matrix_text(read_cells(path), ())
    names = sources or targets or [f"region_{number + 1}" for number in range(len(matrix))]
    if targets and sources:
        matrix = matrix[find_regions(path, targets, len(matrix), names)]
    try:
        return pd.DataFrame(check_network(matrix), index=names, columns=names)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
