"""One group analysis before any work: its fits, its design, and who is left out."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._names import GRID, stem
from rsdcm_bids._options import GroupOptions
from rsdcm_bids.analysis.group._design import Design, build_design
from rsdcm_bids.analysis.group._formula import Formula, parse_formula, sum_of
from rsdcm_bids.analysis.group._testing import check_permutations
from rsdcm_bids.derivatives._group_files import GroupFiles
from rsdcm_bids.derivatives._stored_fits import StoredFit, by_person
from rsdcm_bids.steps._group_fits import check_comparable, choose_fits, comparable_with
from rsdcm_bids.steps._group_variables import Source, pick
from rsdcm_bids.tables._covariates import Covariate

NO_FIT = "no fit"
"""Why a person who was expected is left out."""


@dataclass(frozen=True)
class Plan:
    """An analysis that has passed its checks."""

    files: GroupFiles
    design: Design
    rows: list[list[StoredFit]]
    """The single fits in each row of the design."""
    pool: list[StoredFit]
    """Those that the study model learns from, whether or not they have the design's variables."""
    left_out: dict[str, str]
    """Why, for each person or scan, named without "sub-"."""
    warnings: list[str]
    columns: Mapping[str, Covariate]
    """The variables of `candidates`."""
    candidates: list[StoredFit]

    @property
    def fits(self) -> list[StoredFit]:
        return [fit for row in self.rows for fit in row]

    def without(self, paths: Collection[Path], reason: str) -> "Plan":
        """The same design on the remaining fits."""
        kept = [i for i, fit in enumerate(self.candidates) if fit.path not in paths]
        lost = {_scan_name(fit): reason for fit in self.candidates if fit.path in paths}
        columns = {name: pick(own, kept) for name, own in self.columns.items()}
        fits = [self.candidates[i] for i in kept]
        plan = _arrange(self.files, fits, columns, self.design.formula, {}, lambda _: "")
        return replace(plan, left_out=self.left_out | lost, warnings=self.warnings)


def read_formula(options: GroupOptions) -> Formula:
    """Also refuses options that no data could mend."""
    check_permutations(options.n_permutations, "--n-permutations")
    if options.prior and not options.study_model:
        raise InputError("--prior names a study model. Leave out --no-study-model.")
    if options.formula is None:
        return sum_of(options.covariates)
    if options.covariates:
        raise InputError("Give --formula or --covariates, not both. Add the covariates with +.")
    return parse_formula(options.formula)


def plan_analysis(
    files: GroupFiles,
    fits: list[StoredFit],
    expected: Collection[str],
    source: Source,
    formula: Formula,
) -> Plan:
    fits, warnings = choose_fits(fits, files.folder.parent)
    columns = {name: source.column(name, fits) for name in formula.columns}
    warnings += [note for own in columns.values() for note in own.notes]
    left_out = dict.fromkeys(set(expected) - set(by_person(fits)), NO_FIT)
    plan = _arrange(files, fits, columns, formula, left_out, source.remark)
    return replace(plan, warnings=warnings)


def _arrange(
    files: GroupFiles,
    fits: list[StoredFit],
    columns: Mapping[str, Covariate],
    formula: Formula,
    unfitted: dict[str, str],
    remark: Callable[[str], str],
) -> Plan:
    people = [fit.entities["sub"] for fit in fits]
    try:
        design = make_design(formula, columns, people, len(unfitted))
    except InputError as error:
        raise InputError(f"{files.name}: {error}") from None
    rows = [[fits[scan] for scan in own] for own in design.rows.scans]
    pool = comparable_with(check_comparable([fit for row in rows for fit in row]), fits)
    left_out = unfitted | unused_scans(design, people, list(map(_scan_name, fits)), remark)
    return Plan(files, design, rows, pool, dict(sorted(left_out.items())), [], columns, fits)


def _scan_name(fit: StoredFit) -> str:
    return stem(fit.record.run, GRID).removeprefix("sub-")


def unused_scans(
    design: Design, people: Sequence[str], scans: Sequence[str], remark: Callable[[str], str]
) -> dict[str, str]:
    """Why each is left out, under its person's name if the person has no other."""
    analysed, found = set(design.people), {}
    for scan, reason in design.rows.unused.items():
        if (person := people[scan]) in analysed:
            found[scans[scan]] = reason
        else:
            found[person] = reason + remark(person)
    return found


def make_design(
    formula: Formula, columns: Mapping[str, Covariate], people: Sequence[str], n_unfitted: int = 0
) -> Design:
    """From each scan's variables and person. An error also says who was lost on the way."""
    values = {name: own.values.to_numpy() for name, own in columns.items()}
    table = pd.DataFrame(values, index=list(people))
    try:
        return build_design(table, [own for own in columns if columns[own].is_categorical], formula)
    except InputError as error:
        lost = Counter({NO_FIT: n_unfitted})
        lost.update(f"no value for {name}" for name in table for _ in set(_gaps(table[name])))
        told = "".join(f" Left out: {count} with {reason}." for reason, count in (+lost).items())
        raise InputError(f"{error}{told}") from None


def _gaps(values: pd.Series) -> pd.Index:
    return values.index[values.isna()]


def describe_design(name: str, design: Design, left_out: Mapping[str, str]) -> Iterator[str]:
    """What is printed before any work."""
    yield f"{name}: {len(design.people)} people, {sum(map(len, design.rows.scans))} scans"
    yield from (f"  {line}" for line in design.describe().splitlines())
    yield from (f"  Left out sub-{who}: {reason}" for who, reason in left_out.items())
