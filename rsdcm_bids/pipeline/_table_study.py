"""`rsdcm study`: both levels for a list of plain tables.

The tables are filed by person, as scans of an atlas called Table, so the group level treats them
like any others.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from math import isnan
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError, listing, under_way
from rsdcm_bids._files import require_content
from rsdcm_bids._names import entities, file_label, identity
from rsdcm_bids._options import GroupOptions, ModelOptions
from rsdcm_bids._outcomes import FAILED, SKIPPED, JobRunner, Outcome, RunStatus, Workers
from rsdcm_bids.datasets._variables import Variables, read_descriptions
from rsdcm_bids.derivatives._records import TABLE_ATLAS, FitSettings, Parcels
from rsdcm_bids.derivatives._replacement import retire_unlisted
from rsdcm_bids.derivatives._scan_variables import write_scan_variables
from rsdcm_bids.derivatives._store import Store, group_lock
from rsdcm_bids.derivatives._stored_fits import open_fits
from rsdcm_bids.group._hypotheses import share_hypotheses
from rsdcm_bids.group._plan import (
    ScanListSource,
    describe_design,
    describe_excluded,
    make_design,
    read_formula,
    unused_scans,
)
from rsdcm_bids.group._rows import MEAN_FD, Grouping, as_label, as_labels
from rsdcm_bids.inference._checks import T_R_RANGE
from rsdcm_bids.pipeline._group import Log, find_exclusions, plan_analyses, run_analyses, warn
from rsdcm_bids.pipeline._participant import (
    ParticipantResults,
    run_by_subject,
    run_participant_level,
)
from rsdcm_bids.pipeline._plan import (
    ParticipantPlan,
    PlannedRun,
    SubjectPlan,
    check_model_options,
    check_subsets,
    choose_subsets,
)
from rsdcm_bids.pipeline._tables import (
    NoRepetitionTime,
    TableScan,
    load_scan,
    load_table,
    publish_table,
)
from rsdcm_bids.regions._atlas import Atlas, load_atlas
from rsdcm_bids.regions._subsets import WHOLE
from rsdcm_bids.tables._labels import read_labels
from rsdcm_bids.tables._people import ListedScan, read_scan_list
from rsdcm_bids.tables._regions import read_positions
from rsdcm_bids.tables._series import SeriesTable, is_same_scan
from rsdcm_bids.tables._study_lists import read_hypotheses
from rsdcm_bids.tables._toolboxes import SHARED_VOXELS, share_voxels

_NUMBERED = re.compile(r"region_\d+")
"""What the columns of a table without a header are called."""


def run_table_study(
    table: Path,
    out_dir: Path,
    t_r: float | None,
    labels: Path | None,
    networks: Sequence[str] | None,
    model: ModelOptions,
    options: GroupOptions,
    mem_mb: float,
    runner: JobRunner,
    log: Log,
    workers: Workers | None = None,
) -> ParticipantResults | None:
    """`rsdcm study`: check the design, then run both levels on the tables of a list.

    Returns how the fits ended, unless this is a dry run.
    """
    formula = read_formula(options)
    listed, cells, notes = read_scan_list(table)
    warn(notes, log)
    scans = name_scans(listed, table, t_r)
    for seconds in {scan.t_r for scan in scans if scan.t_r is not None}:
        check_model_options(model, seconds)
    variables = Variables(table, cells, read_descriptions(table))
    source = ScanListSource(variables, {scan.run: f"line {scan.line}" for scan in scans})
    scans = _with_motion(scans, source, log)
    for name in (*formula.columns, *filter(None, [options.blocks])):
        source.of_runs(name, [])  # A slip of the pen need not wait for the tables to be read.
    plan = plan_listed_tables(scans, labels, networks, model, mem_mb)
    unusable = (row for subject in plan.subjects for row in subject.unusable)
    warn([f"{row.source} is left out. {row.reason}" for row in unusable], log)
    warn([SHARED_VOXELS] * any(share_voxels(subset.names) for subset in plan.subsets), log)

    if options.hypotheses:
        models = [(subset.names, subset.networks) for subset in plan.subsets]
        share_hypotheses(read_hypotheses(options.hypotheses), models, options.hypotheses)

    excluded, unknown = find_exclusions(options, {scan.person or "" for scan in scans})
    runs = [run.row.run for subject in plan.subjects for run in subject.runs]
    if model.combine_sessions:
        joined = {
            f"sub-{s.subject}": [run.row.run for run in s.runs] for s in plan.subjects if s.runs
        }
        source, runs = replace(source, combined=joined), list(joined)
    runs = [run for run in runs if entities(run)["sub"] not in excluded]
    people = [entities(run)["sub"] for run in runs]
    columns = {name: source.of_runs(name, runs) for name in formula.columns}
    blocks = as_labels(source.of_runs(options.blocks, runs).values) if options.blocks else []
    grouping = Grouping(source.sessions_of_runs(runs), blocks, options.blocks)
    design = make_design(formula, columns, people, grouping)
    left_out = unused_scans(design, people, [run[4:] for run in runs], source.remark)
    log(describe_design(table.name, design, left_out | describe_excluded(excluded)))
    warn(said := [note for column in columns.values() for note in column.notes] + unknown, log)
    if options.dry_run:
        return None

    plan = replace(plan, command=options.command_line)
    with group_lock(out_dir, log), under_way():
        _replace_list(plan, source, out_dir, log)
        ended = run_participant_level(plan, out_dir, partial(run_by_subject, runner))
        fits, listed_people = open_fits(sorted(ended.fits)), {scan.person or "" for scan in scans}
        analyses = plan_analyses(fits, out_dir, (), listed_people, source, options, log)
        for analysis in analyses:
            if analysis.design.describe() != design.describe():
                log(describe_design(analysis.files.name, analysis.design, analysis.left_out))
            warn([text for text in analysis.warnings if text not in said], log)
        run_analyses(analyses, options, runner, log, workers)
    return ended


def _replace_list(plan: ParticipantPlan, source: ScanListSource, out_dir: Path, log: Log) -> None:
    """Leave the folder with this list's scans and variables, and with no earlier list's."""
    runs = [run.row.run for subject in plan.subjects for run in subject.runs]
    runs += [row.run for own in plan.subjects for row in own.unusable if row.status == FAILED]
    if retired := retire_unlisted(out_dir, runs):
        log(f"No longer in the list, and moved to superseded/: {listing(retired)}.")
    columns, notes, runs = {}, list[str](), list(source.combined) or runs
    for name in source.variables.table:
        try:
            column = source.of_runs(name, runs)
        except InputError as error:
            notes.append(f"{error} It is left out of the results' scans.")
            continue
        is_coded = column.is_categorical and column.values.dtype == float
        values = column.values.map(as_label, "ignore") if is_coded else column.values
        columns[name] = values.to_numpy()
        notes += column.notes
    write_scan_variables(out_dir, pd.DataFrame(columns, index=runs), notes)


def _with_motion(scans: list[TableScan], source: ScanListSource, log: Log) -> list[TableScan]:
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


def plan_listed_tables(
    scans: Sequence[TableScan],
    labels: Path | None,
    networks: Sequence[str] | None,
    model: ModelOptions,
    memory_mb: float,
) -> ParticipantPlan:
    """The plan of the participant level. The regions are those that most tables have."""
    require_content(*(path for scan in scans for path in scan.parts or [scan.path]))
    first, lengths, faults, copies = _survey_tables(scans, model)
    atlas = _table_atlas(list(first.series.columns), labels, model.positions, first.centres)
    subsets = choose_subsets(atlas, networks or [WHOLE])
    model = replace(model, positions=None)  # The atlas holds them now.
    settings = FitSettings.of(model, None)
    check_subsets(atlas, subsets, min(lengths.values()), settings, model, memory_mb)
    subjects = {scan.person: SubjectPlan(scan.person) for scan in scans}
    for scan in scans:
        row = RunStatus(scan.run, FAILED, faults.get(scan, ""), TABLE_ATLAS, source=scan.written)
        if scan in copies:
            subjects[scan.person].unusable.append(replace(row, status=SKIPPED, reason=copies[scan]))
        elif scan in faults:
            subjects[scan.person].unusable.append(row)
        else:
            step = partial(_import_listed, scan, atlas, model)
            run = PlannedRun(scan.path, row, lengths[scan], step)
            groups = subjects[scan.person].groups
            if model.combine_sessions and groups:
                groups[0].append(run)
            else:
                groups.append([run])
    return ParticipantPlan(
        subjects=list(subjects.values()), subsets=subsets, model=model, memory_mb=memory_mb
    )


def _import_listed(scan: TableScan, atlas: Atlas, model: ModelOptions, out_dir: Path) -> Outcome:
    (given, notes, t_r, *_), task = load_scan(scan, model)
    # That depends on the regions that are chosen, and is said once for the study.
    notes = tuple(note for note in notes if note != SHARED_VOXELS)
    if lacking := [name for name in atlas.names if name not in given]:
        notes += (f"It has no column for {listing(lacking)}, taken to be without data.",)
    table = SeriesTable(with_regions(given, atlas.names, scan.path), notes, t_r)
    return publish_table(scan, table, task, atlas, Store(out_dir, scan.person), model.lean)


def _survey_tables(
    scans: Sequence[TableScan], model: ModelOptions
) -> tuple[SeriesTable, dict[TableScan, int], dict[TableScan, str], dict[TableScan, str]]:
    """The head of a table with the regions that most have, and each usable scan's length.

    Also why the others cannot be used, and which of them repeat another of the person's scans.
    """
    heads, lengths, unusable, copies = {}, {}, {}, {}
    for _, of_person in groupby(scans, lambda scan: scan.person):
        distinct: dict[str, pd.DataFrame] = {}
        for scan in of_person:
            try:
                table, _ = load_scan(scan, model)
            except InputError as error:
                unusable[scan] = str(error)
                continue
            if same := [name for name in distinct if is_same_scan(table.series, distinct[name])]:
                copies[scan] = (
                    f"It follows {same[0]} from volume to volume, so the two are one scan, perhaps "
                    "denoised in two ways, and no retest. List each way for a study of its own."
                )
                continue
            distinct[scan.written], lengths[scan] = table.series, len(table.series)
            heads[scan] = SeriesTable(table.series.iloc[:0].copy(), centres=table.centres)
    if not heads:
        raise InputError(f"None of the tables can be read. {next(iter(unusable.values()))}")
    counts = Counter(frozenset(head.series.columns) for head in heads.values())
    usual = max(counts, key=lambda regions: (counts[regions], len(regions)))
    first = next(head for head in heads.values() if set(head.series.columns) == usual)
    for scan, head in heads.items():
        try:
            with_regions(head.series, list(first.series.columns), scan.path)
        except InputError as error:
            unusable[scan] = str(error)
            del lengths[scan]
    return first, lengths, unusable, copies


def name_scans(listed: Sequence[ListedScan], table: Path, t_r: float | None) -> list[TableScan]:
    """A scan is named for its file, and not for its row, so rows may be added and sorted."""
    spellings, by_person = dict[str, str](), defaultdict(list)
    for scan in listed:
        where, label = f"{table}, line {scan.line}", file_label(scan.person)
        if not label or (first := spellings.setdefault(label.lower(), scan.person)) != scan.person:
            clash = f"the same as that of {first!r}" if label else "empty"
            raise InputError(
                f"{where}: file names keep only a-z and 0-9, so the name of {scan.person!r} would "
                f"be {clash}. Spell one person alike throughout, and two people differently."
            )
        by_person[label].append(scan)
    return [
        TableScan(
            scan.path,
            scan.written,
            _t_r(scan, table, t_r),
            f"sub-{person}_{name}",
            person,
            scan.line,
            parts=scan.parts,
            events=scan.events,
            is_rest=scan.is_rest,
        )
        for person, scans in by_person.items()
        for scan, name in zip(scans, _scan_names(scans), strict=True)
    ]


def _t_r(scan: ListedScan, table: Path, default: float | None) -> float | None:
    where, t_r = f"{table}, line {scan.line}", default if scan.t_r is None else scan.t_r
    if t_r is None:
        try:
            return load_table(scan.path, None, scan.parts).t_r
        except NoRepetitionTime as error:
            raise InputError(f"{where}: no repetition time. {error}") from None
        except InputError:
            return None  # The plan leaves an unreadable table out, and says why.
    if scan.t_r is not None and not T_R_RANGE[0] <= t_r <= T_R_RANGE[1]:
        raise InputError(f"{where}: tr is {t_r:g}. Give the repetition time in seconds.")
    return t_r


def _scan_names(scans: Sequence[ListedScan]) -> list[str]:
    """One person's files, each after as many folders as tell it from the rest."""
    for depth in range(1, max(len(scan.path.parts) for scan in scans)):
        names = []
        for scan in scans:
            stem = Path(scan.path.name.removesuffix(".gz")).stem.removesuffix("_timeseries")
            parts = [*scan.path.parts[-depth:-1], stem.removeprefix(f"sub-{scan.person}_")]
            names.append(f"scan-{file_label(''.join(parts)) or 1}")
        if len(set(map(identity, names))) == len(names):
            return names
    raise InputError(
        f"The files of {scans[0].person} have nearly the same names: "
        f"{listing([scan.written for scan in scans])}. Let them differ in letters or digits."
    )


