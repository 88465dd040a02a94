"""The files in OUT_DIR/group. Each analysis (a task, atlas, network and model) stands alone."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, count, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import file_digest, read_json
from rsdcm_bids._names import entities, file_label
from rsdcm_bids.derivatives._formats import (
    MISSING,
    Sidecar,
    matrix_sidecar,
    matrix_table,
    read_matrix,
    sidecar_path,
    source_uri,
    table_files,
)
from rsdcm_bids.derivatives._group_task_files import GroupTaskFiles, TaskTable
from rsdcm_bids.derivatives._records import FitRegions
from rsdcm_bids.derivatives._stored_fits import StoredFit
from rsdcm_bids.derivatives._writing import replace_files
from rsdcm_bids.regions._maps import Parcellation, by_parcel
from rsdcm_bids.tables._values import from_text

FORMAT_VERSION = 1
"""Of the design's sidecar, from which the group report is rebuilt."""

MAX_FINDINGS = 10_000
"""Rows of each contrast and family, beside those that pass a correction. It keeps all the edges
of 100 regions, and a whole-brain design within a spreadsheet's million rows."""

TESTED = ("effect", "se", "z", "pfwe", "pfdr")
"""The statistics that each contrast has, of the edges, the pairs and the directions."""

_MEASURES = {
    "effect": ("Random-effects estimate of the contrast in effective connectivity", "Hz"),
    "se": ("Heteroscedasticity-robust standard error of the effect", "Hz"),
    "z": ("Effect over its robust standard error, as a standard normal score", "arbitrary"),
    "pfwe": ("Two-sided p, corrected for the family-wise error over edges", "probability"),
    "pfdr": ("Two-sided p, adjusted for the false discovery rate over edges", "probability"),
    "dof": ("Degrees of freedom of the effect's t, from which its interval follows", "count"),
    "n": ("Number of people who have the edge", "count"),
    "icc": ("ICC(1,1) of effective connectivity between a person's scans", "arbitrary"),
}
_OF_PAIRS = {
    "pair": ". Each cell is of the mean of the edge and its reverse, and each pair counts once",
    "direction": ". Each cell is of the edge minus its reverse, and each pair counts once",
}
"""By what starts the name of a statistic."""
_JOINT_EFFECT = "Largest difference among the contrasts of a joint test, and zero. It has no sign"
_FINDINGS_COLUMNS = {
    "contrast": "As in the names of the matrices. The design's sidecar says what each means",
    "family": "edge; pair, the mean of an edge and its reverse; direction, their difference; "
    "network, the mean edge from one network to another; outflow, a region's outgoing minus its "
    "incoming edges; self, its decay; instrength, outstrength, hierarchy, controllability or "
    "reach, a region's measure in its own units; drive, a condition's input into a region; "
    "modulation, its change of an edge or a self-connection; omnibus, all edges jointly; or "
    "hypothesis, a named set of edges. The last two have the effect, interval and standard error "
    "of their mean edge",
    "source": "The region or network that has the influence, or the name of a hypothesis",
    "target": "The one that receives it, or a drive",
    "effect": "In Hz, or in Hz per unit for a slope. A joint test has the range of its contrasts",
    "ci_low": "Lower end of the 95 % confidence interval, which is not corrected",
    "ci_high": "Its upper end",
    "se": _MEASURES["se"][0] + ". For a direction or an outflow, it allows for a false asymmetry",
    "z": _MEASURES["z"][0],
    "pfwe": "Two-sided p, corrected for the family-wise error within this contrast and family",
    "pfdr": "Two-sided p, adjusted for the false discovery rate within this contrast and family",
    "n": "Number of people behind the test",
    "bayes_factor": "For an effect on a set of edges, against none. It is not corrected",
    "condition": "The task's condition that drives or modulates. A correction spans them all",
}
_REGIONS_COLUMNS = {
    "contrast": _FINDINGS_COLUMNS["contrast"],
    "measure": "One of a region's measures, of which hierarchy is about each scan's mean; or delay",
    "region": "Every region has a row, as in the images of maps/",
    "effect": "In the measure's units, or in those per unit for a slope. A delay is in seconds",
    **{name: _FINDINGS_COLUMNS[name] for name in ("se", "z", "pfwe", "pfdr")},
}
_VALUES_COLUMNS = {
    **{name: _FINDINGS_COLUMNS[name] for name in ("contrast", "family", "source", "target")},
    "participant_id": "A person has a row for each condition of the design",
    "condition": "The row's categories in the contrast's term",
    "variable": "The term's number, if it has one",
    "x": "The row's value of that number",
    "value": "The estimate that was tested, in Hz, not adjusted for anything",
    "trial_type": "The task's condition, for a drive or a modulation. A drive is not in Hz",
}
_COMPARISON_COLUMNS = _FINDINGS_COLUMNS | {
    "effect": "In Fisher's z, or in that per unit for a slope",
    "measure": "correlation, or partial correlation with Ledoit and Wolf's shrinkage",
}
_PREDICTION_COLUMNS = {
    "features": "effective, all edges; pairs, each edge plus its reverse; directions, each minus "
    "its reverse; or correlation, of the same series",
    "score": "Of the predictions for people whom the model had not seen",
    "p": "One-sided, from sign flips of the target's residuals",
    "pfwe": "The same, corrected over the kinds of features",
    "metric": "r, the correlation with a number; or auc, the area under the ROC curve of groups",
}
_PREDICTED_COLUMNS = {
    "observed": "The target. A number is free of the confounds",
    "effective": "Its prediction from these features, like the columns that follow. For groups it "
    "is a score: of the second of two, or else of the person's true group",
}
_POWER_COLUMNS = {
    "design": "two groups, of equal size; or two sessions of each person",
    "family": "Whether the effect is on an edge, or on the mean of an edge and its reverse",
    "tests": "How many the family-wise correction is for. 1 is a test that was named beforehand",
    "sd": "Hz: the median standard deviation between people, or of their changes",
    "people": "The people needed in all, for that standard deviation",
    "people_noisy": "The same, for the 90th percentile of the standard deviations",
    "simulated_power": "The share of simulated studies of `people` in which the test found it",
}
_MODEL_COLUMNS = {
    "noise": "The model of the endogenous fluctuations",
    "people_best": "People whose log evidence, summed over their scans, is highest for it",
    "expected_frequency": "Estimated share of the population that it describes best",
    "protected_exceedance": "Probability that it is the most frequent model, beyond chance",
}


