"""A table of confounds or of motion, with the columns that follow from those that it has."""

import re
from pathlib import Path

import numpy as np

from rsdcm_bids.tables._cells import heading_key
from rsdcm_bids.tables._columns import read_columns

MOTION = tuple(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
DISPLACEMENT = "framewise_displacement"
HEAD_RADIUS = 50.0
"""mm. It turns rotations into displacements, as in fMRIPrep and Power et al. (2012)."""

# Before version 1.2. Its other names differ from today's only in case and underscores.
_OLD_NAMES = {"trans_x": "X", "trans_y": "Y", "trans_z": "Z"}


class Confounds:
    """One row a volume. Before version 1.4, fMRIPrep wrote no derivatives and no squares."""

    def __init__(self, path: Path) -> None:
        self.path, self._table = path, read_columns(path, by_volume=True)

    def __len__(self) -> int:
        return len(self._table.body)

    def numbered(self, prefix: str) -> list[str]:
        """The columns such as cosine00 and cosine01, in the order of their numbers."""
        pattern = re.compile(rf"{heading_key(prefix)}\d+")
        names = [name for name in self._table.header if pattern.fullmatch(heading_key(name))]
        return sorted(names, key=lambda name: (len(name), name))

    def get(self, name: str) -> np.ndarray | None:
        """A column, or None if it has no values and does not follow from others."""
        place = self._table.find(name, _OLD_NAMES.get(name, name))
        if place is not None:
            values = self._table.cells.numbers(self._table.body, [place])[:, 0]
            if not np.isnan(values).all():
                return values
        return self._derive(name)

    def _derive(self, name: str) -> np.ndarray | None:
        if name == DISPLACEMENT:
            steps = [
                step for axis in MOTION if (step := self.get(f"{axis}_derivative1")) is not None
            ]
            weights = [1.0] * 3 + [HEAD_RADIUS] * 3
            return np.abs(steps).T @ weights if len(steps) == len(MOTION) else None
        base, _, term = name.rpartition("_")
        if term not in ("power2", "derivative1") or (values := self.get(base)) is None:
            return None
        return values**2 if term == "power2" else np.diff(values, prepend=np.nan)
