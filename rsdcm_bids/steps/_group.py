"""The group level: choose the fits, check every analysis, then run and write each."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import pandas as pd

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids.analysis.group._edges import N_PERMUTATIONS
from rsdcm_bids.analysis.group._estimability import MIN_SPARE_PEOPLE
from rsdcm_bids.analysis.group._noise_models import compare_across_people
from rsdcm_bids.datasets._participants import find_participants
from rsdcm_bids.derivatives._fit_record import FitRecord
from rsdcm_bids.derivatives._group_files import (
    GroupFiles,
    find_analyses,
    model_comparison_path,
    retire_model_comparison,
    write_model_comparison,
)
from rsdcm_bids.derivatives._stored_fits import (
    StoredFit,
    by_person,
    find_study_fits,
    subject_folders,
)
from rsdcm_bids.reports._group import write_group_report
from rsdcm_bids.steps._group_analysis import plan_analysis, run_analysis

MIN_PEOPLE = 1 + MIN_SPARE_PEOPLE
MIN_PERMUTATIONS = 19
"""With fewer, no p can reach 0.05."""
DECISIVE = 0.95
"""The protected exceedance probability from which a noise model is named the winner."""


def run_group_level(
    bids_dir: Path,
    out_dir: Path,
    *,
    covariates: Sequence[str] = (),
    participants_file: Path | None = None,
    participant_labels: Sequence[str] | None = None,
    session_labels: Sequence[str] | None = None,
    task_ids: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    noise: Sequence[str] | None = None,
    method: str | None = None,
    atlas: str | None = None,
    min_time: float | None = None,
    adjust_quality: bool = True,
    n_permutations: int = N_PERMUTATIONS,
    random_seed: int = 0,
    reports_only: bool = False,
    log: Callable[[str], None] = print,
) -> Path:
    """Analyse the participant outputs in `out_dir`, and return the report's path.

    A selection that is None takes all that is on disk.
    """
    folder = out_dir / "group"
    if reports_only:
        if not find_analyses(folder):
            raise InputError(f"{folder} holds no results. Run it once without --reports-only.")
        return write_group_report(out_dir)
    if n_permutations < MIN_PERMUTATIONS:
        raise InputError(
            f"--n-permutations is {n_permutations}, but p cannot reach 0.05 with fewer than "
            f"{MIN_PERMUTATIONS}. The default is {N_PERMUTATIONS}."
        )

    try:
        participants = find_participants(bids_dir, participants_file)
    except InputError as error:
        if covariates or participants_file:
            raise
        log(f"{error} The group mean does not need that table, so the analysis goes on.")
        participants = None
    expected = {*subject_folders(out_dir), *(participants.table.index if participants else ())}
    if participant_labels:
        expected = {label.removeprefix("sub-") for label in participant_labels}
    fits = find_study_fits(out_dir, sorted(expected))
    if not fits:
        whose = " of the selected people" if participant_labels else ""
        raise InputError(f"{out_dir} holds no fits{whose}. Run the participant level first.")
    for option, key, wanted in (
        ("--session-label", "ses", session_labels),
        ("--task-id", "task", task_ids),
        ("--atlas", "atlas", atlas and [atlas]),
        ("--networks", "seg", networks),
        ("--noise", "noise", noise),
        ("--method", "method", method and [method]),
    ):
        if wanted:
            fits = _select(fits, option, key, wanted)
    if min_time:
        fits = _long_enough(fits, min_time, log)

    analyses = _split(fits, folder, session_labels)
    # Everything is checked before anything is replaced.
    plans = []
    for files, members in analyses.items():
        if (count := len(by_person(members))) < MIN_PEOPLE:
            log(f"Skipped {files.stem}_desc-{files.desc}: only {count} fitted.")
        else:
            plans.append(plan_analysis(files, members, expected, participants, covariates))
    if not plans:
        raise InputError(
            f"A group analysis needs at least {MIN_PEOPLE} people with a fit of the same task, "
            f"network and model, and {out_dir} has fewer. Fit more people."
        )
    for number, plan in enumerate(plans):
        log(f"{plan.files.stem}_desc-{plan.files.desc}: {len(plan.scans)} people")
        for person, reason in plan.left_out.items():
            log(f"  Left out sub-{person}: {reason}")
        with under_way(number > 0):
            warnings = run_analysis(
                plan,
                out_dir,
                adjust_quality=adjust_quality,
                n_permutations=n_permutations,
                random_seed=random_seed,
            )
        for warning in warnings:
            log(f"  Warning: {warning}")

    rivals: dict[tuple[str, str], list[StoredFit]] = defaultdict(list)
    for plan in plans:
        for scans in plan.scans.values():
            rivals[plan.files.stem, scans[0].record.method] += scans
    with under_way():
        for (stem, fitted_by), members in rivals.items():
            _compare_noise_models(members, model_comparison_path(folder, stem, fitted_by), log)
        return write_group_report(out_dir)


def _long_enough(
    fits: list[StoredFit], min_time: float, log: Callable[[str], None]
) -> list[StoredFit]:
    kept = []
    for fit in fits:
        if (seconds := round(fit.record.n_volumes_used * fit.record.t_r, 3)) < min_time:
            log(f"Left out {fit.path.name}: {seconds:g} s, under --min-time {min_time:g}.")
        else:
            kept.append(fit)
    return kept


def _select(fits: list[StoredFit], option: str, key: str, wanted: Sequence[str]) -> list[StoredFit]:
    def plain(label: str) -> str:
        return "".join(filter(str.isalnum, label.removeprefix(f"{key}-"))).lower()

    known = (
        fit.entities | {"noise": fit.record.noise, "method": fit.record.method} for fit in fits
    )
    labels = [found.get(key, "") for found in known]
    for label in wanted:
        if plain(label) not in set(map(plain, labels)):
            choices = ", ".join(sorted(set(labels) - {""})) or "none"
            raise InputError(f"No fit matches {option} {label}. Those on disk have: {choices}.")
    chosen = set(map(plain, wanted))
    return [fit for fit, label in zip(fits, labels, strict=True) if plain(label) in chosen]


def _split(
    fits: list[StoredFit], folder: Path, sessions: Sequence[str] | None
) -> dict[GroupFiles, list[StoredFit]]:
    """One analysis for each task, atlas, network and model, and for a session chosen alone."""
    keys = ("ses",) * (len(sessions or ()) == 1) + ("task", "atlas", "seg")
    analyses = defaultdict(list)
    for fit in fits:
        stem = "_".join(f"{key}-{fit.entities[key]}" for key in keys if key in fit.entities)
        analyses[GroupFiles(folder, stem, fit.desc)].append(fit)
    return analyses


def _compare_noise_models(fits: list[StoredFit], path: Path, log: Callable[[str], None]) -> None:
    """Compare the models on the scans that have them all, fitted so that evidences compare."""
    scans = defaultdict(list)
    for fit in fits:
        scans[fit.entities["sub"], fit.stem.name].append(fit.record)
    models = {fit.record.noise for fit in fits}
    if len(models) < 2:
        return
    evidence = {
        scan: {record.noise: record.log_evidence for record in records}
        for scan, records in scans.items()
        if len(records) == len(models) and len(set(map(_basis_of_evidence, records))) == 1
    }
    if len({person for person, _ in evidence}) < MIN_PEOPLE:
        log(f"No {path.name}: evidences compare only when the models share one --noise option.")
        retire_model_comparison(path)
        return
    people = pd.DataFrame(evidence).T.groupby(level=0).sum()
    table = compare_across_people(people)
    best = table.loc[table["protected_exceedance"].idxmax()]
    summary = {
        "Verdict": best["noise"] if best["protected_exceedance"] >= DECISIVE else "undecided",
        "NumberOfPeople": len(people),
        "NumberOfScans": len(evidence),
        "ScansLeftOut": [stem for person, stem in scans if (person, stem) not in evidence],
    }
    write_model_comparison(path, table, summary)


def _basis_of_evidence(record: FitRecord) -> Hashable:
    return record.settings, record.band, record.temper, record.common_signals, record.n_volumes_used
