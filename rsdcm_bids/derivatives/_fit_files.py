"""The files of one fitted model."""

from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from rsdcm_bids._files import file_digest
from rsdcm_bids._options import ModelOptions
from rsdcm_bids.derivatives._formats import (
    matrix_sidecar,
    matrix_table,
    spread,
    table_files,
)
from rsdcm_bids.derivatives._store import Record
from rsdcm_bids.inference._estimator import SparseDCM

_STATISTICS = {
    "effective": ("Effective connectivity (sparse DCM)", "Hz"),
    "effectivesparse": ("Effective connectivity, zero where no edge is judged present", "Hz"),
    "effectivesd": ("Posterior standard deviation of effective connectivity", "Hz"),
    "inclusion": ("Posterior probability that the edge exists", "probability"),
    "selectionfrequency": ("Share of bootstrap fits that judge the edge present", "proportion"),
    "modelcorrelation": ("Pearson correlation of BOLD that the model implies", "correlation"),
}
_SCALING = {
    "spectral": "Each region is scaled so that the noise that drives it has the same intensity.",
    "em": "The noise that drives each region is taken as equally intense in the data as given.",
}


def description(noise: str, method: str) -> str:
    """The value of a fit's `desc` entity."""
    return noise + ("EM" if method == "em" else "")


def matrix_path(stem: Path, stat: str, desc: str) -> Path:
    return Path(f"{stem}_stat-{stat}_desc-{desc}_relmat.tsv")


def model_path(stem: Path, desc: str) -> Path:
    return Path(f"{stem}_desc-{desc}_model.npz")


def split_name(effective: Path) -> tuple[Path, str]:
    """The stem and the `desc` of a fit's `stat-effective` matrix."""
    stem, _, desc = effective.name.removesuffix("_relmat.tsv").rpartition("_stat-effective_desc-")
    return effective.with_name(stem), desc


def statistic_sidecar(stat: str, facts: Record) -> Record:
    """A matrix's own keys, then `facts` about the fit."""
    measure, units = _STATISTICS[stat]
    sidecar = matrix_sidecar(
        measure,
        directed=stat != "modelcorrelation",
        units=units,
        sources=facts["Sources"],
        valid_diagonal=units == "Hz",
    )
    if units == "Hz":
        sidecar["Scaling"] = f"{_SCALING[facts['Method']]} The diagonal is the decay rate itself."
    return sidecar | facts


def model_files(
    stem: Path,
    model: SparseDCM,
    selection_frequency: np.ndarray | None,
    names: Sequence[str],
    facts: Record,
) -> dict[Path, bytes]:
    """The saved model, and its matrices over all of `names` with their sidecars."""
    desc = description(model.noise, model.method)
    present = model.support_ | np.eye(len(model.support_), dtype=bool)
    matrices = {
        "effective": model.connectivity_,
        "effectivesparse": np.where(present, model.connectivity_, 0.0),
        "effectivesd": getattr(model, "connectivity_sd_", None),
        "inclusion": getattr(model, "inclusion_probability_", None),
        "selectionfrequency": selection_frequency,
        "modelcorrelation": model.functional_connectivity_,
    }
    saved = BytesIO()
    model.save(saved)
    files = {model_path(stem, desc): saved.getvalue()}
    covered = np.array([name not in facts["UncoveredRegions"] for name in names])
    for stat, values in matrices.items():
        if values is not None:
            if not np.isfinite(values).all():
                # Written as n/a, it would pass for a region without data.
                raise FloatingPointError(f"the fit gave a {stat} matrix that is not finite")
            table = matrix_table(spread(values, covered, names))
            sidecar = statistic_sidecar(stat, facts)
            files |= table_files(matrix_path(stem, stat, desc), table, sidecar)
    return files


def model_settings(options: ModelOptions) -> dict[str, Any]:
    """What was asked of every fit of a call, as its sidecar records it."""
    return {
        "Method": options.method,
        "Band": options.band and [float(edge) for edge in options.band],
        "SNR": options.snr and float(options.snr),
        "CommonSignals": options.common_signals,
        "Temper": options.temper if options.temper == "auto" else float(options.temper),
        "Structure": options.structure and file_digest(Path(options.structure)),
        "CombineRuns": options.combine_runs,
        "RandomSeed": options.random_seed,
    }
