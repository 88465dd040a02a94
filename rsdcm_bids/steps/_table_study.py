"""`rsdcm study`: plain tables through the fits, the study model, the tests and the group page.

The tables are filed by person, as scans of an atlas called Table, so all that follows is shared
with the BIDS App.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isnan
from pathlib import Path

from rsdcm_bids._errors import InputError, under_way
from rsdcm_bids._files import require_content
from rsdcm_bids._options import GroupOptions, ModelOptions
from rsdcm_bids._outcomes import FAILED
from rsdcm_bids.analysis.group._rows import MEAN_FD
from rsdcm_bids.datasets._participants import Variables, read_descriptions
from rsdcm_bids.derivatives._fit_record import FitSettings
from rsdcm_bids.derivatives._status import status_rows
from rsdcm_bids.derivatives._store import Store
from rsdcm_bids.derivatives._stored_fits import StoredFit, open_fits
from rsdcm_bids.inference._limits import estimate_memory_mb
from rsdcm_bids.regions._subsets import WHOLE
from rsdcm_bids.reports._methods import write_citation
from rsdcm_bids.reports._subject import REPORT_MB
from rsdcm_bids.steps._closing import say_answers
from rsdcm_bids.steps._group import Log, plan_analyses, run_analyses, warn
from rsdcm_bids.steps._group_plan import describe_design, make_design, read_formula, unused_scans
from rsdcm_bids.steps._group_variables import pick
from rsdcm_bids.steps._jobs import Job, Runner
from rsdcm_bids.steps._plan import check_model_options, check_subsets, choose_subsets
from rsdcm_bids.steps._series import load_table
from rsdcm_bids.steps._table_scans import Scan, fit_person, name_scans, table_atlas, with_regions
from rsdcm_bids.tables._conn import SHARED_VOXELS, share_voxels
from rsdcm_bids.tables._covariates import Covariate
from rsdcm_bids.tables._scan_list import read_scan_list


@dataclass(frozen=True)
class TableStudy:
    """What the command was given."""

    table: Path
    out_dir: Path
    t_r: float | None
    labels: Path | None
    networks: Sequence[str] | None
    model: ModelOptions
    group: GroupOptions
    mem_mb: float


@dataclass(frozen=True)
class _TableSource:
    variables: Variables
    rows: dict[str, str]
    """Each scan's row, by the name of its run."""

    def of_runs(self, name: str, runs: Sequence[str]) -> Covariate:
        if (column := self.variables.covariate(name)) is None:
            raise InputError(
                f"{self.variables.path} has no column {name!r}. A design can use: "
                f"{', '.join(self.variables.table.columns) or 'none, as it has no variables'}."
            )
        return pick(column, [self.rows[run] for run in runs])

    def column(self, name: str, fits: Sequence[StoredFit]) -> Covariate:
        return self.of_runs(name, [fit.record.run for fit in fits])

    def remark(self, person: str) -> str:
        return ""


