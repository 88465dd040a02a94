"""The empirical functional connectivity that is written beside series and fits."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids.analysis._metrics import empirical_fc
from rsdcm_bids.derivatives._formats import (
    matrix_sidecar,
    matrix_table,
    source_uri,
    spread,
    table_files,
)


def correlation_path(stem: Path) -> Path:
    return Path(f"{stem}_stat-pearsoncorrelation_relmat.tsv")


def correlation_files(
    stem: Path, runs: Sequence[pd.DataFrame], sources: Sequence[Path], out_dir: Path
) -> dict[Path, bytes]:
    """Pearson correlations of the kept volumes; n/a for a region that is missing or constant."""
    kept = [run.dropna(how="all").to_numpy() for run in runs]
    with np.errstate(invalid="ignore"):
        usable = np.all([np.isfinite(run).all(0) & (np.ptp(run, axis=0) > 0) for run in kept], 0)
    values = empirical_fc([run[:, usable] for run in kept]) if usable.any() else np.empty((0, 0))
    sidecar = matrix_sidecar(
        "Pearson correlation",
        directed=False,
        units="correlation",
        sources=[source_uri(source, out_dir) for source in sources],
        valid_diagonal=False,
    )
    matrix = spread(values, usable, list(runs[0].columns))
    return table_files(correlation_path(stem), matrix_table(matrix), sidecar)
