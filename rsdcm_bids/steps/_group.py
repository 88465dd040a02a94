"""The group level: choose the fits, check every analysis, model the study, test and write."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError, Unfinished, under_way
from rsdcm_bids._options import GroupOptions
from rsdcm_bids.analysis.group._coding import listing
from rsdcm_bids.analysis.group._edges import ALPHA
from rsdcm_bids.analysis.group._estimability import MIN_PEOPLE
from rsdcm_bids.analysis.group._families import FAMILIES
from rsdcm_bids.datasets._participants import find_participants
from rsdcm_bids.derivatives._commands import record_command
from rsdcm_bids.derivatives._group_files import GroupFiles, find_analyses, model_comparison_path
from rsdcm_bids.derivatives._stored_fits import (
    StoredFit,
    by_person,
    find_study_fits,
    subject_folders,
)
from rsdcm_bids.regions._subsets import subset_label
from rsdcm_bids.reports._group import write_group_report
from rsdcm_bids.steps._group_analysis import run_analysis
from rsdcm_bids.steps._group_fits import select_fits
from rsdcm_bids.steps._group_noise import compare_noise
from rsdcm_bids.steps._group_plan import NO_FIT, Plan, describe_design, plan_analysis, read_formula
from rsdcm_bids.steps._group_variables import DatasetSource, Source
from rsdcm_bids.steps._jobs import Runner, run_in_turn
from rsdcm_bids.steps._refit import check_prior, doubt_prior, network_of_prior
from rsdcm_bids.steps._study_model import Study, model_studies

Log = Callable[[str], None]


def run_group_level(
    bids_dir: Path,
    out_dir: Path,
    *,
    participants_file: Path | None = None,
    participant_labels: Sequence[str] | None = None,
    session_labels: Sequence[str] | None = None,
    task_ids: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    noise: Sequence[str] | None = None,
    method: str | None = None,
    atlas: str | None = None,
    min_time: float | None = None,
    reports_only: bool = False,
    runner: Runner = run_in_turn,
    log: Log = print,
    **settings: Any,
) -> Path | None:
    """Analyse the participant outputs in `out_dir`. Returns the report's path, unless a dry run.

    A selection that is None takes all that is on disk. `settings` are those of `GroupOptions`.
    """
    folder, options = out_dir / "group", GroupOptions.pick(settings)
    if reports_only:
        if not find_analyses(folder):
            raise InputError(f"{folder} holds no results. Run it once without --reports-only.")
        return write_group_report(out_dir)
    formula = read_formula(options)
    try:
        participants = find_participants(bids_dir, participants_file)
    except InputError as error:
        if formula.terms or participants_file:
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
    networks = networks or network_of_prior(options.prior, (f.entities["seg"] for f in fits))
    for option, key, wanted in (
        ("--session-label", "ses", session_labels),
        ("--task-id", "task", task_ids),
        ("--atlas", "atlas", atlas and [atlas]),
        ("--networks", "seg", networks and list(map(subset_label, networks))),
        ("--noise", "noise", noise),
        ("--method", "method", method and [method]),
    ):
        if wanted:
            fits = select_fits(fits, option, key, wanted)
    if min_time:
        fits = _long_enough(fits, min_time, log)

    source = DatasetSource(bids_dir, participants, list(by_person(fits)))
    apart = ["ses"] * (len(session_labels or ()) == 1)
    apart += ["task"] * (not any(map(source.is_task, formula.columns)))
    # Everything is checked, and said, before anything is fitted or replaced.
    plans = plan_analyses(fits, out_dir, apart, expected, source, options, log)
    if min_time:
        plans = [_naming_the_length(plan, min_time) for plan in plans]
    for plan in plans:
        log("\n".join(describe_design(plan.files.name, plan.design, plan.left_out)))
        warn(plan.warnings, log)
    return None if options.dry_run else run_analyses(plans, options, runner, log)


def plan_analyses(
    fits: Sequence[StoredFit],
    out_dir: Path,
    apart: Sequence[str],
    expected: Collection[str],
    source: Source,
    options: GroupOptions,
    log: Log,
) -> list[Plan]:
    """One analysis for each atlas, network and model, and each value of the entities `apart`."""
    analyses = defaultdict(list)
    for fit in fits:
        keys = [key for key in (*apart, "atlas", "seg") if key in fit.entities]
        stem = "_".join(f"{key}-{fit.entities[key]}" for key in keys)
        analyses[GroupFiles(out_dir / "group", stem, fit.desc)].append(fit)
    plans, formula = [], read_formula(options)
    for files, members in analyses.items():
        if (count := len(by_person(members))) < MIN_PEOPLE:
            log(f"Skipped {files.name}: only {count} fitted.")
        else:
            plans.append(plan_analysis(files, members, expected, source, formula))
    if not plans:
        raise InputError(
            f"A group analysis needs at least {MIN_PEOPLE} people with a fit of the same task, "
            f"network and model, and {out_dir} has fewer. Fit more people."
        )
    if options.prior:
        for record in (plan.fits[0].record for plan in plans):
            settings = replace(record.settings, noise_models=(record.noise,))
            check_prior(Path(options.prior), record.regions.names, settings)
        doubt_prior(Path(options.prior))
    return plans


def run_analyses(plans: Sequence[Plan], options: GroupOptions, runner: Runner, log: Log) -> Path:
    """A refit or a study model that fails stops nothing else, and is an error at the end."""
    folder, failures = plans[0].files.folder, []
    studies = model_studies({plan.files: plan.pool for plan in plans}, options, runner, log)
    for number, plan in enumerate(plans):
        study = studies[plan.files]
        if study.failure:
            failures.append(f"{plan.files.name} has no study model: {study.failure}")
            continue
        failures += [f"{fit.name} has no refit: {why}" for fit, why in study.unfitted.items()]
        with under_way(number > 0 or study.file is not None):
            _test(plan, study, options, log)

    rivals: dict[tuple[str, str], list[StoredFit]] = defaultdict(list)
    for plan in plans:
        rivals[plan.files.stem, plan.fits[0].record.method] += plan.fits
    with under_way():
        for (stem, fitted_by), members in rivals.items():
            compare_noise(members, model_comparison_path(folder, stem, fitted_by), log)
        if find_analyses(folder):
            record_command(folder.with_suffix(".html"), options.command_line)
            report = write_group_report(folder.parent)
    if failures:
        more = f" {len(failures) - 1} more failed." * (len(failures) > 1)
        raise Unfinished(
            f"{failures[0]}{more} All else is written. Run the command again to finish, or test "
            "the single fits with --no-study-model."
        )
    return report


def _test(plan: Plan, study: Study, options: GroupOptions, log: Log) -> None:
    if study.unfitted:
        plan = plan.without(study.unfitted, "its refit failed")
    log(f"Testing {plan.files.name}")
    plan = replace(plan, warnings=plan.warnings + study.warnings)
    result, warnings = run_analysis(plan, study.file, options)
    found = result.findings(limit=0).query(f"pfwe <= {ALPHA}")
    for label in result.contrasts:
        passed = found["family"][found["contrast"] == label].tolist()
        counts = ", ".join(f"{own} {passed.count(own)}" for own in FAMILIES if own in passed)
        log(f"  contrast-{label}, findings at a family-wise p of {ALPHA}: {counts or 'none'}")
    if apart := list(plan.files.summary()["StandingOut"]):
        log(f"  Unlike the other scans, and included: {listing(apart)}. The page says how.")
    warn([*study.warnings, *warnings], log)


def warn(warnings: Sequence[str], log: Log) -> None:
    for warning in warnings:
        log(f"  Warning: {warning}")


def _naming_the_length(plan: Plan, min_time: float) -> Plan:
    """A person without a fit may have had one that was too short."""
    reasons = {NO_FIT: f"{NO_FIT} of {min_time:g} s or more"}
    left_out = {who: reasons.get(why, why) for who, why in plan.left_out.items()}
    return replace(plan, left_out=left_out)


def _long_enough(fits: list[StoredFit], min_time: float, log: Log) -> list[StoredFit]:
    kept = []
    for fit in fits:
        if (seconds := round(fit.record.n_volumes_used * fit.record.t_r, 3)) < min_time:
            log(f"Left out {fit.path.name}: {seconds:g} s, under --min-time {min_time:g}.")
        else:
            kept.append(fit)
    return kept
