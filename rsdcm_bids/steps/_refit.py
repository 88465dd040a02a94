"""Fitting a scan again under a study model: the study's own, or one that --prior names."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import file_digest, require_file
from rsdcm_bids._outcomes import FITTED, Outcome
from rsdcm_bids.analysis.group._coding import file_label, listing
from rsdcm_bids.derivatives._fit_files import model_path, publish_fit, refit_path, split_name
from rsdcm_bids.derivatives._fit_record import Diagnostics, FitSettings, describe_model
from rsdcm_bids.derivatives._formats import Sidecar, sidecar_path
from rsdcm_bids.derivatives._series_files import store_of
from rsdcm_bids.derivatives._store import Store, fingerprint
from rsdcm_bids.derivatives._stored_fits import StoredFit, open_fit
from rsdcm_bids.derivatives._study_files import study_facts
from rsdcm_bids.derivatives._writing import plain
from rsdcm_bids.steps._group_fits import differences

if TYPE_CHECKING:
    from rsdcm_bids.inference._study_estimator import GroupDCM

_PARAMETERS = {"noise": "Noise", "band": "Band", "snr": "SNR"}
_PARAMETERS |= {"common_signals": "CommonSignals", "temper": "Temper"}
_NOT_OF_THE_STUDY = ("NoiseModels", "CombineRuns", "Positions")
"""The first two say which fits are made, and not how. A refit takes the study's own positions."""

logger = logging.getLogger(__name__)


def has_refit(fit: StoredFit, study_digest: str) -> bool:
    return _store(fit).is_current(refit_path(fit.path), _mark(fit, study_digest))


def refit_scan(single: Path, study_file: Path, n_jobs: int = 1) -> Outcome:
    """Write the refit beside the `single` fit, unless it is current. It goes when that fit goes."""
    fit, study_digest, table = open_fit(single), file_digest(study_file), refit_path(single)
    if has_refit(fit, study_digest):
        return Outcome(FITTED, files=(table,), reused=True)
    study, runs, record = _load(study_file), fit.series(), fit.record
    names = list(getattr(study, "feature_names_in_", record.regions.names))
    record = replace(record, regions=record.regions.in_order(names))
    whole = [run.reindex(columns=names) for run in runs]
    model = study.set_params(n_jobs=n_jobs).fit_scan(whole, t_r=record.t_r)
    # Halves of a scan would agree through the study alone, so the single fit's checks stand.
    unchecked = Diagnostics(
        held_out_gain=None, agreement=None, direction_agreement=None, warnings=()
    )
    record = replace(
        record,
        **describe_model(model, runs, record.covered),
        model_file=model_path(*split_name(table)).name,
        bootstrap=0,
        diagnostics=unchecked,
        study_file=study_file.name,
        study_digest=study_digest,
    )
    extra, needs = {"deviation": study.deviation(model)}, {single: file_digest(single)}
    publish_fit(_store(fit), fit.stem, model, extra, record, _mark(fit, study_digest), needs)
    return Outcome(FITTED, files=(table,))


def _load(path: Path) -> "GroupDCM":
    from rsdcm_bids.inference._study_estimator import GroupDCM  # It loads scikit-learn.

    return GroupDCM.load(path)


def _store(fit: StoredFit) -> Store:
    return store_of(fit.series_tables[0])


def _mark(fit: StoredFit, study_digest: str) -> str:
    return fingerprint(study_digest, file_digest(fit.path), list(fit.needs.values()))


def check_prior(path: Path, regions: Sequence[str], settings: FitSettings) -> None:
    """Refuse a saved study whose numbers would not compare with those of these scans."""
    study = _load(require_file(path))
    theirs = list(getattr(study, "feature_names_in_", ()))
    if reason := _other_regions(theirs, len(study.connectivity_), regions):
        network = study_facts(path).get("Network")
        raise InputError(
            f"--prior {path} is a study of other regions: {reason}. Choose the study's regions"
            + (f" (seg-{network}) with --networks." if network else ".")
        )
    stated, ours = _settings_of(study, path), settings.to_json()
    ours["Noise"] = " and ".join(settings.noise_models)
    if "Structure" not in stated:
        stated["Structure"] = None if study.structure is None else ours["Structure"] or "given"
    shared = [key for key in stated if key in ours and key not in _NOT_OF_THE_STUDY]
    if found := differences(*({key: own[key] for key in shared} for own in (stated, ours))):
        raise InputError(
            f"--prior {path} is a study with other settings. The study and these scans differ in "
            f"{', '.join(found)}. Use the study's settings."
        )


def network_of_prior(prior: str | None, choices: Iterable[str]) -> list[str] | None:
    """A saved study's network stands in for the default ones, if it is among `choices`."""
    network = prior and study_facts(Path(prior)).get("Network")
    return [network] if network in set(map(file_label, choices)) else None


def doubt_prior(path: Path) -> None:
    if not study_facts(path):
        logger.warning(
            "Warning: %s has no sidecar %s of its own, so it is not checked that its scans were "
            "denoised like these.",
            *(path.name, sidecar_path(path).name),
        )


def _other_regions(theirs: list[str], n_theirs: int, ours: Sequence[str]) -> str:
    """A study of arrays has no names, and can be told only by their number."""
    if not theirs:
        return "" if n_theirs == len(ours) else f"it has {n_theirs}, and these scans {len(ours)}"
    sides = {
        "the study": [name for name in theirs if name not in ours],
        "these scans": [name for name in ours if name not in theirs],
    }
    return "; ".join(f"only in {side}: {listing(own)}" for side, own in sides.items() if own)


def _settings_of(study: "GroupDCM", path: Path) -> Sidecar:
    own = {key: plain(getattr(study, name)) for name, key in _PARAMETERS.items()}
    return study_facts(path).get("Settings", {}) | own | {"Method": "spectral"}
