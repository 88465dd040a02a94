"""Finished fits on disk: what group statistics and reports read."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_content
from rsdcm_bids._names import entities
from rsdcm_bids.derivatives._fit_files import matrix_path, split_name
from rsdcm_bids.derivatives._fit_record import FitRecord, Regions
from rsdcm_bids.derivatives._formats import read_matrix, read_series, spread
from rsdcm_bids.inference._estimator import SparseDCM


@dataclass(frozen=True)
class StoredFit:
    """A fit's `stat-effective` matrix, by its path, and the fit's record."""

    path: Path
    record: FitRecord

    @property
    def stem(self) -> Path:
        """The start that all files of this run and network share."""
        return split_name(self.path)[0]

    @property
    def desc(self) -> str:
        return split_name(self.path)[1]

    @property
    def entities(self) -> dict[str, str]:
        return entities(self.path.name)

    @property
    def series_tables(self) -> list[Path]:
        return [self.path.with_name(name) for name in self.record.series_files]

    def matrix(self, stat: str = "effective") -> pd.DataFrame:
        return read_matrix(matrix_path(self.stem, stat, self.desc))

    def model(self) -> SparseDCM:
        path = self.path.with_name(self.record.model_file)
        require_content(path)
        model = SparseDCM.load(path)
        fitted = compress(self.record.regions.names, self.record.covered)
        if list(model.feature_names_in_) != list(fitted):
            raise InputError(
                f"{path} holds other regions than {self.path.name}. Delete both, and fit again."
            )
        return model

    def series(self) -> list[pd.DataFrame]:
        """The runs that the fit saw, each [time, fitted region], with NaN in censored rows."""
        regions = zip(self.record.regions.names, self.record.regions.parcels, strict=True)
        fitted = dict(compress(regions, self.record.covered))
        return [
            pd.DataFrame({name: run[list(own)].mean(axis=1) for name, own in fitted.items()})
            for run in map(read_series, self.series_tables)
        ]

    def flatten(self, matrix: np.ndarray) -> np.ndarray:
        """One of the model's matrices as [edge] over all regions, NaN where there are no data."""
        return spread(matrix, self.record.covered, self.record.regions.names).to_numpy().ravel()


def subject_folders(out_dir: Path) -> dict[str, Path]:
    """By label, without "sub-"."""
    return {path.name[4:]: path for path in sorted(out_dir.glob("sub-*")) if path.is_dir()}


def find_fits(folder: Path) -> list[StoredFit]:
    """The finished fits of a subject's folder, or of a folder that `rsdcm fit` wrote."""
    places = ("", "func/", "ses-*/func/")
    pattern = matrix_path(Path("*"), "effective", "*")
    paths = [path for place in places for path in folder.glob(f"{place}{pattern}")]
    return [
        StoredFit(path, FitRecord.read(path))
        for path in sorted(paths)
        if not path.name.startswith(".")
    ]


def find_study_fits(out_dir: Path, subjects: Sequence[str]) -> list[StoredFit]:
    """The fits of many people, with one copy of each distinct list of regions."""
    fits = []
    distinct: dict[Regions, Regions] = {}
    for subject in subjects:
        for fit in find_fits(out_dir / f"sub-{subject}"):
            regions = distinct.setdefault(fit.record.regions, fit.record.regions)
            fits.append(StoredFit(fit.path, replace(fit.record, regions=regions)))
    return fits


def by_person(fits: Sequence[StoredFit]) -> dict[str, list[StoredFit]]:
    people = defaultdict(list)
    for fit in fits:
        people[fit.entities["sub"]].append(fit)
    return dict(people)
