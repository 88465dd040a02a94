"""An output folder in a notebook: a table of scans, their matrices, and the group test on them."""

import glob
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._names import entities
from rsdcm_bids._options import N_PERMUTATIONS
from rsdcm_bids.analysis.group._notebook import PERSON, group_test
from rsdcm_bids.analysis.group._quality import edge_estimates, log_precision
from rsdcm_bids.analysis.group._results import GroupResult
from rsdcm_bids.analysis.group._rows import MEAN_FD
from rsdcm_bids.derivatives._fit_files import matrix_path
from rsdcm_bids.derivatives._formats import spread
from rsdcm_bids.derivatives._series_record import TABLE, SeriesRecord
from rsdcm_bids.derivatives._stored_fits import (
    StoredFit,
    find_fits,
    find_study_fits,
    subject_folders,
)
from rsdcm_bids.steps._group_fits import check_comparable, choose_fits, select_fits
from rsdcm_bids.steps._group_variables import ENTITY_KEYS

FIT = "fit"
UNSHRUNK, UNSHRUNK_SD = "unshrunk", "unshrunksd"


@dataclass(frozen=True, repr=False)
class Results:
    """What `load_results` found.

    Attributes
    ----------
    scans : DataFrame
        A row for each fit: `participant_id`, the entities that it has, `mean_fd`, `tr`,
        `n_volumes`, the input `file` of a plain table, and the name of the `fit`.
    """

    scans: pd.DataFrame
    _fits: dict[str, StoredFit]
    _singles: dict[str, StoredFit]

    @property
    def refitted(self) -> bool:
        """Whether these are refits under a study model, rather than single fits."""
        return self._first.record.study_digest is not None

    @property
    def _first(self) -> StoredFit:
        return next(iter(self._fits.values()))

    def __repr__(self) -> str:
        kind = "refits under a study model" if self.refitted else "single fits"
        return (
            f"{len(self.scans)} {kind}, of {self.scans[PERSON].nunique()} people and "
            f"{len(self._first.record.regions.names)} regions"
        )

    def matrices(
        self, stat: str = "effective", scans: pd.DataFrame | None = None
    ) -> list[pd.DataFrame]:
        """A labelled [target, source] matrix for each row of `scans`, which defaults to all.

        `stat` is that of a file's name, or "unshrunk" or "unshrunksd" for what group tests use.
        `numpy.array` of the list is [scan, target, source].
        """
        names = list(self._first.record.regions.names)
        matrices = (_matrix(fit, stat) for fit in self._chosen(scans))
        return [own.loc[names, names].rename_axis(index="target") for own in matrices]

    def test(
        self,
        formula: str = "1",
        scans: pd.DataFrame | None = None,
        *,
        n_permutations: int = N_PERMUTATIONS,
        random_state: int = 0,
    ) -> GroupResult:
        """The group level's test, with nothing written.

        `scans` holds any rows of `self.scans`, in any order, and the formula's variables.
        """
        regions, fits = self._first.record.regions, self._chosen(scans)
        values, variances, precision = [], [], []
        for fit in fits:
            value, variance = edge_estimates(model := fit.model())
            values.append(_labelled(fit, value))
            variances += [] if variance is None else [_labelled(fit, variance)]
            precision.append(log_precision(model))
        singles = [self._singles[fit.record.run] for fit in fits]
        return group_test(
            values,
            self.scans if scans is None else scans,
            formula,
            variances=variances or None,
            regions=regions.names,
            networks=regions.known_networks,
            log_precision=precision,
            single_fits=[_matrix(fit, UNSHRUNK) for fit in singles] if self.refitted else None,
            n_permutations=n_permutations,
            random_state=random_state,
        )

    def _chosen(self, scans: pd.DataFrame | None) -> list[StoredFit]:
        scans = self.scans if scans is None else scans
        if FIT not in scans or not scans[FIT].isin(self._fits).all():
            raise InputError(f"scans must be rows of these results' scans, with the column {FIT}.")
        if (twice := scans[FIT][scans[FIT].duplicated()]).size:
            raise InputError(
                f"scans holds {twice.iloc[0]} twice. If you merged tables, merge them on all the "
                "columns that tell a person's scans apart, such as session."
            )
        return [self._fits[name] for name in scans[FIT]]


