"""The design matrix of a group analysis, from a table of people and their covariates."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError

MEAN = "mean"
MIN_SPARE_PEOPLE = 2
"""People needed beyond the design's columns. With fewer there is no spread to judge effects by."""
COLLINEAR = 1e-4
"""A column is collinear when the others leave less than this share of its standard deviation."""


@dataclass(frozen=True)
class Contrast:
    """One column of the design. `label` goes into file names, `meaning` to the reader."""

    label: str
    meaning: str
    covariate: str | None = None
    units: str = "Hz"


@dataclass(frozen=True)
class Design:
    """`matrix` is [person, contrast]: ones, then the centred covariates."""

    people: list[str]
    matrix: np.ndarray
    contrasts: list[Contrast]
    summaries: dict[str, str]
    """Each covariate's distribution, in words."""


def build_design(covariates: pd.DataFrame, categorical: Collection[str] = ()) -> Design:
    """Code a complete table [person, covariate], which may have no columns.

    Text columns, and those named in `categorical`, compare each level with the first in sorted
    order. All columns are centred, so that the intercept is the mean of the people analysed.
    """
    _check_size(len(covariates), 1 + len(covariates.columns))
    columns = [np.ones(len(covariates))]
    adjusted = ", at the mean of the covariates" if len(covariates.columns) else ""
    contrasts = [Contrast(MEAN, f"Mean over people{adjusted}")]
    summaries = {}
    for name, values in covariates.items():
        if values.nunique() == 1:
            raise InputError(
                f"The covariate {name!r} is {_text(values.iloc[0])} for everyone analysed, so it "
                "is collinear with the group mean. Leave it out of --covariates."
            )
        is_numeric = pd.api.types.is_numeric_dtype(values) and name not in categorical
        for contrast, column in (_slope if is_numeric else _levels)(str(name), values):
            contrasts.append(contrast)
            columns.append(column - column.mean())
        summaries[str(name)] = _describe(values, is_numeric)
    design = Design(list(covariates.index), np.column_stack(columns), contrasts, summaries)
    _check_labels(contrasts)
    _check_size(*design.matrix.shape)
    _check_rank(design)
    return design


def _text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _describe(values: pd.Series, is_numeric: bool) -> str:
    if is_numeric:
        return (
            f"mean {values.mean():.4g}, standard deviation {values.std():.3g}, "
            f"from {values.min():.4g} to {values.max():.4g}"
        )
    counts = values.value_counts().sort_index()
    return ", ".join(f"{_text(level)} ({count} people)" for level, count in counts.items())


def _label(text: str) -> str:
    """A BIDS label holds ASCII letters and digits only."""
    return re.sub("[^A-Za-z0-9]", "", text)


def _slope(name: str, values: pd.Series) -> list[tuple[Contrast, np.ndarray]]:
    column = values.to_numpy(float)
    if not np.isfinite(column).all():
        person = values.index[~np.isfinite(column)][0]
        raise InputError(f"The covariate {name!r} is infinite for sub-{person}. Write n/a there.")
    contrast = Contrast(_label(name), f"Change per unit of {name}", name, f"Hz per unit of {name}")
    return [(contrast, column)]


def _levels(name: str, values: pd.Series) -> list[tuple[Contrast, np.ndarray]]:
    counts = values.value_counts().sort_index()
    if lonely := [_text(level) for level in counts.index[counts == 1]]:
        raise InputError(
            f"The covariate {name!r} is read as categories, and only one person has each of: "
            f"{', '.join(lonely[:8])}{', ...' if len(lonely) > 8 else ''}. Merge rare categories "
            "or write n/a for them. If the column should be numeric, replace its text with "
            "numbers or n/a."
        )
    reference, *others = counts.index
    return [
        (
            Contrast(
                _label(name if len(others) == 1 else name + _text(level)),
                f"{name}: {_text(level)} minus {_text(reference)}",
                name,
            ),
            (values == level).to_numpy(float),
        )
        for level in others
    ]


def _check_labels(contrasts: list[Contrast]) -> None:
    # Some file systems ignore case.
    labels = [contrast.label.lower() for contrast in contrasts]
    for index, contrast in enumerate(contrasts):
        if not contrast.label or labels[index] in labels[:index]:
            raise InputError(
                f"The covariate {contrast.covariate!r} would be written as "
                f"'contrast-{contrast.label}', which is empty or taken: file names keep only "
                "a-z and 0-9. Rename the column or its categories."
            )


def _check_size(n_people: int, n_columns: int) -> None:
    if n_people < n_columns + MIN_SPARE_PEOPLE:
        raise InputError(
            f"This design needs at least {n_columns + MIN_SPARE_PEOPLE} people, and "
            f"{n_people} can be analysed. Fit more people"
            f"{' or use fewer --covariates' if n_columns > 1 else ''}."
        )


def _check_rank(design: Design) -> None:
    scaled = design.matrix / np.linalg.norm(design.matrix, axis=0)
    for index in range(2, scaled.shape[1]):
        shares = np.linalg.lstsq(scaled[:, :index], scaled[:, index])[0]
        if np.linalg.norm(scaled[:, index] - scaled[:, :index] @ shares) < COLLINEAR:
            partners = dict.fromkeys(
                repr(design.contrasts[other].covariate)
                for other in np.flatnonzero(np.abs(shares) > COLLINEAR)
            )
            raise InputError(
                f"The design is collinear: {design.contrasts[index].covariate!r} follows from "
                f"{' and '.join(partners)}, so their effects cannot be told apart. Leave one of "
                "them out of --covariates."
            )