def _table_atlas(
    names: Sequence[str], labels: Path | None, positions: str | None, stated: np.ndarray | None
) -> Atlas:
    """Gordon's parcels are known by their names. Any others have what the user gives them."""
    gordon = load_atlas()
    known = Parcels.of(gordon, names)
    networks, centroids = known.networks, np.array(known.centroids) if known.centroids else stated
    if labels:
        table = read_labels(labels)
        network_of = dict(zip(table.names, table.networks or (), strict=False))
        if lacking := [name for name in names if name not in network_of]:
            raise InputError(
                f"{labels} gives no network for {listing(lacking)}. It needs the columns name and "
                "network, and a row for each region of the tables."
            )
        networks = tuple(network_of[name] for name in names)
    centres = read_positions(positions, names) if positions else centroids
    indices, is_gordon = tuple(range(1, len(names) + 1)), tuple(names) == gordon.names
    return Atlas(TABLE_ATLAS, tuple(names), networks, centres, indices, is_gordon=is_gordon)


def with_regions(series: pd.DataFrame, names: Sequence[str], path: Path) -> pd.DataFrame:
    """The series in the study's order. A named region that the table lacks is n/a."""
    if all(map(_NUMBERED.fullmatch, series.columns)) and series.shape[1] != len(names):
        raise InputError(
            f"{path} has {series.shape[1]} columns and most tables {len(names)}, so without names "
            "they cannot be matched. Give every table a header, or a column of n/a for a gap."
        )
    if others := [name for name in series.columns if name not in names]:
        raise InputError(
            f"{path} has regions that most tables lack: {listing(others)}. Name the columns of "
            "all tables alike, and give a table a column of n/a for a region that it lacks."
        )
    return series.reindex(columns=list(names))
