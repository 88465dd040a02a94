"""The group test on a user's own matrices and table."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rsdcm_bids._errors import InputError
from rsdcm_bids._options import N_PERMUTATIONS
from rsdcm_bids.analysis.group._asymmetry import ASYMMETRY_DOUBT
from rsdcm_bids.analysis.group._design import build_design
from rsdcm_bids.analysis.group._formula import parse_formula
from rsdcm_bids.analysis.group._results import GroupResult
from rsdcm_bids.analysis.group._scans import MeanGap, pool_scans
from rsdcm_bids.analysis.group._testing import check_permutations, run_tests

PERSON = "participant_id"
Matrices = np.ndarray | Sequence[ArrayLike]


def group_test(
    matrices: Matrices,
    scans: pd.DataFrame,
    formula: str = "1",
    *,
    variances: Matrices | None = None,
    regions: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    log_precision: ArrayLike | None = None,
    single_fits: Matrices | None = None,
    asymmetry_doubt: float = ASYMMETRY_DOUBT,
    n_permutations: int = N_PERMUTATIONS,
    random_state: int = 0,
) -> GroupResult:
    """Test each term of a formula on the edges, their directions and three summaries.

    Parameters
    ----------
    matrices : [scan, target, source]
        An array, or a list of arrays or of labelled DataFrames. NaN marks a missing edge.
    scans
        A row for each matrix, in their order: `participant_id` and the formula's variables.
        A scan that lacks a value is left out, with a warning.
    formula
        Such as "treated * session + age + C(site)". "1" is the mean alone.
    variances : [scan, target, source]
        Of the estimates. With them, uncertain people weigh less.
    regions, networks : [region]
        The regions' names, unless the matrices carry them, and each one's network.
    log_precision : [scan]
        Turns on the allowance for a bias that follows the quality of the scans.
    single_fits : [scan, target, source]
        Give these if `matrices` are refits under a study model. The refits share that model's
        error, and without the scans' own estimates it passes for a mean direction. Refits also
        get a smaller allowance for quality.
    asymmetry_doubt
        The likely size of a false difference between two opposite edges, as a share of their mean.
        It widens the standard errors of directions and outflows. 0 trusts the estimates.
    n_permutations, random_state
        The sign flips behind the family-wise p.
    """
    check_permutations(n_permutations, "n_permutations")
    parsed = parse_formula(formula)
    table = _by_person(scans, parsed.columns)
    names = _region_names(matrices, regions)
    precision = None if log_precision is None else np.asarray(log_precision, float)
    for name, given, wanted, unit in (
        ("matrices", matrices, table, "rows of scans"),
        ("variances", variances, table, "rows of scans"),
        ("single_fits", single_fits, table, "rows of scans"),
        ("log_precision", precision, table, "rows of scans"),
        ("networks", networks, names, "regions"),
    ):
        if given is not None and len(given) != len(wanted):
            raise InputError(f"{name} has {len(given)} items for {len(wanted)} {unit}.")
    if precision is not None and not np.isfinite(precision).all():
        raise InputError("log_precision has missing or infinite values. Give one for every scan.")
    design = build_design(table, formula=parsed)
    for reason, count in Counter(design.rows.unused.values()).items():
        warnings.warn(f"Scans left out with {reason}: {count}.", stacklevel=2)

    dtype = np.result_type(np.asarray(matrices[0]).dtype, np.float32)
    estimates = np.empty((len(design.rows.scans), len(names) ** 2), dtype)
    spreads = None if variances is None else np.empty_like(estimates)
    gap = MeanGap(len(names) ** 2)
    for row, own in enumerate(design.rows.scans):
        values = _flatten("matrices", matrices, own, names)
        errors = None if variances is None else _flatten("variances", variances, own, names)
        if errors is not None and not (errors[np.isfinite(values)] >= 0).all():
            raise InputError(f"variances are missing or negative for sub-{table.index[own[0]]}.")
        if single_fits is not None:
            for pair in zip(values, _flatten("single_fits", single_fits, own, names), strict=True):
                gap.add(*pair)
        estimates[row], pooled = pool_scans(values, errors)
        if spreads is not None:
            spreads[row] = pooled
    if precision is not None:
        precision = np.array([precision[own].mean() for own in design.rows.scans])
    return run_tests(
        design,
        estimates,
        spreads,
        names,
        None if networks is None else list(networks),
        precision=precision,
        gap=None if single_fits is None else gap.mean(),
        asymmetry_doubt=asymmetry_doubt,
        n_permutations=n_permutations,
        random_state=random_state,
    )


def _by_person(scans: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    if PERSON in scans.index.names and PERSON not in scans:
        scans = scans.reset_index()
    for name in (PERSON, *columns):
        if name not in scans:
            known = ", ".join(map(str, scans.columns)) or "none"
            raise InputError(f"scans has no column {name!r}. Its columns are: {known}.")
    if scans[PERSON].isna().any():
        raise InputError(f"scans has a row without a {PERSON}. Fill it in.")
    return scans[columns].set_axis([str(own).removeprefix("sub-") for own in scans[PERSON]])


def _region_names(matrices: Matrices, regions: Sequence[str] | None) -> list[str]:
    if isinstance(matrices, pd.DataFrame) or not len(matrices) or np.ndim(matrices[0]) != 2:
        raise InputError(
            "matrices must be [scan, target, source]: one square matrix for each scan."
        )
    first = matrices[0]
    own = first.columns if isinstance(first, pd.DataFrame) else range(np.shape(first)[0])
    names = [str(name) for name in (own if regions is None else regions)]
    if len(set(names)) < max(2, len(names)):
        raise InputError("The matrices need two or more regions, each with a name of its own.")
    return names


def _flatten(what: str, stack: Matrices, scans: list[int], names: list[str]) -> np.ndarray:
    """[scan, edge]. Labelled matrices are matched by name, whatever their order."""
    rows = []
    for scan in scans:
        matrix = stack[scan]
        if isinstance(matrix, pd.DataFrame):
            matrix = matrix.rename(index=str, columns=str)
            if not set(matrix.index) == set(matrix.columns) == set(names):
                raise InputError(
                    f"{what}[{scan}] does not have the same regions in its rows and columns as "
                    "the others. Label both axes of every matrix, or pass arrays."
                )
            matrix = matrix.loc[names, names]
        values = np.asarray(matrix, float)
        if values.shape != (len(names),) * 2:
            raise InputError(f"{what}[{scan}] has shape {values.shape}, for {len(names)} regions.")
        if np.isinf(values).any():
            raise InputError(f"{what}[{scan}] has infinite values. Write NaN for a missing edge.")
        rows.append(values.ravel())
    return np.array(rows)