def run_table_study(call: TableStudy, runner: Runner, log: Log) -> tuple[Path | None, list[str]]:
    """Returns the group page, unless this is a dry run, and why any scans were not fitted."""
    formula = read_formula(call.group)
    listed, cells = read_scan_list(call.table)
    scans = name_scans(listed, call.table, call.t_r)
    for t_r in {scan.t_r for scan in scans}:
        check_model_options(call.model, t_r)
    variables = Variables(call.table, cells, read_descriptions(call.table))
    source = _TableSource(variables, {scan.run: f"line {scan.line}" for scan in scans})
    scans = _with_motion(scans, source, log)
    for name in formula.columns:
        source.of_runs(name, [])  # A slip of the pen need not wait for the tables to be read.
    require_content(*(scan.path for scan in scans))
    names, lengths, unusable = _look_at(scans)
    warn([f"{scan.written} is left out. {reason}" for scan, reason in unusable.items()], log)
    atlas = table_atlas(names, call.labels, call.model.positions)
    subsets = choose_subsets(atlas, call.networks or [WHOLE])
    warn([SHARED_VOXELS] * any(share_voxels(subset.names) for subset in subsets), log)
    model = replace(call.model, positions=None)  # The atlas holds them now.
    shortest = min(lengths.values())
    check_subsets(atlas, subsets, shortest, FitSettings.of(model, None), model, call.mem_mb)

    people, runs = [scan.person for scan in lengths], [scan.run for scan in lengths]
    columns = {name: source.of_runs(name, runs) for name in formula.columns}
    design = make_design(formula, columns, people)
    left_out = unused_scans(design, people, [run[4:] for run in runs], source.remark)
    log("\n".join(describe_design(call.table.name, design, left_out)))
    warn(said := [note for own in columns.values() for note in own.notes], log)
    if call.group.dry_run:
        return None, []

    by_person = defaultdict(list)
    for scan in scans:
        by_person[scan.person].append(scan)
    largest = max(len(subset.names) for subset in subsets), max(lengths.values())
    memory_mb = max(estimate_memory_mb(*largest, model.method), REPORT_MB)
    step = partial(fit_person, out_dir=call.out_dir, atlas=atlas, subsets=subsets, model=model)
    step = partial(step, command=call.group.command_line)
    jobs = [Job(f"sub-{name}", partial(step, own), memory_mb) for name, own in by_person.items()]
    with under_way():
        ended = runner(jobs)
        rows = (row for person in by_person for row in status_rows(Store(call.out_dir, person)))
        say_answers(call.out_dir, [row for row in rows if row.run in source.rows], by_subject=True)
        fits = open_fits(sorted(path for outcome in ended for path in outcome.files))
        write_citation(call.out_dir, (fit.record for fit in fits))
        plans = plan_analyses(fits, call.out_dir, (), by_person, source, call.group, log)
        for plan in plans:
            if plan.design.describe() != design.describe():
                log("\n".join(describe_design(plan.files.name, plan.design, plan.left_out)))
            warn([text for text in plan.warnings if text not in said], log)
        report = run_analyses(plans, call.group, runner, log)
    return report, [outcome.reason for outcome in ended if outcome.status == FAILED]


def _with_motion(scans: list[Scan], source: _TableSource, log: Log) -> list[Scan]:
    """A column mean_fd also counts towards whether a scan is sound."""
    if source.variables.heading(MEAN_FD) is None:
        return scans
    try:
        motion = source.of_runs(MEAN_FD, [scan.run for scan in scans])
        if motion.is_categorical:
            raise InputError(f"{MEAN_FD} of {source.variables.path} is not in numbers. Give mm.")
    except InputError as error:
        warn([f"{error} The scans are judged without their motion."], log)
        return scans
    each = zip(scans, motion.values.tolist(), strict=True)
    return [replace(scan, mean_fd=None if isnan(mm) else mm) for scan, mm in each]


def _look_at(scans: Sequence[Scan]) -> tuple[list[str], dict[Scan, int], dict[Scan, str]]:
    """The regions that most tables have, each usable scan's length, and the others' faults."""
    headers, lengths, unusable = {}, {}, {}
    for scan in scans:
        try:
            series = load_table(scan.path, scan.t_r).series
            headers[scan], lengths[scan] = series.iloc[:0].copy(), len(series)
        except InputError as error:
            unusable[scan] = str(error)
    if not headers:
        raise InputError(f"None of the tables can be read. {next(iter(unusable.values()))}")
    counts = Counter(frozenset(header.columns) for header in headers.values())
    usual = max(counts, key=lambda own: (counts[own], len(own)))
    names = next(list(own.columns) for own in headers.values() if set(own.columns) == usual)
    for scan, header in headers.items():
        try:
            with_regions(header, names, scan.path)
        except InputError as error:
            unusable[scan] = str(error)
            del lengths[scan]
    return names, lengths, unusable
