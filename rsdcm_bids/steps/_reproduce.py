"""`rsdcm reproduce`: the paper's trials, run in parallel and kept, and their tables and figures."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from rsdcm_bids._errors import InputError, explain
from rsdcm_bids._files import file_digest, read_json
from rsdcm_bids.analysis._experiments import (
    CONDITIONS,
    NOISE_MODELS,
    PAIRS,
    Result,
    describe,
    real_trial,
    simulated_trial,
)
from rsdcm_bids.derivatives._formats import SOFTWARE, table_files
from rsdcm_bids.derivatives._store import fingerprint
from rsdcm_bids.derivatives._superseded import replace_files
from rsdcm_bids.derivatives._writing import write_json
from rsdcm_bids.inference._checks import check_fittable, check_runs, check_settings
from rsdcm_bids.inference._estimator import SparseDCM
from rsdcm_bids.regions._atlas import load_atlas
from rsdcm_bids.regions._subsets import default_subsets, select_subset
from rsdcm_bids.reports._paper_figures import FIGURE_NAMES, paper_figure
from rsdcm_bids.tables._series import read_series

logger = logging.getLogger("rsdcm_bids")


@dataclass(frozen=True)
class _Trial:
    label: dict[str, Any]
    """The columns that name its row."""
    inputs: Any
    """All else that its result depends on."""
    compute: Callable[[], Result]

    def path(self, folder: Path) -> Path:
        """Named for all that decides the result, so that a stale one is never found."""
        key = fingerprint(self.label, self.inputs)
        return folder / "trials" / f"{key[:20]}.json"


def reproduce(
    folder: Path,
    *,
    n_runs: int,
    methods: Sequence[str],
    tables: Sequence[tuple[Path, float]],
    seed: int,
    n_procs: int,
) -> tuple[str, bool]:
    """Returns the results as text, and whether every trial succeeded."""
    trials = [
        _Trial(
            {"method": method, "condition": condition, "run": run},
            seed,
            partial(simulated_trial, condition, run, seed, method),
        )
        for run in range(1, n_runs + 1)
        for condition in CONDITIONS
        for method in methods
    ]
    for table, t_r in tables:
        trials += _real_trials(table, t_r, methods)
    rows = _complete(trials, folder, n_procs)

    runs = pd.DataFrame([row for row in rows if "run" in row])
    real = pd.DataFrame([row for row in rows if "table" in row])
    medians = runs
    if len(runs):
        groups = runs.drop(columns=["run", "converged"]).groupby(
            ["condition", "method"], sort=False
        )
        medians = groups.median().reset_index()
    settings = {"Software": SOFTWARE, "Runs": n_runs, "RandomSeed": seed}
    tables_by_name = {"runs": runs, "medians": medians, "real_data": real}
    files = {folder / f"{n}.png": paper_figure(n, runs) for n in FIGURE_NAMES if len(runs)}
    for name, frame in tables_by_name.items():
        if len(frame):
            columns = {column: {"Description": describe(column)} for column in frame}
            files |= table_files(folder / f"{name}.tsv", frame, columns | settings)
    # What an earlier call left would pass for a result of this one.
    earlier = [
        folder / f"{name}{ending}" for name in tables_by_name for ending in (".tsv", ".json")
    ]
    replace_files(folder, files, [*earlier, *(folder / f"{name}.png" for name in FIGURE_NAMES)])
    return _summary(medians, real, folder), len(rows) == len(trials)


def _real_trials(table: Path, t_r: float, methods: Sequence[str]) -> list[_Trial]:
    atlas, series = load_atlas(), read_series(table)
    if sorted(series.columns) == sorted(atlas.names):
        series = series[list(atlas.names)]
    elif list(series.columns) != [f"region_{n}" for n in range(1, len(atlas.names) + 1)]:
        raise InputError(
            f"{table} does not hold the {len(atlas.names)} Gordon parcels. Give it their names "
            f"({atlas.names[0]}, ...), or no header and all of them in the atlas's order."
        )
    trials = []
    for network in default_subsets(atlas):
        subset = select_subset(atlas, network)
        regions = pd.DataFrame(subset.series(series.to_numpy()), columns=subset.names)
        regions = regions.dropna(axis="columns", how="all")
        try:
            check_fittable(*check_runs(regions, None), check_settings(SparseDCM(t_r)))
        except InputError as error:
            raise InputError(f"{table}, {network}: {error}") from None
        label = {"table": str(table), "network": network, "regions": regions.shape[1]}
        trials += [
            _Trial(
                {"method": m} | label,
                [file_digest(table), t_r],
                partial(real_trial, regions, t_r, m),
            )
            for m in methods
        ]
    return trials


def _complete(trials: list[_Trial], folder: Path, n_procs: int) -> list[Result]:
    """Run the trials that are not on disk. Returns the rows of all that succeeded."""
    waiting = [trial for trial in trials if _stored(trial, folder) is None]
    logger.info("%d of %d trials to run, three fits each.", len(waiting), len(trials))
    workers = Parallel(min(n_procs, len(waiting)) or 1, return_as="generator_unordered")
    outcomes = workers(delayed(_attempt)(trial, folder) for trial in waiting)
    for done, (label, failure) in enumerate(outcomes, 1):
        name = ", ".join(f"{key} {value}" for key, value in label.items())
        if failure:
            logger.error("[%d/%d] %s failed: %s", done, len(waiting), name, failure)
        else:
            logger.info("[%d/%d] %s", done, len(waiting), name)
    return [row for trial in trials if (row := _stored(trial, folder))]


def _stored(trial: _Trial, folder: Path) -> Result | None:
    with suppress(InputError):
        row = read_json(trial.path(folder))
        return {key: float("nan") if value is None else value for key, value in row.items()}
    return None


def _attempt(trial: _Trial, folder: Path) -> tuple[dict[str, Any], str | None]:
    """A fit that fails does not stop the others. A folder that cannot be written does."""
    try:
        result = trial.compute()
    except Exception as error:
        return trial.label, explain(error)
    write_json(trial.path(folder), trial.label | result)
    return trial.label, None


def _summary(medians: pd.DataFrame, real: pd.DataFrame, folder: Path) -> str:
    def text(frame: pd.DataFrame, names: list[str], measures: dict[str, int]) -> str:
        shown = frame[names].copy()
        for measure, digits in measures.items():
            groups = PAIRS if measure == "rho_ec" else NOISE_MODELS
            values = frame[[f"{measure}_{group}" for group in groups]].to_numpy()
            shown[measure] = ["/".join(f"{value:.{digits}f}" for value in row) for row in values]
        return shown.to_string(index=False)

    parts = ["Under white/ar/var noise; rho_ec is of white and ar/white and var/ar and var."]
    if len(medians):
        measures = {"rmse": 3, "err": 1, "rho_fc_test": 2, "rho_ec": 2}
        parts.append("Simulations, medians:\n" + text(medians, ["condition", "method"], measures))
    if len(real):
        named = real.assign(table=[Path(table).name for table in real.table])
        measures = {"rho_fc": 2, "rho_ec": 2}
        parts.append("Real data:\n" + text(named, ["table", "network", "method"], measures))
    return "\n\n".join([*parts, f"Results are in {folder}"])
