"""The study model of a set of fits: learned from their series, then used to refit each scan."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._files import file_digest
from rsdcm_bids._options import GroupOptions
from rsdcm_bids._outcomes import FITTED, Outcome
from rsdcm_bids.derivatives._fit_files import refit_path
from rsdcm_bids.derivatives._formats import SOFTWARE, source_uri
from rsdcm_bids.derivatives._group_files import GroupFiles
from rsdcm_bids.derivatives._store import fingerprint
from rsdcm_bids.derivatives._stored_fits import StoredFit, by_person, open_fits
from rsdcm_bids.derivatives._study_files import study_facts, write_study
from rsdcm_bids.inference._limits import estimate_memory_mb
from rsdcm_bids.inference._study._learn import kept_mb
from rsdcm_bids.inference._study_checks import MIN_PEOPLE
from rsdcm_bids.inference._study_estimator import GroupDCM
from rsdcm_bids.regions._subsets import usable_positions
from rsdcm_bids.steps._jobs import Job, Runner
from rsdcm_bids.steps._pulse import Pulse
from rsdcm_bids.steps._refit import has_refit, refit_scan


@dataclass
class Study:
    """What became of one analysis's study model. With no `file`, its single fits are tested."""

    file: Path | None = None
    failure: str = ""
    """Why it could not be learned."""
    unfitted: dict[Path, str] = field(default_factory=dict)
    """The single fits whose refits failed, with the reason."""
    warnings: list[str] = field(default_factory=list)


def model_studies(
    pools: Mapping[GroupFiles, Sequence[StoredFit]],
    options: GroupOptions,
    runner: Runner,
    log: Callable[[str], None],
) -> dict[GroupFiles, Study]:
    """Bring each analysis's study and refits up to date. What is current is not made again."""
    studies = {files: _choose(files, fits, options) for files, fits in pools.items()}
    learning = {}
    for files, study in studies.items():
        if study.file == files.study and not options.prior:
            if study_facts(files.study).get("Fingerprint") == _mark(pools[files]):
                log(f"Reusing the study model {files.study.name}")
            else:
                log(f"Learning the study model of {files.name} from {len(pools[files])} scans")
                learning[files] = _learning_job(files, pools[files])
    for files, outcome in zip(learning, runner(list(learning.values())), strict=True):
        if outcome.status != FITTED:
            studies[files] = Study(failure=outcome.reason)
    for study in studies.values():
        if study.file and study_facts(study.file).get("Converged") is False:
            study.warnings.append(
                "The study model had not settled when its rounds ran out. Differences between "
                "people are still tested, but check the mean against --no-study-model."
            )

    due = [
        (study, fit)
        for files, study in studies.items()
        for fit in _due(study.file, pools[files], log)
    ]
    jobs = [
        Job(f"{fit.stem.name} refit", partial(refit_scan, fit.path, own.file), _memory_mb(fit))
        for own, fit in due
        if own.file
    ]
    for (study, fit), outcome in zip(due, runner(jobs), strict=True):
        if outcome.status != FITTED:
            study.unfitted[fit.path] = outcome.reason
    return studies


def _choose(files: GroupFiles, fits: Sequence[StoredFit], options: GroupOptions) -> Study:
    if options.prior:
        return Study(Path(options.prior))
    if not options.study_model or fits[0].record.method == "em":
        return Study()
    if (n_people := len(by_person(fits))) < MIN_PEOPLE:
        reason = f"A study model needs {MIN_PEOPLE} people, and there are {n_people}."
    elif lost := next((fit for fit in fits if None in fit.fitted_tables()), None):
        reason = f"A study model needs the series, and those of {lost.stem.name} are gone."
    else:
        return Study(files.study)
    return Study(warnings=[f"{reason} The single fits are tested instead."])


def _due(
    study_file: Path | None, fits: Sequence[StoredFit], log: Callable[[str], None]
) -> Iterator[StoredFit]:
    if study_file is None:
        return
    digest = file_digest(study_file)
    due = [fit for fit in fits if not has_refit(fit, digest)]
    if due:
        earlier = sum(refit_path(fit.path).exists() for fit in due)
        log(
            f"Refitting {len(due)} of {len(fits)} scans under {study_file.name}"
            + (f". Earlier refits of {earlier} go to superseded/." if earlier else "")
        )
    yield from due


def _memory_mb(fit: StoredFit) -> float:
    return estimate_memory_mb(len(fit.record.regions.names), fit.record.n_volumes)


def _learning_job(files: GroupFiles, fits: Sequence[StoredFit]) -> Job:
    kept = kept_mb(len(fits[0].record.regions.names), [fit.record.n_volumes for fit in fits])
    step = partial(learn_study, [fit.path for fit in fits], files.study)
    return Job(f"{files.name} study model", step, max(map(_memory_mb, fits)) + kept)


def _mark(fits: Sequence[StoredFit]) -> str:
    """No variable of a design is part of it, so a second design reuses the study."""
    scans = [(fit.path.name, list(fit.needs.values()), fit.record.t_r) for fit in fits]
    return fingerprint(fits[0].record.settings_json(), fits[0].record.regions.to_json(), scans)


class _Scans(Sequence[list[pd.DataFrame]]):
    """Each fit's runs over all the regions, read when asked for: a study need not fit in memory."""

    def __init__(self, fits: Sequence[StoredFit]) -> None:
        self.fits = fits

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, index: Any) -> Any:
        fit = self.fits[index]
        return [run.reindex(columns=fit.record.regions.names) for run in fit.series()]


def learn_study(singles: Sequence[Path], path: Path, n_jobs: int = 1) -> Outcome:
    """Learn from the series of these fits, under their settings, and write the study."""
    fits, pulse = open_fits(singles), Pulse(path.stem)
    first, people = fits[0].record, [fit.entities["sub"] for fit in fits]
    settings = first.settings.model
    study = GroupDCM(
        [fit.record.t_r for fit in fits],
        noise=first.noise,
        band=(settings.band[0], settings.band[1]) if settings.band else None,
        common_signals=settings.common_signals,
        temper=settings.temper,
        snr=settings.snr,
        structure=_structure(fits) if settings.structure else None,
        positions=_positions(fits[0]),
        n_jobs=n_jobs,
        random_state=settings.random_seed,
    )
    study._learn(
        _Scans(fits),
        people=people,
        progress=lambda turn, done, total: pulse(f"round {turn}, scan {done} of {total}"),
    )
    facts = {
        "Description": "A model of the whole study, for GroupDCM.load and --prior.",
        "Software": SOFTWARE,
        "Atlas": first.atlas,
        "Network": first.network,
        "Settings": first.settings_json(),
        "NumberOfPeople": len(set(people)),
        "NumberOfScans": len(fits),
        "Converged": bool(study.converged_),
        "Sources": [source_uri(own, path.parents[1]) for fit in fits for own in fit.series_tables],
    }
    write_study(path, study, facts, _mark(fits))
    return Outcome(FITTED, files=(path,))


def _positions(fit: StoredFit) -> np.ndarray | None:
    regions = fit.record.regions
    centres = np.array([centre or (np.nan,) * 3 for centre in regions.centroids])
    return usable_positions(centres, regions.parcels)


def _structure(fits: Sequence[StoredFit]) -> np.ndarray:
    """Each model keeps the weights among its own regions. A pair that no scan has gets none."""
    n_regions = len(fits[0].record.regions.names)
    weights = np.zeros((n_regions, n_regions))
    for fit in {fit.record.uncovered: fit for fit in fits}.values():
        weights[np.ix_(fit.record.covered, fit.record.covered)] = fit.model().structure
    return weights
