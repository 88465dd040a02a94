"""What a call is going to do, settled before any work so that a wrong call costs nothing."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_file
from rsdcm_bids._names import REPEAT, entities, identity, run_name
from rsdcm_bids._options import ModelOptions, Selection, SeriesOptions
from rsdcm_bids._outcomes import FAILED, SKIPPED, Outcome, RunStatus, conclude
from rsdcm_bids.analysis._comparison import check_bootstrap
from rsdcm_bids.datasets._dataset import Dataset
from rsdcm_bids.datasets._finding import choose_runs, list_files
from rsdcm_bids.datasets._inspection import count_volumes
from rsdcm_bids.datasets._producer import FMRIPREP, XCP_D
from rsdcm_bids.datasets._xcpd import first_xcpd_atlas
from rsdcm_bids.derivatives._fit_record import FitSettings
from rsdcm_bids.derivatives._series_record import SeriesSettings
from rsdcm_bids.inference._checks import T_R_RANGE, check_settings
from rsdcm_bids.inference._limits import MAX_VOLUMES, backend, check_size
from rsdcm_bids.regions._atlas import GORDON, Atlas, atlas_from_names, atlas_of_options
from rsdcm_bids.regions._atlas_name import NATIVE, OWN_SPACES
from rsdcm_bids.regions._subsets import Subset, default_subsets, select_subset, subset_choices
from rsdcm_bids.steps._fit import make_estimator
from rsdcm_bids.steps._refit import check_prior, doubt_prior, network_of_prior
from rsdcm_bids.steps._series import NO_IMAGES_TO_ADD_TO
from rsdcm_bids.tables._matrices import read_structure

REASONS_SHOWN = 5
"""How many runs a message lists. --dry-run lists them all."""

MANY_SUBJECTS = 20
"""Indexing more takes long enough to be announced."""

_WHY_NO_FILES = {
    XCP_D: ": XCP-D writes them only with --atlases",
    FMRIPREP: ": fMRIPrep needs --level full",
}

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlannedRun:
    """A chosen file, the start of its status row, and its length, or 0 if that is unreadable."""

    path: Path
    row: RunStatus
    n_volumes: int


@dataclass(frozen=True)
class SubjectPlan:
    """Each of `groups` shares one model. The other runs are not going to be fitted."""

    subject: str
    groups: list[list[PlannedRun]] = field(default_factory=list)
    unusable: list[RunStatus] = field(default_factory=list)
    unselected: list[RunStatus] = field(default_factory=list)

    @property
    def runs(self) -> list[PlannedRun]:
        return [run for group in self.groups for run in group]

    def conclude(self, networks: Sequence[str], outcomes: Mapping[str, Outcome]) -> list[RunStatus]:
        """The status of each run that was wanted, from the outcomes of the steps by name."""
        lost = Outcome(FAILED, "Not reached, because an earlier step was cut short.")
        rows = list(self.unusable)
        for number, group in enumerate(self.groups):
            fits = {name: outcomes.get(fit_step(number, name), lost) for name in networks}
            for place, run in enumerate(group):
                rows.append(conclude(run.row, outcomes.get(series_step(number, place), lost), fits))
        return rows


def series_step(group: int, place: int) -> str:
    return f"series_{group}_{place}"


def fit_step(group: int, network: str) -> str:
    return f"fit_{group}_{network}"


@dataclass(frozen=True)
class Plan:
    dataset: Dataset
    atlas: Atlas
    subsets: list[Subset]
    subjects: list[SubjectPlan]
    series: SeriesOptions
    model: ModelOptions
    command: str = ""
    """The command line, for the reports."""

    @property
    def networks(self) -> list[str]:
        return [subset.name for subset in self.subsets]


def check_model_options(
    options: ModelOptions, t_r: float = T_R_RANGE[0], structure: np.ndarray | None = None
) -> None:
    """Refuse settings that no data could mend. The shortest TR allows every band."""
    for noise in options.noise:
        settings = check_settings(make_estimator(options, t_r, noise=noise, structure=structure))
        if options.method == "em":
            backend("em").check_settings(settings)
    if options.method == "em" and options.positions:
        raise InputError("--method em fits the paper's model, which has no blur. Drop --positions.")
    if options.prior:
        require_file(options.prior)
    check_bootstrap(options.bootstrap, len(options.noise))


def make_plan(
    dataset: Dataset,
    selection: Selection,
    series: SeriesOptions,
    model: ModelOptions,
    networks: Sequence[str] | None,
    memory_mb: float,
) -> Plan:
    """Find the runs, and refuse a network that is too large even for the shortest of them."""
    check_model_options(model)
    labels = _participants(dataset, selection)
    if len(labels) > MANY_SUBJECTS:
        logger.info("Looking for the runs of %d subjects", len(labels))
    atlas = _xcpd_name(series) if dataset.is_xcpd else atlas_of_options(series)
    subsets = [] if isinstance(atlas, str) else choose_subsets(atlas, networks, model.prior)
    wanted, subjects, shortest = atlas, [], 0
    for label in labels:
        subjects.append(subject := _plan_subject(dataset, label, selection, wanted, model))
        if isinstance(atlas, str):
            # Its parcels are known only from a table.
            tables = (run.path for run in subject.runs)
            atlas = first_xcpd_atlas(tables, series.atlas_labels) or atlas
            subsets = [] if isinstance(atlas, str) else choose_subsets(atlas, networks, model.prior)
        lengths = [sum(run.n_volumes for run in group) for group in subject.groups]
        if not shortest and any(lengths):
            # Too many regions are refused without waiting for a large study to be indexed.
            _check_sizes(subsets, min(min(filter(None, lengths)), MAX_VOLUMES), model, None)
        shortest = min(filter(None, [shortest, *lengths]), default=0)
    if isinstance(atlas, str):
        return Plan(dataset, atlas_from_names(atlas, ()), [], subjects, series, model)
    _check_one_head(atlas, subjects)
    # Whether XCP-D's runs are censored here shows only when each is read.
    threshold = None if dataset.is_xcpd else float(series.fd_thresh)
    settings = FitSettings.of(model, SeriesSettings.of(series, atlas, dataset.is_xcpd, threshold))
    check_subsets(atlas, subsets, shortest, settings, model, memory_mb)
    return Plan(dataset, atlas, subsets, subjects, series, model)


def check_subsets(
    atlas: Atlas,
    subsets: Sequence[Subset],
    n_volumes: int,
    settings: FitSettings,
    model: ModelOptions,
    memory_mb: float,
) -> None:
    """Against the limits on size, unless `n_volumes` is 0, and against --prior and --structure."""
    if n_volumes:
        _check_sizes(subsets, n_volumes, model, memory_mb)
    if model.prior:
        for subset in subsets:
            check_prior(Path(model.prior), subset.names, settings)
        doubt_prior(Path(model.prior))
    if model.structure:
        weights = read_structure(model.structure, atlas.names)
        for subset in subsets:
            try:
                check_model_options(model, structure=subset.structure(weights))
            except InputError as error:
                raise InputError(f"--structure, for {subset.name}: {error}") from None


def _check_one_head(atlas: Atlas, subjects: Sequence[SubjectPlan]) -> None:
    """An atlas that is laid on scans in their own space can fit only one person's."""
    heads = [
        subject.subject
        for subject in subjects
        if any(entities(run.path).get("space", NATIVE) in OWN_SPACES for run in subject.runs)
    ]
    if atlas.files and len(heads) > 1:
        raise InputError(
            f"{atlas.files[0].path.name} would be applied to sub-{heads[0]} and sub-{heads[1]}, "
            "each in their own space, but can match only one head. Put sub-<label>_ before its "
            "name, or choose the person with --participant-label."
        )


