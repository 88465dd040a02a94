"""One group analysis, from its people's fits to its files."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import file_digest
from rsdcm_bids.analysis.group._design import MEAN, Design, build_design
from rsdcm_bids.analysis.group._edges import ALPHA, EdgeEffects, fit_edges
from rsdcm_bids.analysis.group._quality import (
    bias_allowance,
    edge_estimates,
    inflation,
    log_precision,
)
from rsdcm_bids.analysis.group._scans import Reliability, pool_scans
from rsdcm_bids.datasets._inspection import doubt_slice_timing
from rsdcm_bids.datasets._participants import Participants
from rsdcm_bids.derivatives._fit_record import FitRecord
from rsdcm_bids.derivatives._formats import source_uri
from rsdcm_bids.derivatives._group_files import GroupFiles
from rsdcm_bids.derivatives._stored_fits import StoredFit, by_person
from rsdcm_bids.steps._group_fits import check_comparable, choose_fits, doubts_about
from rsdcm_bids.steps._pulse import Pulse
from rsdcm_bids.tables._covariates import Covariate

MEAN_FD = "mean_fd"
CONFOUNDED = 0.01
"""The p below which a covariate is said to go with head motion. Strict, as it is tried often."""
MAX_INFLATION = 1.5
"""Of a standard error by the quality adjustment. Beyond it, half the people are in effect lost."""


@dataclass(frozen=True)
class Plan:
    """An analysis that has passed its checks. People are in the design's order."""

    files: GroupFiles
    scans: dict[str, list[StoredFit]]
    covariates: pd.DataFrame
    design: Design
    left_out: dict[str, str]
    warnings: list[str]


def plan_analysis(
    files: GroupFiles,
    fits: list[StoredFit],
    expected: Collection[str],
    participants: Participants | None,
    covariates: Sequence[str],
) -> Plan:
    fits, warnings = choose_fits(fits, files.folder.parent)
    scans = by_person(fits)
    left_out = {person: "no fit" for person in expected if person not in scans}
    columns = {name: _covariate(name, scans, participants) for name in covariates}
    table = pd.DataFrame({name: own.values for name, own in columns.items()}, index=list(scans))
    warnings += [note for own in columns.values() for note in own.notes]
    for person, row in table[table.isna().any(axis=1)].iterrows():
        left_out[str(person)] = f"no value for {', '.join(row.index[row.isna()])}"
        if participants and person not in participants.table.index:
            left_out[str(person)] += f" (not in {participants.path.name})"
    table = table.dropna()
    try:
        design = build_design(table, [name for name in columns if columns[name].is_categorical])
    except InputError as error:
        reasons = Counter(left_out.values())
        lost = "".join(f" Left out: {count} with {reason}." for reason, count in reasons.items())
        raise InputError(f"{files.stem}_desc-{files.desc}: {error}{lost}") from None
    design = replace(design, contrasts=[own for own in design.contrasts if not own.joint])
    scans = {person: scans[person] for person in design.people}
    check_comparable([fit for own in scans.values() for fit in own])
    return Plan(files, scans, table, design, dict(sorted(left_out.items())), warnings)


def _covariate(
    name: str, scans: dict[str, list[StoredFit]], participants: Participants | None
) -> Covariate:
    if name == MEAN_FD and not (participants and name in participants.table):
        return Covariate(_mean_displacement(scans), is_categorical=False)
    if participants and (column := participants.covariate(name)):
        return column
    if participants is None:
        raise InputError(
            f"--covariates {name} needs participants.tsv, and the input dataset has none. "
            "Name the table with --participants-file."
        )
    raise InputError(
        f"{participants.path} has no column {name!r}. --covariates takes: "
        f"{', '.join([*participants.table.columns, MEAN_FD])}."
    )


def _mean_displacement(scans: dict[str, list[StoredFit]]) -> pd.Series:
    return pd.Series(
        {
            person: pd.Series([fit.record.mean_fd for fit in fits], dtype=float).mean()
            for person, fits in scans.items()
        }
    )


def run_analysis(
    plan: Plan, out_dir: Path, *, adjust_quality: bool, n_permutations: int, random_seed: int
) -> list[str]:
    """Estimate, test and write. Returns the warnings."""
    fits = [fit for own in plan.scans.values() for fit in own]
    first = fits[0].record
    n_regions = len(first.regions.names)
    estimates, variances, precision, icc = _gather(plan, n_regions**2, first.method != "em")
    between_regions = ~np.eye(n_regions, dtype=bool).ravel()
    pulse = Pulse(plan.files.stem)
    allowance = bias_allowance(plan.design.matrix, precision)
    result = fit_edges(
        estimates,
        variances,
        plan.design.matrix,
        allowance=allowance if adjust_quality else None,
        tested=between_regions,
        n_permutations=n_permutations,
        random_state=random_seed,
        progress=lambda done: pulse(f"{done:.0%} of the edges"),
    )
    labels = [contrast.label for contrast in plan.design.contrasts]
    matrices = {(MEAN, "n"): result.n_people} | _matrices(result, labels)
    if np.isfinite(icc).any():
        matrices[MEAN, "icc"] = icc

    missing = Counter(
        region
        for own in plan.scans.values()
        for region in first.regions.names
        if all(region in fit.record.uncovered for fit in own)
    )
    warnings = [*plan.warnings, *doubts_about(fits, out_dir), *_warnings(plan, fits)]
    warnings += _confounds(plan, allowance, adjust_quality)
    summary = {
        "Atlas": first.atlas,
        "Network": first.network,
        "Method": first.method,
        "NoiseModel": first.noise,
        "Settings": first.settings_json(),
        "NumberOfPeople": len(plan.scans),
        "NumberOfScans": len(fits),
        "PeopleWithRepeatedScans": sum(len(own) > 1 for own in plan.scans.values()),
        "Covariates": list(plan.covariates.columns),
        "Contrasts": [
            {"Label": contrast.label, "Meaning": contrast.meaning, "Units": contrast.units}
            for contrast in plan.design.contrasts
        ],
        "CovariateSummary": plan.design.summaries,
        "Estimates": "shrunk, weighted equally" if variances is None else "unshrunk",
        "QualityAdjustment": adjust_quality,
        "Permutations": n_permutations,
        "RandomSeed": random_seed,
        "LeftOut": plan.left_out,
        "PeopleMissingRegion": dict(missing),
        "UntestedEdges": int(np.isnan(result.z[0, between_regions]).sum()),
        "Warnings": warnings,
        "Software": first.software,
        "Regions": first.regions.to_json(),
        "Sources": [source_uri(fit.path, out_dir) for fit in fits],
        "SourceDigests": [file_digest(fit.path) for fit in fits],
    }
    design = pd.DataFrame(plan.design.matrix, columns=labels)
    design["log_precision"] = precision
    design.insert(0, "participant_id", [f"sub-{person}" for person in plan.scans])
    design.insert(1, "n_scans", [len(own) for own in plan.scans.values()])
    plan.files.write(matrices, design, summary)
    return warnings


