"""What a reader must know before trusting a group analysis."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import kendalltau, wilcoxon

from rsdcm_bids.analysis.group._design import MEAN, Contrast, Design
from rsdcm_bids.analysis.group._edges import ALPHA
from rsdcm_bids.analysis.group._families import SELF
from rsdcm_bids.analysis.group._quality import MAX_SD, bias_allowance, inflation
from rsdcm_bids.analysis.group._results import GroupResult
from rsdcm_bids.analysis.group._rows import MEAN_FD
from rsdcm_bids.analysis.group._strata import Stratum
from rsdcm_bids.datasets._inspection import doubt_slice_timing
from rsdcm_bids.derivatives._fit_record import FitRecord
from rsdcm_bids.steps._group_plan import Plan

CONFOUNDED = 0.01
"""The p below which a contrast is said to go with head motion. Strict, as it is tried often."""
MAX_INFLATION = 1.5
"""Of a standard error by the quality adjustment. Beyond it, half the people are in effect lost."""


def warn_of_fits(plan: Plan, converged: Sequence[bool], unknown: Sequence[float]) -> Iterator[str]:
    """`converged`, and the share of `unknown` edges, are of the fits or refits that are tested."""
    records = [fit.record for fit in plan.fits]
    if records[0].method == "em":
        yield (
            "EM fits carry no uncertainty, so everyone weighs the same, and the estimates are "
            "shrunk, more so in short or noisy scans. Compare groups with the spectral estimator."
        )
    yield from _too_few(plan.design)
    if stopped := len(converged) - sum(converged):
        yield f"{stopped} of the {len(converged)} fits did not converge. They are included."
    if any(unknown):
        yield (
            f"{np.count_nonzero(unknown)} of the {len(unknown)} fits say nothing of some edges, up "
            f"to {max(unknown):.1%} of them: their standard errors are over {MAX_SD:g} Hz. Those "
            "count as missing. The scans may be too short for so many regions."
        )
    doubted = (doubt_slice_timing(own.slice_timing_corrected, own.t_r) for own in records)
    if uncorrected := sum(map(bool, doubted)):
        yield (
            f"Slice timing was not corrected for {uncorrected} of the {len(records)} fits. The lag "
            "between slices is alike in everyone, so a false direction can be significant."
        )
    traits: dict[str, Sequence[str | None]] = {
        "repetition time": [f"{own.t_r:g}" for own in records],
        "space": [str(own.space) for own in records],
        "kind of input": [own.input_type for own in records],
        "preprocessing": [own.producer or None for own in records],
        "censoring": list(map(_censored_by, records)),
        "software version": [own.software for own in records],
    }
    for name, found in traits.items():
        values = sorted(set(filter(None, found)))
        if len(values) > 1:
            term = _term_that_holds(plan, found)
            yield f"The fits differ in {name} ({', '.join(values[:5])})" + (
                f", which follows from {term}. The other terms are adjusted for it, but an effect "
                f"of {term} may be no more than that."
                if term
                else ". Unless that is balanced over the design, add it as a covariate."
            )


def _too_few(design: Design) -> Iterator[str]:
    n_people = len(design.people)
    counts = {n_people: ""}
    if design.within_matrix.size:
        counts.setdefault(design.n_repeated, " in more than one condition")
    for count, which in counts.items():
        if (smallest := 2.0 ** (1 - count)) > ALPHA:
            yield (
                f"With {count} people{which}, the family-wise p cannot fall below about "
                f"{smallest:.2f}, however strong the effect."
            )


def _censored_by(record: FitRecord) -> str:
    series = record.settings.series
    return "as in the input" if series is None or series.fd_thresh is None else "by --fd-thresh"


def _term_that_holds(plan: Plan, values: Sequence[str | None]) -> str | None:
    """The variable that tells each fit's value, as site tells its repetition time."""
    rows = np.repeat(np.arange(len(plan.rows)), list(map(len, plan.rows)))
    for name, column in plan.design.rows.values.items():
        alike = pd.Series(values).groupby(column.to_numpy()[rows])
        if alike.nunique().max() == 1 and alike.size().min() > 1:
            return str(name)
    return None


def warn_of_quality(
    design: Design, precision: np.ndarray, adjusted: bool, refitted: bool
) -> Iterator[str]:
    for contrast in _single_contrasts(design):
        model, stratum = design.model(contrast.within), Stratum(design.person, contrast.within)
        factors = inflation(model, bias_allowance(model, precision, stratum, refitted), stratum)
        if (factor := factors[contrast.columns[0]]) > MAX_INFLATION:
            yield f"The contrast {contrast.label!r} goes with the quality of the scans. " + (
                f"Allowing for that makes its standard errors {factor:.1f} times as large, so "
                "finding nothing says little."
                if adjusted
                else "Expect false effects."
            )


def warn_of_decays(result: GroupResult) -> Iterator[str]:
    found = [
        repr(label)
        for label in result.contrasts
        if label != MEAN and (result.matrix(label, "pfwe", SELF) <= ALPHA).any(axis=None)
    ]
    if found:
        yield (
            f"The self-connections differ under {', '.join(found)}. A fit draws its regions' decay "
            "rates together, so read that as one effect on the whole network: it does not say in "
            "which regions, and a change in edges or haemodynamics can cause it."
        )


def warn_of_motion(plan: Plan) -> Iterator[str]:
    design = plan.design
    motion = [
        pd.Series([fit.record.mean_fd for fit in row], dtype=float).mean() for row in plan.rows
    ]
    for contrast in () if MEAN_FD in design.formula.columns else _single_contrasts(design):
        column = design.model(contrast.within)[:, contrast.columns[0]]
        pairs = pd.DataFrame({"column": column, "motion": motion}, design.person).dropna()
        if _go_together(pairs, contrast.within):
            yield (
                f"The contrast {contrast.label!r} goes with head motion. Consider adding "
                f"{MEAN_FD} to the design."
            )


def _single_contrasts(design: Design) -> list[Contrast]:
    return [own for own in design.contrasts if own.label != MEAN and not own.joint]


def _go_together(pairs: pd.DataFrame, within: bool) -> bool:
    """Two columns, indexed by person. Each person gives one number, or one pair."""
    people = pairs.groupby(level=0)
    if within:
        products = (pairs - people.transform("mean")).prod(axis=1).groupby(level=0).sum()
        return bool(products.any() and wilcoxon(products[products != 0]).pvalue < CONFOUNDED)
    means = people.mean()
    return bool(means.nunique().min() > 1 and kendalltau(*means.to_numpy().T).pvalue < CONFOUNDED)
