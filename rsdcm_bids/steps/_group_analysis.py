"""One group analysis, from its people's fits to its files."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._files import file_digest
from rsdcm_bids._options import GroupOptions
from rsdcm_bids.analysis._metrics import edges
from rsdcm_bids.analysis.group._design import MEAN, Design
from rsdcm_bids.analysis.group._families import DIRECTION, EDGE
from rsdcm_bids.analysis.group._people import likeness, stand_out, values_behind
from rsdcm_bids.analysis.group._quality import edge_estimates, log_precision
from rsdcm_bids.analysis.group._results import GroupResult
from rsdcm_bids.analysis.group._scans import MeanGap, Reliability, pool_scans
from rsdcm_bids.analysis.group._testing import run_tests
from rsdcm_bids.derivatives._formats import SOFTWARE, Sidecar, source_uri, spread
from rsdcm_bids.derivatives._group_files import MAX_FINDINGS, TESTED
from rsdcm_bids.derivatives._stored_fits import StoredFit, by_person
from rsdcm_bids.derivatives._study_files import study_facts
from rsdcm_bids.steps._group_fits import doubts_about
from rsdcm_bids.steps._group_plan import Plan
from rsdcm_bids.steps._group_warnings import (
    warn_of_decays,
    warn_of_fits,
    warn_of_motion,
    warn_of_quality,
)
from rsdcm_bids.steps._pulse import Pulse


@dataclass(frozen=True)
class _Estimates:
    values: np.ndarray
    """[row, edge]"""
    variances: np.ndarray | None
    precision: np.ndarray
    """[row], as a logarithm"""
    icc: np.ndarray
    gap: np.ndarray
    """[edge]: the mean of refits minus that of their single fits."""
    converged: list[bool]
    """[fit]"""
    unknown: list[float]
    """[fit]: the share of its edges of which it says nothing."""


def run_analysis(
    plan: Plan, study: Path | None, options: GroupOptions
) -> tuple[GroupResult, list[str]]:
    """Test the refits under `study`, or else the single fits, and write. Also returns warnings."""
    # A saved study may hold the regions in another order than these scans do.
    regions = (plan.fits[0].refit() if study else plan.fits[0]).record.regions
    pulse = Pulse(plan.files.stem)
    adjusted, refitted = options.adjust_quality, study is not None
    estimates = _gather(plan, refits=refitted)
    result = run_tests(
        plan.design,
        estimates.values,
        estimates.variances,
        regions.names,
        regions.known_networks,
        precision=estimates.precision if adjusted else None,
        gap=estimates.gap if refitted else None,
        n_permutations=options.n_permutations,
        random_state=options.random_seed,
        progress=lambda task, done: pulse(f"{done:.0%} of the {task}"),
    )
    warnings = [
        *doubts_about(plan.fits, plan.files.folder.parent),
        *warn_of_fits(plan, estimates.converged, estimates.unknown),
        *warn_of_quality(plan.design, estimates.precision, adjusted, refitted),
        *warn_of_motion(plan),
        *warn_of_decays(result),
    ]
    n_regions = len(regions.names)
    summary = _describe_design(plan) | {
        "Estimates": "shrunk, weighted equally" if estimates.variances is None else "unshrunk",
        "StudyModel": study and _describe_study(study),
        "QualityAdjustment": adjusted,
        "Permutations": options.n_permutations,
        "RandomSeed": options.random_seed,
        "UntestedEdges": int(result.matrix(MEAN, "z").isna().to_numpy().sum()) - n_regions,
        "Warnings": plan.warnings + warnings,
    }
    summary |= _compare_scans(plan, estimates.values)
    findings = result.findings(MAX_FINDINGS)
    categorical = [name for name, column in plan.columns.items() if column.is_categorical]
    people = values_behind(
        findings, plan.design, categorical, estimates.values, regions.names, regions.known_networks
    )
    matrices = dict(_matrices(result, plan.design))
    if np.isfinite(estimates.icc).any():
        matrices[MEAN, "icc"] = estimates.icc
    plan.files.write(
        matrices,
        findings,
        people,
        _design_table(plan, estimates.precision),
        summary | _describe_fits(plan) | {"Regions": regions.to_json()},
    )
    return result, warnings


def _matrices(result: GroupResult, design: Design) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    for contrast in design.contrasts:
        if (label := contrast.label) == MEAN or contrast.within:
            yield (label, "n"), result.matrix(label, "n").to_numpy()
        for family, prefix in ((EDGE, ""), (DIRECTION, DIRECTION)):
            for stat in TESTED:
                yield (label, prefix + stat), result.matrix(label, stat, family).to_numpy()


def _describe_design(plan: Plan) -> Sidecar:
    design, people = plan.design, by_person(plan.fits)
    return {
        "NumberOfPeople": len(people),
        "NumberOfScans": len(plan.fits),
        "PeopleWithRepeatedScans": sum(len(own) > 1 for own in people.values()),
        "ScansAveraged": any(len(row) > 1 for row in plan.rows),
        "Formula": str(design.formula),
        "Covariates": design.formula.columns,
        "Contrasts": [
            {"Label": own.label, "Meaning": own.meaning, "Units": own.units}
            | {"Term": own.term, "Within": own.within, "Joint": own.joint}
            | {"NumberOfPeople": design.n_repeated if own.within else len(people)}
            for own in design.contrasts
        ],
        "CovariateSummary": design.summaries,
        "Notes": design.notes,
        "Incomplete": design.incomplete,
        "LeftOut": plan.left_out,
    }


def _compare_scans(plan: Plan, estimates: np.ndarray) -> Sidecar:
    """By run. Scans that are averaged into one row share its likeness to the others."""
    records = [fit.record for fit in plan.fits]
    counts = list(map(len, plan.rows))
    correlation, size = np.repeat(likeness(estimates), counts, axis=1)
    motion = np.array([record.mean_fd for record in records], float)
    minutes = np.array([record.n_volumes_used * record.t_r / 60 for record in records])
    remarks = defaultdict(list)
    for scan, text in stand_out(motion, minutes, correlation, size, np.repeat(counts, counts)):
        remarks[records[scan].run].append(text)
    runs = [record.run for record in records]
    return {"Likeness": dict(zip(runs, correlation.round(3), strict=True)), "StandingOut": remarks}


def _describe_study(path: Path) -> Sidecar:
    facts = study_facts(path)
    sizes = {key: facts.get(key) for key in ("NumberOfPeople", "NumberOfScans")}
    return {"File": path.name, "Digest": file_digest(path)} | sizes


def _describe_fits(plan: Plan) -> Sidecar:
    """The sources are the single fits even where their refits were tested: those follow them."""
    first = plan.fits[0].record
    missing = Counter(
        region
        for own in by_person(plan.fits).values()
        for region in own[0].record.uncovered
        if all(region in fit.record.uncovered for fit in own)
    )
    return {
        "Atlas": first.atlas,
        "Network": first.network,
        "Method": first.method,
        "NoiseModel": first.noise,
        "Settings": first.settings_json(),
        "PeopleMissingRegion": dict(missing),
        "Software": SOFTWARE,
        "Sources": [source_uri(fit.path, plan.files.folder.parent) for fit in plan.fits],
        "SourceDigests": [file_digest(fit.path) for fit in plan.fits],
    }


def _design_table(plan: Plan, precision: np.ndarray) -> pd.DataFrame:
    """A row for each person and condition, and the column of each contrast."""
    design = plan.design
    table = pd.DataFrame(
        {
            own.label: design.model(own.within)[:, own.columns[0]]
            for own in design.contrasts
            if not own.joint
        }
    )
    table["log_precision"] = precision
    table.insert(0, "participant_id", [f"sub-{person}" for person in design.rows.values.index])
    table.insert(1, "n_scans", list(map(len, plan.rows)))
    if len(table) > len(design.people):
        table["scan_names"] = [" ".join(fit.record.run for fit in row) for row in plan.rows]
    return table


def _gather(plan: Plan, refits: bool) -> _Estimates:
    """Only one person's models are in memory at a time."""
    first = plan.fits[0].record
    n_edges, converged, unknown = len(first.regions.names) ** 2, [], []
    estimates = np.empty((len(plan.rows), n_edges), np.float32)
    variances = None if first.method == "em" else np.empty_like(estimates)
    precision, reliability = np.zeros(len(plan.rows)), Reliability(n_edges)
    gap = MeanGap(n_edges)
    for _, rows in groupby(range(len(plan.rows)), plan.design.person.__getitem__):
        shrunk = []
        for row in rows:
            values, spreads = [], []
            for single in plan.rows[row]:
                fit = single.refit() if refits else single
                model = fit.model()
                value, variance = edge_estimates(model)
                values.append(fit.flatten(value))
                if refits:
                    gap.add(values[-1], _in_order_of(fit, single))
                if variance is not None:
                    spreads.append(fit.flatten(variance))
                shrunk.append(fit.flatten(model.connectivity_))
                unknown.append(float(np.isnan(edges(value)).mean()))
                converged.append(fit.record.converged)
                # Each scan is shrunk on its own, so more scans do not lessen a person's bias.
                precision[row] += log_precision(model) / len(plan.rows[row])
            estimates[row], pooled = pool_scans(
                np.array(values), np.array(spreads) if spreads else None
            )
            if variances is not None:
                variances[row] = pooled
        if len(shrunk) > 1:
            reliability.add(np.array(shrunk))
    icc = reliability.icc()
    return _Estimates(estimates, variances, precision, icc, gap.mean(), converged, unknown)


def _in_order_of(refit: StoredFit, single: StoredFit) -> np.ndarray:
    """The single fit's estimates [edge]. A saved study may hold the regions in another order."""
    names, record = list(refit.record.regions.names), single.record
    values = spread(edge_estimates(single.model())[0], record.covered, record.regions.names)
    return values.loc[names, names].to_numpy().ravel()
