"""One group analysis, from its people's fits to its files."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

from rsdcm_bids._errors import InputError
from rsdcm_bids.analysis._group import ALPHA, EdgeEffects, fit_edges
from rsdcm_bids.analysis._group_design import MEAN, Design, build_design
from rsdcm_bids.analysis._group_quality import (
    Adjustment,
    choose_adjustment,
    edge_estimates,
)
from rsdcm_bids.analysis._group_scans import Reliability, pool_scans
from rsdcm_bids.io._derivatives import source_uri
from rsdcm_bids.io._group_inputs import (
    Participants,
    StoredFit,
    by_person,
    check_comparable,
)
from rsdcm_bids.io._group_outputs import GroupFiles
from rsdcm_bids.io._numbers import is_number
from rsdcm_bids.io._pulse import Pulse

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


def plan_analysis(
    files: GroupFiles,
    fits: list[StoredFit],
    expected: Collection[str],
    participants: Participants | None,
    covariates: Sequence[str],
) -> Plan:
    scans = by_person(fits)
    left_out = {person: "no fit" for person in expected if person not in scans}
    table = pd.DataFrame(
        {name: _covariate(name, scans, participants) for name in covariates}, index=list(scans)
    )
    for person, row in table[table.isna().any(axis=1)].iterrows():
        left_out[str(person)] = f"no value for {', '.join(row.index[row.isna()])}"
        if participants and person not in participants.table.index:
            left_out[str(person)] += f" (not in {participants.path.name})"
    table = table.dropna()
    try:
        design = build_design(table, participants.categorical if participants else ())
    except InputError as error:
        reasons = Counter(left_out.values())
        lost = "".join(f" Left out: {count} with {reason}." for reason, count in reasons.items())
        raise InputError(f"{files.stem}_desc-{files.desc}: {error}{lost}") from None
    scans = {person: scans[person] for person in design.people}
    check_comparable([fit for own in scans.values() for fit in own])
    return Plan(files, scans, table, design, dict(sorted(left_out.items())))


def _covariate(
    name: str, scans: dict[str, list[StoredFit]], participants: Participants | None
) -> pd.Series:
    if participants and name in participants.table:
        values = participants.table[name]
        words = [v for v in values if isinstance(v, str) and not is_number(v)]
        if 0 < len(words) < values.count() / 2 and name not in participants.categorical:
            raise InputError(
                f"The column {name!r} of {participants.path} holds numbers, but also {words[0]!r}. "
                "Replace that with a number or n/a, or give the categories names."
            )
        return values
    if name == MEAN_FD:
        return _mean_displacement(scans)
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
    key = "MeanFramewiseDisplacement"
    return pd.Series(
        {
            person: pd.Series([fit.sidecar[key] for fit in fits], dtype=float).mean()
            for person, fits in scans.items()
        }
    )


def run_analysis(
    plan: Plan, out_dir: Path, *, adjust_quality: bool, n_permutations: int, random_seed: int
) -> list[str]:
    """Estimate, test and write. Returns the warnings."""
    fits = [fit for own in plan.scans.values() for fit in own]
    first, n_regions = fits[0].sidecar, len(fits[0].names)
    estimates, variances, quality, icc = _gather(plan, n_regions**2, first["Method"] != "em")
    between_regions = ~np.eye(n_regions, dtype=bool).ravel()
    pulse = Pulse(plan.files.stem)
    test = partial(
        fit_edges,
        estimates,
        variances,
        tested=between_regions,
        n_permutations=n_permutations,
        random_state=random_seed,
    )
    labels = [contrast.label for contrast in plan.design.contrasts]
    adjustment = choose_adjustment(plan.design.matrix, quality)
    nuisance = adjustment.columns if adjust_quality and labels[1:] else quality[[]]

    # Centred measures of quality could not move the mean. They would only hide part of the
    # spread between people, which its standard error must hold.
    mean = test(plan.design.matrix, contrasts=[0], progress=lambda done: pulse(f"mean, {done:.0%}"))
    matrices = {(MEAN, "n"): mean.n_people} | _matrices(mean, [MEAN])
    if labels[1:]:
        adjusted = np.column_stack([plan.design.matrix, nuisance])
        effects = test(
            adjusted,
            contrasts=range(1, len(labels)),
            progress=lambda done: pulse(f"covariates, {done:.0%}"),
        )
        matrices |= _matrices(effects, labels[1:])
    if np.isfinite(icc).any():
        matrices[MEAN, "icc"] = icc

    missing = Counter(
        region
        for own in plan.scans.values()
        for region in first["Regions"]["Name"]
        if all(region in fit.sidecar["UncoveredRegions"] for fit in own)
    )
    warnings = [*_warnings(plan, fits), *_confounds(plan, adjustment, adjust_quality)]
    summary = {key: first[key] for key in ("Atlas", "Network", "Method", "NoiseModel", "Settings")}
    summary |= {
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
        "QualityAdjustment": list(nuisance.columns),
        "Permutations": n_permutations,
        "RandomSeed": random_seed,
        "LeftOut": plan.left_out,
        "PeopleMissingRegion": dict(missing),
        "UntestedEdges": int(np.isnan(matrices[labels[-1], "z"][between_regions]).sum()),
        "Warnings": warnings,
        "Software": first["Software"],
        "Regions": first["Regions"],
        "Sources": [source_uri(fit.path, out_dir) for fit in fits],
    }
    design = pd.DataFrame(plan.design.matrix, columns=labels)
    design = design.join(nuisance.add_prefix("quality_"))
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
) -> tuple[np.ndarray, np.ndarray | None, pd.DataFrame, np.ndarray]:
    """Estimates and variances [person, edge], quality [person, measure] and the ICC [edge].

    Only one person's models are in memory at a time.
    """
    estimates = np.empty((len(plan.scans), n_edges), np.float32)
    variances = np.empty_like(estimates) if has_variances else None
    quality, reliability = [], Reliability(n_edges)
    for row, fits in enumerate(plan.scans.values()):
        values, spreads, shrunk = [], [], []
        for fit in fits:
            model = fit.model()
            value, variance = edge_estimates(model)
            values.append(fit.flatten(value))
            if variance is not None:
                spreads.append(fit.flatten(variance))
            shrunk.append(fit.flatten(model.connectivity_))
        estimates[row], pooled = pool_scans(
            np.array(values), np.array(spreads) if spreads else None
        )
        if variances is not None:
            variances[row] = pooled
        # Each scan is shrunk on its own, so more scans do not raise a person's quality.
        quality.append(pd.DataFrame([fit.sidecar["ScanQuality"] for fit in fits]).mean())
        if len(fits) > 1:
            reliability.add(np.array(shrunk))
    return estimates, variances, pd.DataFrame(quality), reliability.icc()


def _warnings(plan: Plan, fits: list[StoredFit]) -> Iterator[str]:
    if fits[0].sidecar["Method"] == "em":
        yield (
            "EM fits carry no uncertainty, so everyone weighs the same, and the estimates are "
            "shrunk, more so in short or noisy scans. Compare groups with the spectral estimator."
        )
    if (smallest := 2.0 ** (1 - len(plan.scans))) > ALPHA:
        yield (
            f"With {len(plan.scans)} people, the family-wise p cannot fall below about "
            f"{smallest:.2f}, however strong the effect."
        )
    if stopped := sum(not fit.sidecar["Converged"] for fit in fits):
        yield f"{stopped} of the {len(fits)} fits did not converge. They are included."
    for key, name in (
        ("RepetitionTime", "repetition time"),
        ("Space", "space"),
        ("InputType", "kind of input"),
        ("Software", "software version"),
    ):
        if len(values := sorted({str(fit.sidecar[key]) for fit in fits})) > 1:
            yield (
                f"The fits differ in {name} ({', '.join(values[:5])}). Unless that is balanced "
                "over the design, add it as a covariate."
            )


def _confounds(plan: Plan, adjustment: Adjustment, adjusted: bool) -> Iterator[str]:
    contrasts = plan.design.contrasts
    if contrasts[1:] and (adjustment.left_out or not adjusted):
        reason = (
            "the design has too few people, or is collinear with it" if adjusted else "as asked"
        )
        measures = " and ".join(adjustment.left_out) if adjusted else "quality"
        yield (
            f"Effects are not adjusted for the scans' {measures} ({reason}). Shorter or noisier "
            "scans can then pass for weaker connections."
        )
    motion = _mean_displacement(plan.scans)
    known = motion.notna().to_numpy()
    for k in range(1, len(contrasts)):
        name, column = f"The contrast {contrasts[k].label!r}", plan.design.matrix[known, k]
        if adjustment.inflation[k] > MAX_INFLATION:
            yield f"{name} goes with the quality of the scans. " + (
                f"Adjusting for that makes its standard errors {adjustment.inflation[k]:.1f} times "
                "as large, so finding nothing says little."
                if adjusted
                else "Expect false effects."
            )
        if MEAN_FD in plan.covariates or motion.nunique() < 2 or np.ptp(column) == 0:
            continue
        if kendalltau(column, motion[known]).pvalue < CONFOUNDED:
            yield f"{name} goes with head motion. Consider adding {MEAN_FD} to --covariates."