def _matrices(result: EdgeEffects, labels: list[str]) -> dict[tuple[str, str], np.ndarray]:
    stats = {"effect": result.effect, "se": result.standard_error, "z": result.z}
    stats |= {"pfwe": result.p_fwe, "pfdr": result.p_fdr}
    return {(label, stat): stats[stat][k] for k, label in enumerate(labels) for stat in stats}


def _gather(
    plan: Plan, n_edges: int, has_variances: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """Estimates and variances [person, edge], log precision [person] and the ICC [edge].

    Only one person's models are in memory at a time.
    """
    estimates = np.empty((len(plan.scans), n_edges), np.float32)
    variances = np.empty_like(estimates) if has_variances else None
    precision, reliability = np.zeros(len(plan.scans)), Reliability(n_edges)
    for row, fits in enumerate(plan.scans.values()):
        values, spreads, shrunk = [], [], []
        for fit in fits:
            model = fit.model()
            value, variance = edge_estimates(model)
            values.append(fit.flatten(value))
            if variance is not None:
                spreads.append(fit.flatten(variance))
            shrunk.append(fit.flatten(model.connectivity_))
            # Each scan is shrunk on its own, so more scans do not lessen a person's bias.
            precision[row] += log_precision(model) / len(fits)
        estimates[row], pooled = pool_scans(
            np.array(values), np.array(spreads) if spreads else None
        )
        if variances is not None:
            variances[row] = pooled
        if len(fits) > 1:
            reliability.add(np.array(shrunk))
    return estimates, variances, precision, reliability.icc()


def _warnings(plan: Plan, fits: list[StoredFit]) -> Iterator[str]:
    if fits[0].record.method == "em":
        yield (
            "EM fits carry no uncertainty, so everyone weighs the same, and the estimates are "
            "shrunk, more so in short or noisy scans. Compare groups with the spectral estimator."
        )
    if (smallest := 2.0 ** (1 - len(plan.scans))) > ALPHA:
        yield (
            f"With {len(plan.scans)} people, the family-wise p cannot fall below about "
            f"{smallest:.2f}, however strong the effect."
        )
    if stopped := sum(not fit.record.converged for fit in fits):
        yield f"{stopped} of the {len(fits)} fits did not converge. They are included."
    doubted = (
        doubt_slice_timing(fit.record.slice_timing_corrected, fit.record.t_r) for fit in fits
    )
    if uncorrected := sum(map(bool, doubted)):
        yield (
            f"Slice timing was not corrected for {uncorrected} of the {len(fits)} fits. The lag "
            "between slices is alike in everyone, so a false direction can be significant."
        )
    for name, found in {
        "repetition time": {str(fit.record.t_r) for fit in fits},
        "space": {str(fit.record.space) for fit in fits},
        "kind of input": {fit.record.input_type for fit in fits},
        "preprocessing": {fit.record.producer for fit in fits if fit.record.producer},
        "censoring": {_censored_by(fit.record) for fit in fits},
        "software version": {fit.record.software for fit in fits},
    }.items():
        if len(values := sorted(found)) > 1:
            yield (
                f"The fits differ in {name} ({', '.join(values[:5])}). Unless that is balanced "
                "over the design, add it as a covariate."
            )


def _censored_by(record: FitRecord) -> str:
    series = record.settings.series
    return "as in the input" if series is None or series.fd_thresh is None else "by --fd-thresh"


def _confounds(plan: Plan, allowance: np.ndarray, adjusted: bool) -> Iterator[str]:
    contrasts, factors = plan.design.contrasts, inflation(plan.design.matrix, allowance)
    motion = _mean_displacement(plan.scans)
    known = motion.notna().to_numpy()
    for k in range(1, len(contrasts)):
        name, column = f"The contrast {contrasts[k].label!r}", plan.design.matrix[known, k]
        if factors[k] > MAX_INFLATION:
            yield f"{name} goes with the quality of the scans. " + (
                f"Allowing for that makes its standard errors {factors[k]:.1f} times "
                "as large, so finding nothing says little."
                if adjusted
                else "Expect false effects."
            )
        if MEAN_FD in plan.covariates or motion.nunique() < 2 or np.ptp(column) == 0:
            continue
        if kendalltau(column, motion[known]).pvalue < CONFOUNDED:
            yield f"{name} goes with head motion. Consider adding {MEAN_FD} to --covariates."
