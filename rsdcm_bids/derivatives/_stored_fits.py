"""Finished fits on disk: what group statistics and reports read."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json, require_content
from rsdcm_bids._names import entities
from rsdcm_bids.derivatives._fit_files import matrix_path
from rsdcm_bids.derivatives._formats import read_matrix, sidecar_path, spread
from rsdcm_bids.inference._estimator import SparseDCM

HARMLESS_SETTINGS = ("RandomSeed", "MinTime")
"""These may differ between people: neither changes what a fit estimates."""
_EFFECTIVE = "_stat-effective_desc-"


@dataclass(frozen=True)
class StoredFit:
    """A fit's `stat-effective` matrix, by its path, and that matrix's sidecar."""

    path: Path
    sidecar: dict[str, Any]

    @property
    def stem(self) -> str:
        """The start that all files of this run and network share."""
        return self.path.name.rpartition(_EFFECTIVE)[0]

    @property
    def desc(self) -> str:
        return self.path.name.rpartition(_EFFECTIVE)[2].removesuffix("_relmat.tsv")

    @property
    def entities(self) -> dict[str, str]:
        return entities(self.path.name)

    @property
    def names(self) -> list[str]:
        return self.sidecar["Regions"]["Name"]

    @property
    def covered(self) -> np.ndarray:
        return ~np.isin(self.names, self.sidecar["UncoveredRegions"])

    def matrix(self, stat: str = "effective") -> pd.DataFrame:
        return read_matrix(matrix_path(self.path.with_name(self.stem), stat, self.desc))

    def model(self) -> SparseDCM:
        path = self.path.with_name(self.sidecar["ModelFile"])
        require_content(path)
        model = SparseDCM.load(path)
        if list(model.feature_names_in_) != list(compress(self.names, self.covered)):
            raise InputError(
                f"{path} holds other regions than {self.path.name}. Delete both, and fit again."
            )
        return model

    def flatten(self, matrix: np.ndarray) -> np.ndarray:
        """One of the model's matrices as [edge] over all regions, NaN where there are no data."""
        return spread(matrix, self.covered, self.names).to_numpy().ravel()


def subject_folders(out_dir: Path) -> dict[str, Path]:
    """By label, without "sub-"."""
    return {path.name[4:]: path for path in sorted(out_dir.glob("sub-*")) if path.is_dir()}


def find_fits(folder: Path) -> list[StoredFit]:
    """The finished fits of a subject's folder, or of a folder that `rsdcm fit` wrote."""
    places = ("", "func/", "ses-*/func/")
    paths = [path for place in places for path in folder.glob(f"{place}*{_EFFECTIVE}*_relmat.tsv")]
    return [
        StoredFit(path, read_json(sidecar_path(path)))
        for path in sorted(paths)
        if not path.name.startswith(".")
    ]


def find_study_fits(out_dir: Path, subjects: Sequence[str]) -> list[StoredFit]:
    """The fits of many people, with one copy of each distinct list of regions."""
    fits, regions = [], []
    for subject in subjects:
        for fit in find_fits(out_dir / f"sub-{subject}"):
            if fit.sidecar["Regions"] not in regions:
                regions.append(fit.sidecar["Regions"])
            fit.sidecar["Regions"] = regions[regions.index(fit.sidecar["Regions"])]
            fits.append(fit)
    return fits


def check_comparable(fits: Sequence[StoredFit]) -> None:
    """Refuse fits whose differences could come from their settings rather than their people."""

    def settings(fit: StoredFit) -> dict[str, Any]:
        return fit.sidecar["Settings"] | {"Regions": fit.names}

    first = settings(fits[0])
    for fit in fits[1:]:
        other = settings(fit)
        differences = [
            "the regions" if key == "Regions" else f"{key} ({first.get(key)} and {other.get(key)})"
            for key in first | other
            if first.get(key) != other.get(key) and key not in HARMLESS_SETTINGS
        ]
        if differences:
            raise InputError(
                f"{fits[0].path.name} and {fit.path.name} were fitted with different settings, "
                f"so they cannot be compared. They differ in {', '.join(differences)}. Run the "
                "participant level for everyone with one set of options, or select comparable "
                "people with --participant-label."
            )


def by_person(fits: Sequence[StoredFit]) -> dict[str, list[StoredFit]]:
    people = defaultdict(list)
    for fit in fits:
        people[fit.entities["sub"]].append(fit)
    return dict(people)