@dataclass(frozen=True)
class GroupFiles:
    """The files of one analysis. It is finished when its design table exists."""

    folder: Path
    stem: str
    """task-rest_atlas-Gordon_seg-Visual"""
    desc: str

    @property
    def name(self) -> str:
        return f"{self.stem}_desc-{self.desc}"

    @property
    def design(self) -> Path:
        return self.folder / f"{self.name}_design.tsv"

    @property
    def study(self) -> Path:
        return self.folder / f"{self.name}_study.npz"

    @property
    def findings_path(self) -> Path:
        return self.folder / f"{self.name}_findings.tsv"

    @property
    def values_path(self) -> Path:
        return self.folder / f"{self.name}_values.tsv"

    @property
    def comparison_path(self) -> Path:
        return self.folder / f"{self.name}_comparison.tsv"

    @property
    def measures_path(self) -> Path:
        return self.folder / f"{self.name}_regions.tsv"

    def measures(self) -> pd.DataFrame | None:
        """The effects on each region's measures. Versions up to 0.2.0 wrote none."""
        return _read_long(self.measures_path, list(_REGIONS_COLUMNS)[:3])

    def comparison(self) -> pd.DataFrame | None:
        """The findings on correlation. Versions up to 0.2.0 wrote none."""
        return _read_long(self.comparison_path, [*list(_FINDINGS_COLUMNS)[:4], "measure"])

    def path(self, contrast: str, stat: str) -> Path:
        name = f"{self.stem}_contrast-{contrast}_stat-{stat}_desc-{self.desc}_relmat.tsv"
        return self.folder / name

    def findings(self) -> pd.DataFrame | None:
        """The table of findings. Version 0.1.0 wrote none."""
        return _read_long(self.findings_path, [*list(_FINDINGS_COLUMNS)[:4], "condition"])

    def values(self) -> pd.DataFrame | None:
        """Each person's value for the strongest findings. Version 0.1.0 wrote none."""
        return _read_long(self.values_path, [*list(_VALUES_COLUMNS)[:7], "trial_type"])

    def matrix(self, contrast: str, stat: str) -> pd.DataFrame:
        return read_matrix(self.path(contrast, stat))

    def task_files(self, summary: dict[str, Any]) -> GroupTaskFiles:
        return GroupTaskFiles(self.folder, self.stem, self.desc, summary["Conditions"])

    def summary(self) -> dict[str, Any]:
        summary = read_json(sidecar_path(self.design))
        if summary["FormatVersion"] > FORMAT_VERSION:
            raise InputError(
                f"{self.design} was written by a newer rsdcm-bids. Upgrade to read it."
            )
        return summary

    def replaced_fits(self, subjects: Collection[str] | None = None) -> list[Path]:
        """The fits, of all its people or of `subjects`, that have changed or gone since."""
        summary, replaced = self.summary(), []
        # Version 0.1.0 kept no digests, so there only the files' times can tell.
        digests = summary.get("SourceDigests") or [None] * len(summary["Sources"])
        for uri, stored in zip(summary["Sources"], digests, strict=True):
            path = self.folder.parent / uri.removeprefix("bids::")
            if subjects is not None and entities(path)["sub"] not in subjects:
                continue
            if not path.is_file() or (
                file_digest(path) != stored
                if stored
                else path.stat().st_mtime > self.design.stat().st_mtime
            ):
                replaced.append(path)
        return replaced

    def write(
        self,
        matrices: dict[tuple[str, str], np.ndarray],
        task_tables: Iterable[TaskTable],
        findings: pd.DataFrame,
        people: pd.DataFrame,
        comparison: pd.DataFrame | None,
        measures: pd.DataFrame,
        parcellations: Mapping[str, Parcellation],
        design: pd.DataFrame,
        summary: dict[str, Any],
    ) -> None:
        """Supersede any earlier analysis. `matrices` are by contrast and statistic.

        The `measures` of the regions become maps in each of the `parcellations`, by their spaces.
        """
        files: dict[Path, bytes] = {}
        names = FitRegions.from_json(summary["Regions"]).names
        contrasts = {contrast["Label"]: contrast for contrast in summary["Contrasts"]}
        keys = ["Atlas", "Network", "Method", "NoiseModel", "Settings", "Formula", "Covariates"]
        keys += ["StudyModel", "QualityAdjustment", "Hypotheses", "Blocks", "Excluded"]
        keys += ("NumberOfPeople", "Permutations", "RandomSeed", "Estimates", "Warnings")
        shared, sources = {key: summary[key] for key in keys}, [f"bids::group/{self.design.name}"]
        for (contrast, stat), values in matrices.items():
            family = next(filter(stat.startswith, _OF_PAIRS), "")
            measure, units = _MEASURES[plain := stat.removeprefix(family)]
            if plain == "effect" and contrasts[contrast]["Joint"]:
                measure = _JOINT_EFFECT
            sidecar = matrix_sidecar(
                measure + _OF_PAIRS.get(family, ""),
                directed=family != "pair",
                units=contrasts[contrast]["Units"] if units == "Hz" else units,
                sources=sources,
                valid_diagonal=stat in ("effect", "n", "icc"),
            )
            sidecar |= shared | {"Contrast": contrasts[contrast]["Meaning"]}
            frame = pd.DataFrame(values.reshape(len(names), -1), names, names)
            files |= table_files(self.path(contrast, stat), matrix_table(frame), sidecar)
        of_task = self.task_files(summary)
        files |= of_task.contents(task_tables, contrasts, {"Sources": sources} | shared)
        for path, table, columns in (
            (self.findings_path, findings, _FINDINGS_COLUMNS),
            (self.values_path, people, _VALUES_COLUMNS),
            (self.comparison_path, comparison, _COMPARISON_COLUMNS),
            (self.measures_path, measures, _REGIONS_COLUMNS),
        ):
            if table is not None:
                files |= table_files(
                    path, table, _describe(columns) | {"Sources": sources} | shared
                )
        files |= self._maps(measures, parcellations, FitRegions.from_json(summary["Regions"]))
        files |= table_files(self.design, design, {"FormatVersion": FORMAT_VERSION} | summary)
        earlier = self.folder.glob(f"{self.stem}_contrast-*_desc-{self.desc}_relmat.*")
        compared = self.comparison_path, sidecar_path(self.comparison_path)
        maps = self.folder.glob(f"maps/{self.stem}_space-*_desc-{self.desc}_boldmap.*")
        replace_files(
            self.folder.parent, files, sorted({*earlier, *compared, *maps, *of_task.existing()})
        )

    def _maps(
        self, measures: pd.DataFrame, parcellations: Mapping[str, Parcellation], regions: FitRegions
    ) -> dict[Path, bytes]:
        files = {}
        for (contrast, measure), table in measures.groupby(["contrast", "measure"]):
            stats = [stat for stat in ("effect", "z") if table[stat].notna().any()]
            for stat, (space, place) in product(stats, parcellations.items()):
                name = f"space-{space}_contrast-{contrast}_stat-{measure}{stat}_desc-{self.desc}"
                values = by_parcel(table[stat].tolist(), regions.parcels)
                path = self.folder / "maps" / f"{self.stem}_{name}_boldmap{place.extension}"
                files[path] = place.map_bytes(values, f"{contrast}: {measure}, {stat}")
        return files

    def write_prediction(
        self, scores: pd.DataFrame, predictions: pd.DataFrame, plot: bytes, facts: Sidecar
    ) -> Path:
        """Supersede any earlier prediction of this target."""
        stem = self._prediction_stem(facts["Target"])
        path, each = (self.folder / f"{stem}_{end}.tsv" for end in ("prediction", "predicted"))
        files = table_files(each, predictions, _describe(_PREDICTED_COLUMNS))
        files |= {path.with_suffix(".png"): plot}
        files |= table_files(path, scores, _describe(_PREDICTION_COLUMNS) | facts)
        replace_files(self.folder.parent, files)
        return path

    def _prediction_stem(self, target: str) -> str:
        """Targets such as PANSS+ and PANSS- have one label, so the later one gets a number."""

        def is_taken(stem: str) -> bool:
            try:
                return read_json(self.folder / f"{stem}_prediction.json")["Target"] != target
            except (InputError, KeyError):
                return False

        stems = (f"{self.name}_target-{file_label(target)}{end}" for end in chain([""], count(2)))
        return next(stem for stem in stems if not is_taken(stem))

    def write_power(self, table: pd.DataFrame, facts: Sidecar) -> Path:
        path = self.folder / f"{self.name}_power.tsv"
        files = table_files(path, table, _describe(_POWER_COLUMNS) | facts)
        replace_files(self.folder.parent, files)
        return path


