"""The results of a group test, as labelled matrices and as one long table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from rsdcm_bids._errors import InputError
from rsdcm_bids.analysis.group._design import Design
from rsdcm_bids.analysis.group._edges import ALPHA
from rsdcm_bids.analysis.group._families import DIRECTION, EDGE, OUTFLOW, Layout

STATISTICS = ("effect", "se", "z", "pfwe", "pfdr", "n")
_SIGNED = ("effect", "z")


@dataclass(frozen=True, repr=False)
class GroupResult:
    """What `group_test` found. Print it to see how the variables were coded."""

    _design: Design
    _layouts: dict[str, Layout]
    _values: dict[tuple[str, str], dict[str, np.ndarray]]
    """By contrast and family: `STATISTICS` and "dof", each [measure]."""

    @property
    def contrasts(self) -> dict[str, str]:
        """Each contrast's label, and what it means."""
        return {contrast.label: contrast.meaning for contrast in self._design.contrasts}

    def __repr__(self) -> str:
        return f"Group test of {len(self._design.people)} people\n{self._design.describe()}"

    def matrix(self, contrast: str, stat: str = "effect", family: str = EDGE) -> pd.DataFrame:
        """One statistic as [target, source]: "effect", "se", "z", "pfwe", "pfdr" or "n".

        `family` is "edge", "direction" (each edge minus its reverse), "network", or "outflow" or
        "self", which fill the diagonal alone.
        """
        for name, value, choices in (
            ("contrast", contrast, self.contrasts),
            ("stat", stat, STATISTICS),
            ("family", family, self._layouts),
        ):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
        layout, values = self._layouts[family], self._values[contrast, family][stat]
        matrix = np.full((len(layout.names),) * 2, np.nan)
        matrix[layout.target, layout.source] = values
        if family == DIRECTION:
            mirrored = stat in _SIGNED and not self._is_joint(contrast)
            matrix[layout.source, layout.target] = -values if mirrored else values
        target, source = (pd.Index(layout.names, name=axis) for axis in ("target", "source"))
        return pd.DataFrame(matrix, target, source)

    def findings(self, limit: int | None = None) -> pd.DataFrame:
        """A row for each test, from the smallest corrected p.

        `ci_low` and `ci_high` bound the 95 % interval, which is not corrected. A pair of regions
        has one "direction" row, turned so that its effect is positive. An "outflow" row has no
        target. `limit` keeps that many rows of each contrast and family, and beyond them only
        those that pass a correction.
        """
        parts = [self._rows(contrast, family, limit) for contrast, family in self._values]
        table = pd.concat(parts, ignore_index=True)
        return table.iloc[_order(table["pfwe"], table["z"])].reset_index(drop=True)

    def _is_joint(self, label: str) -> bool:
        return any(own.label == label and own.joint for own in self._design.contrasts)

    def _rows(self, contrast: str, family: str, limit: int | None) -> pd.DataFrame:
        layout, values = self._layouts[family], self._values[contrast, family]
        chosen = _order(values["pfwe"], values["z"])[: np.isfinite(values["z"]).sum()]
        if limit is not None:
            passes = np.minimum(values["pfwe"], values["pfdr"])[chosen] <= ALPHA
            chosen = chosen[passes | (np.arange(len(chosen)) < limit)]
        own = {stat: column[chosen] for stat, column in values.items()}
        names = np.array(layout.names, object)
        source, target = names[layout.source[chosen]], names[layout.target[chosen]]
        if family == DIRECTION:
            turn = own["effect"] < 0
            source, target = np.where(turn, target, source), np.where(turn, source, target)
            own |= {stat: np.abs(own[stat]) for stat in _SIGNED}
        reach = special.stdtrit(own["dof"], 1 - ALPHA / 2) * own["se"]
        return pd.DataFrame(
            {
                "contrast": contrast,
                "family": family,
                "source": source,
                "target": None if family == OUTFLOW else target,
                "effect": own["effect"],
                "ci_low": own["effect"] - reach,
                "ci_high": own["effect"] + reach,
            }
            | {stat: own[stat] for stat in STATISTICS[1:]}
        )


def _order(p_fwe: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Untested measures come last."""
    return np.lexsort((-np.abs(z), p_fwe))
