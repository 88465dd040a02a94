"""The regional series of the CONN toolbox, in its ROI_Subject*.mat files.

`data`, `names` and `xyz` are cells with an item for each region. A condition's file adds the
covariates, whose `xyz` is NaN, and holds all of a person's sessions end to end, whichever of them
belong to the condition.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat, whosmat

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_file
from rsdcm_bids.tables._arrays import reading_array

SHARED_VOXELS = (
    "CONN's atlas and networks regions share voxels, which passes for a connection. Fit regions "
    "of only one of the two sets together, with rsdcm study --networks FILE."
)

_CELLS = ("data", "names", "xyz")
_TISSUES = ("grey matter", "gray matter", "white matter", "csf")
_OVERLAPPING = {"atlas", "networks"}
"""What the names of CONN's two default sets of regions start with."""
_VOLUME_NUMBERS = 3
"""Of the `conditionweights`, the one with each volume's number in its session, or 0 outside."""


def is_conn_file(path: Path) -> bool:
    if path.suffix.lower() != ".mat":
        return False
    with reading_array(require_file(path)):
        return {name for name, _, kind in whosmat(path) if kind == "cell"} >= set(_CELLS)


def read_conn(path: Path) -> tuple[np.ndarray, list[str], tuple[str, ...]]:
    """The condition's series [time, region], the regions' names, and notes for the user."""
    with reading_array(path):
        saved = loadmat(path, variable_names=[*_CELLS, "conditionweights", "data_sessions"])
        regions = [
            (name, series)
            for series, text, centre in zip(*(saved[key].ravel() for key in _CELLS), strict=True)
            if (name := "".join(text.ravel()).strip()).lower() not in _TISSUES
            and not _is_covariate(centre)
        ]
        if not regions:
            raise InputError(f"{path} holds no regions but tissues. Add some in CONN's Setup.")
        length = max(len(series) for _, series in regions)
        columns = [own[:, 0] if own.size else np.full(length, np.nan) for _, own in regions]
        values, notes = _one_scan(path, np.column_stack(columns).astype(float), saved)
    names = [name for name, _ in regions]
    return values, names, notes + (SHARED_VOXELS,) * share_voxels(names)


def share_voxels(names: Sequence[str]) -> bool:
    return {name.partition(".")[0] for name in names} >= _OVERLAPPING


def _is_covariate(centre: np.ndarray) -> bool:
    """A region without voxels may have no centre either. It is left out with the covariates."""
    return bool(centre.size) and bool(np.isnan(centre.astype(float)).all())


def _one_scan(
    path: Path, values: np.ndarray, saved: dict[str, Any]
) -> tuple[np.ndarray, tuple[str, ...]]:
    if "conditionweights" in saved:
        numbers = saved["conditionweights"].ravel()[_VOLUME_NUMBERS].ravel().astype(int)
        (inside,) = np.nonzero(numbers > 0)
        if not inside.size:
            raise InputError(f"{path}: this person has no volume in the condition. Leave it out.")
        is_whole = (np.diff(inside) == 1).all() and (np.diff(numbers[inside]) == 1).all()
        values = values[inside]
    elif "data_sessions" in saved:
        is_whole = len(np.unique(saved["data_sessions"])) == 1
    else:
        return values, (
            "These series of CONN's are not denoised. The denoised ones are "
            "results/preprocessing/ROI_Subject*_Condition*.mat.",
        )
    if not is_whole:
        raise InputError(
            f"{path} joins several sessions or blocks, so its time axis is broken. Give each "
            "session a condition of its own in CONN, and name those conditions' files."
        )
    return values, ()
