"""`rsdcm simulate`: a network and its scans, as tables that `rsdcm fit` reads."""

from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError
from rsdcm_bids.derivatives._formats import SOFTWARE, matrix_sidecar, matrix_table, table_files
from rsdcm_bids.derivatives._superseded import replace_files
from rsdcm_bids.model import paper_network, random_network, simulate_bold
from rsdcm_bids.tables._matrices import read_network

TRUTH = "truth_relmat.tsv"
MAX_REGIONS = 2000
"""Of a random network. Checking the stability of a larger one takes minutes."""


def write_simulation(
    folder: Path,
    *,
    network: Path | None,
    n_regions: int | None,
    n_runs: int,
    n_volumes: int,
    t_r: float,
    noise: str,
    snr: float,
    seed: int,
) -> list[Path]:
    """Write the network and `n_runs` scans of it. Returns the tables."""
    truth = _network(network, n_regions, seed)
    scans = [folder / f"run-{run:02d}_timeseries.tsv" for run in range(1, n_runs + 1)]
    if stale := sorted(set(folder.glob("run-*_timeseries.tsv")) - set(scans)):
        raise InputError(
            f"{stale[0]} is not of this simulation, and would be left beside the wrong network. "
            "Remove it, or write to another folder."
        )
    settings = {"RepetitionTime": t_r, "NoiseModel": noise, "SNR": snr, "RandomSeed": seed}
    sidecar = settings | {"Units": "per cent signal change", "Software": SOFTWARE}
    files: dict[Path, bytes] = {}
    for run, scan in enumerate(scans):
        rng = np.random.default_rng([seed, run + 1])
        bold = simulate_bold(truth, n_volumes, t_r, noise=noise, snr=snr, random_state=rng)
        files |= table_files(scan, pd.DataFrame(bold, columns=truth.columns), sidecar)
    about = matrix_sidecar("True effective connectivity", directed=True, units="Hz", sources=[])
    replace_files(folder, files | table_files(folder / TRUTH, matrix_table(truth), about))
    return [folder / TRUTH, *scans]


def _network(table: Path | None, n_regions: int | None, seed: int) -> pd.DataFrame:
    if table:
        return read_network(table)
    if n_regions and n_regions > MAX_REGIONS:
        raise InputError(f"--regions is {n_regions}, but can be at most {MAX_REGIONS}.")
    matrix = random_network(n_regions, random_state=seed) if n_regions else paper_network()
    names = [f"region_{number}" for number in range(1, len(matrix) + 1)]
    return pd.DataFrame(matrix, index=names, columns=names)