def _xcpd_name(series: SeriesOptions) -> str:
    if series.add_atlas:
        raise InputError(NO_IMAGES_TO_ADD_TO)
    if not series.atlas.replace("+", "").isalnum():
        raise InputError("The input holds regional series: --atlas takes the name of their atlas.")
    return GORDON if series.atlas.lower() == GORDON.lower() else series.atlas


def _participants(dataset: Dataset, selection: Selection) -> list[str]:
    labels = sorted(set(selection.participant_label)) or dataset.subjects()
    if absent := [label for label in labels if not (dataset.root / f"sub-{label}").is_dir()]:
        present = dataset.subjects()
        raise InputError(
            f"{dataset.root} has no participant {', '.join(absent)}. It has {len(present)}: "
            f"{', '.join(present[:REASONS_SHOWN])}{', ...' * (len(present) > REASONS_SHOWN)}."
        )
    return labels


def _plan_subject(
    dataset: Dataset,
    subject: str,
    selection: Selection,
    atlas: Atlas | str,
    model: ModelOptions,
) -> SubjectPlan:
    atlas_name = atlas if isinstance(atlas, str) else atlas.name
    files = list_files(dataset, subject)
    if not files:
        lacking = "regional time series" if dataset.is_xcpd else "*_desc-preproc_bold files"
        reason = f"The subject has no {lacking}{_WHY_NO_FILES.get(dataset.producer.name, '')}."
        row = RunStatus(f"sub-{subject}", SKIPPED, reason, atlas_name)
        return SubjectPlan(subject, unselected=[row])
    found = choose_runs(files, dataset, selection, atlas)
    groups = defaultdict(list)
    for path, note in found.chosen.items():
        source = path.relative_to(dataset.root).as_posix()
        row = RunStatus(run_name(path), FAILED, note, atlas_name, source=source)
        key = identity(row.run, REPEAT) if model.combine_runs else row.run
        groups[key].append(PlannedRun(path, row, count_volumes(path)))
    return SubjectPlan(subject, list(groups.values()), found.unusable, found.unselected)


def require_runs(plan: Plan) -> None:
    """Say why, if not one file is worth opening."""
    if any(subject.groups for subject in plan.subjects):
        return
    rows = [row for subject in plan.subjects for row in subject.unusable]
    rows += [row for subject in plan.subjects for row in subject.unselected]
    examples: dict[str, str] = {}
    for row in rows:
        examples.setdefault(row.reason, f"\n  {row.run}: {row.reason}")
    listing = "".join(list(examples.values())[:REASONS_SHOWN])
    raise InputError(f"No runs to fit were found in {plan.dataset.root}.{listing}")


def choose_subsets(
    atlas: Atlas, networks: Sequence[str] | None, prior: str | None = None
) -> list[Subset]:
    networks = networks or network_of_prior(prior, subset_choices(atlas))
    chosen: dict[str, Subset] = {}
    for name in networks or default_subsets(atlas):
        subset = select_subset(atlas, name)
        # Some file systems ignore case.
        if (first := chosen.setdefault(subset.name.lower(), subset)).names != subset.names:
            raise InputError(
                f"--networks {first.request} and {subset.request} would both be written as "
                f"'seg-{subset.name}'. Rename the list."
            )
    return list(chosen.values())


def _check_sizes(
    subsets: Sequence[Subset], n_volumes: int, model: ModelOptions, memory_mb: float | None
) -> None:
    for subset in subsets:
        try:
            check_size(len(subset.names), n_volumes, model.method, memory_mb)
        except InputError as error:
            raise InputError(f"--networks {subset.name}: {error}") from None