def analysis_files(
    fits: Iterable[StoredFit], out_dir: Path, apart: Sequence[str]
) -> dict[GroupFiles, list[StoredFit]]:
    """One analysis for each atlas, network and model, and each value of the entities `apart`."""
    analyses = defaultdict(list)
    for fit in fits:
        keys = [key for key in (*apart, "atlas", "seg") if key in fit.entities]
        stem = "_".join(f"{key}-{fit.entities[key]}" for key in keys)
        analyses[GroupFiles(out_dir / "group", stem, fit.desc)].append(fit)
    return analyses


def recorded_exclusions(out_dir: Path, fits: Sequence[StoredFit]) -> dict[str, str]:
    """The people whom the group level was told to leave out of the analyses of these fits."""
    sources, excluded = {source_uri(fit.path, out_dir) for fit in fits}, dict[str, str]()
    for analysis in find_analyses(out_dir / "group"):
        if not sources.isdisjoint((summary := analysis.summary())["Sources"]):
            excluded |= summary.get("Excluded", {})
    return excluded


def changed_sources(table: Path, facts: Sidecar) -> int:
    """How many of the fits behind a prediction or a table of power have changed or gone since."""
    paths = (table.parents[1] / uri.removeprefix("bids::") for uri in facts["Sources"])
    stored = zip(paths, facts["SourceDigests"], strict=True)
    return sum(not path.is_file() or file_digest(path) != value for path, value in stored)