def load_results(
    folder: str | Path,
    *,
    network: str | None = None,
    atlas: str | None = None,
    task: str | None = None,
    session: str | None = None,
    noise: str | None = None,
    method: str | None = None,
    study_model: bool = True,
) -> Results:
    """Open the fits in an output folder of `rsdcm-bids`, `rsdcm study` or `rsdcm fit`.

    Parameters
    ----------
    folder : path
    network, atlas, task, session, noise, method : str, optional
        Choose among the fits. What is left must be of one atlas, network and model.
    study_model : bool
        Take the refits, if all the scans have one under the same study model.
    """
    folder = Path(folder).expanduser()
    by_subject = find_study_fits(folder, list(subject_folders(folder)))
    if not (fits := by_subject or find_fits(folder)):
        raise InputError(f"{folder} holds no fits. Name the output folder of a command.")
    wanted = {"seg": network, "atlas": atlas, "task": task, "ses": session}
    for key, label in (wanted | {"noise": noise, "method": method}).items():
        if label is not None:
            fits = select_fits(
                fits, {"seg": "network", "ses": "session"}.get(key, key), key, [label]
            )
    for name in ("atlas", "network", "method", "noise"):
        if len(found := sorted({str(getattr(fit.record, name)) for fit in fits})) > 1:
            raise InputError(f"{folder} holds several fits of a scan. Pass {name}= one of {found}.")
    notes = list[str]()
    if by_subject:
        fits, notes = choose_fits(fits, folder)
    check_comparable(fits)
    scans = pd.DataFrame(list(map(_describe, fits))).dropna(axis=1, how="all")
    tested = _refits(fits, notes) if study_model else fits
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Results(scans, *(dict(zip(scans[FIT], own, strict=True)) for own in (tested, fits)))


def _refits(fits: Sequence[StoredFit], notes: list[str]) -> list[StoredFit]:
    refits = [fit.refit() for fit in fits if fit.has_refit]
    if len(refits) == len(fits) and len({fit.record.study_digest for fit in refits}) == 1:
        return refits
    if refits:
        notes.append(
            "These scans have no study model in common, so their single fits are loaded. Choose "
            "one task or session, or run the group level on them all."
        )
    return list(fits)


def _describe(fit: StoredFit) -> dict[str, object]:
    record, found = fit.record, entities(fit.record.run)
    file = (
        SeriesRecord.read(fit.series_tables[0]).sources[0] if record.input_type == TABLE else None
    )
    return {
        PERSON: f"sub-{found['sub']}" if "sub" in found else record.run,
        **{name: found.get(key) for name, key in ENTITY_KEYS.items()},
        MEAN_FD: record.mean_fd,
        "tr": record.t_r,
        "n_volumes": record.n_volumes_used,
        "file": file,
        FIT: record.run,
    }


def _labelled(fit: StoredFit, values: np.ndarray) -> pd.DataFrame:
    return spread(values, fit.record.covered, fit.record.regions.names)


def _matrix(fit: StoredFit, stat: str) -> pd.DataFrame:
    if stat in (UNSHRUNK, UNSHRUNK_SD) and fit.record.method != "em":
        value, variance = edge_estimates(fit.model())
        assert variance is not None
        return _labelled(fit, value if stat == UNSHRUNK else np.sqrt(variance))
    if not matrix_path(fit.stem, stat, fit.desc).exists():
        pattern = matrix_path(Path(glob.escape(fit.stem.name)), "*", fit.desc).name
        stats = [
            own.name.rpartition("_stat-")[2].split("_")[0] for own in fit.path.parent.glob(pattern)
        ]
        stats += [UNSHRUNK, UNSHRUNK_SD] * (fit.record.method != "em")
        raise InputError(f"stat must be one of {', '.join(sorted(stats))}; got {stat!r}.")
    return fit.matrix(stat)
