"""Comparing the noise models across people, on the single fits."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from pathlib import Path

import pandas as pd

from rsdcm_bids.analysis.group._estimability import MIN_PEOPLE
from rsdcm_bids.analysis.group._noise_models import compare_across_people
from rsdcm_bids.derivatives._fit_record import FitRecord
from rsdcm_bids.derivatives._group_files import retire_model_comparison, write_model_comparison
from rsdcm_bids.derivatives._stored_fits import StoredFit

DECISIVE = 0.95
"""The protected exceedance probability from which a noise model is named the winner."""


def compare_noise(fits: list[StoredFit], path: Path, log: Callable[[str], None]) -> None:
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