def _read_long(path: Path, texts: list[str]) -> pd.DataFrame | None:
    """The columns `texts` stay text, even for a network called None, and n/a in them is empty."""
    if not path.exists():
        return None
    table = pd.read_csv(
        path, sep="\t", dtype=dict.fromkeys(texts, str), na_values=[MISSING], keep_default_na=False
    )
    present = (name for name in texts if name in table)  # Older releases wrote fewer.
    return table.assign(**{name: table[name].fillna("").map(from_text) for name in present})


def _describe(columns: dict[str, str]) -> dict[str, Any]:
    return {name: {"Description": text} for name, text in columns.items()}


def find_analyses(folder: Path) -> list[GroupFiles]:
    names = sorted(path.name for path in folder.glob("*_design.tsv"))
    found = (re.fullmatch(r"([^.]+)_desc-(\w+)_design\.tsv", name) for name in names)
    return [GroupFiles(folder, *match.groups()) for match in found if match]


def model_comparison_path(folder: Path, stem: str, method: str) -> Path:
    return folder / f"{stem}_desc-noisemodels{'EM' if method == 'em' else ''}_stats.tsv"


def write_model_comparison(path: Path, table: pd.DataFrame, summary: dict[str, Any]) -> None:
    replace_files(path.parents[1], table_files(path, table, _describe(_MODEL_COLUMNS) | summary))


def retire_model_comparison(path: Path) -> None:
    replace_files(path.parents[1], {}, [path, sidecar_path(path)])
