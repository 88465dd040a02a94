"""Confound regression and censoring that keep the time axis whole."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import orth

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json, require_file

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_MOTION_12 = [*_MOTION, *(f"{name}_derivative1" for name in _MOTION)]
_MOTION_24 = [*_MOTION_12, *(f"{name}_power2" for name in _MOTION_12)]
_SIMPLE = "fMRIPrep's cosine drift terms, 24 motion terms, and the mean signals of white matter"
# For each strategy, its columns besides cosines and CompCor, and its words for the methods.
_STRATEGIES = {
    "simple": ([*_MOTION_24, "white_matter", "csf"], f"{_SIMPLE} and cerebrospinal fluid"),
    "simple+gsr": (
        [*_MOTION_24, "white_matter", "csf", "global_signal"],
        f"{_SIMPLE}, cerebrospinal fluid and the whole brain",
    ),
    "acompcor": (
        _MOTION_12,
        "fMRIPrep's cosine drift terms, 12 motion terms, and up to five anatomical CompCor "
        "components each from white matter and cerebrospinal fluid",
    ),
    "none": ([], "no confounds"),
}
STRATEGIES = tuple(_STRATEGIES)
# Components from each tissue: the usual choice, after Behzadi et al. (2007).
N_COMPCOR = 5
# With fewer degrees of freedom left, residuals are mostly an artefact of the regression.
MIN_RESIDUAL_VOLUMES = 10
# Confounds are printed to about ten digits; a smaller direction among them is rounding.
RANK_TOLERANCE = 1e-8
_DISPLACEMENT = "framewise_displacement"


@dataclass(frozen=True, eq=False)
class Denoising:
    """Which volumes of a run to keep, and what to regress out of them."""

    keep: np.ndarray
    regressors: np.ndarray
    names: tuple[str, ...]
    framewise_displacement: np.ndarray | None
    n_dummy: int
    n_censored: int
    """Volumes lost to motion or to missing confounds, besides the dummy scans."""
    notes: tuple[str, ...] = ()

    @property
    def mean_fd(self) -> float | None:
        """Mean framewise displacement after the dummy scans, censored volumes included."""
        if self.framewise_displacement is None:
            return None
        values = self.framewise_displacement[self.n_dummy :]
        return float(np.nanmean(values)) if np.isfinite(values).any() else None


def describe_strategy(strategy: str) -> str:
    """What a strategy regresses out, as a noun phrase."""
    return _STRATEGIES[strategy][1]


def plan_denoising(
    confounds: str | Path | None,
    n_volumes: int,
    *,
    strategy: str = "simple",
    fd_thresh: float = 0.5,
    dummy_scans: int | str = "auto",
) -> Denoising:
    """Choose a run's regressors and volumes from fMRIPrep's confounds table."""
    if strategy not in STRATEGIES:
        raise InputError(f"Unknown strategy {strategy!r}. Choose from: {', '.join(STRATEGIES)}.")
    if confounds is not None:
        table = _read_confounds(Path(confounds), n_volumes)
    elif strategy == "none" and not fd_thresh:
        table = pd.DataFrame(index=range(n_volumes))
    else:
        raise InputError(
            "The run has no confounds table. Restore it, or do without by passing "
            "--denoise-strategy none --fd-thresh 0."
        )

    notes: list[str] = []
    names = list(_STRATEGIES[strategy][0])
    if strategy == "acompcor":
        names += _compcor_columns(Path(str(confounds)), table, notes)
    if strategy != "none":
        names += _matching(table, r"cosine_?\d+")
    regressors = _columns(confounds, table, names, "choose another --denoise-strategy")
    # A derivative has no value at the first volume; like nilearn, take the second's.
    derived = [i for i, name in enumerate(names) if "derivative" in name]
    regressors[0, derived] = regressors[min(1, n_volumes - 1), derived]

    n_dummy = _count_dummy_scans(table, dummy_scans)
    usable = np.isfinite(regressors).all(axis=1)
    displacement = None
    if fd_thresh or (_DISPLACEMENT in table and table[_DISPLACEMENT].notna().any()):
        displacement = _columns(confounds, table, [_DISPLACEMENT], "pass --fd-thresh 0")[:, 0]
    if fd_thresh and displacement is not None:
        usable[1:] &= np.isfinite(displacement[1:])
    if n_unusable := (~usable[n_dummy:]).sum():
        notes.append(f"Volumes censored because their confounds are missing: {n_unusable}.")

    keep = usable & (np.arange(n_volumes) >= n_dummy)
    if fd_thresh and displacement is not None:
        keep &= ~(displacement > fd_thresh)
    n_censored = n_volumes - n_dummy - int(keep.sum())
    return Denoising(
        keep, regressors, tuple(names), displacement, n_dummy, n_censored, tuple(notes)
    )


def denoise(series: np.ndarray, plan: Denoising) -> np.ndarray:
    """Regress the confounds and a constant out of the kept volumes; the other rows become NaN.

    With no regressors the kept values are left as they are.
    """
    kept = np.asarray(series, dtype=float)[plan.keep]
    if plan.names:
        if len(kept) < len(plan.names) + 1 + MIN_RESIDUAL_VOLUMES:
            raise InputError(
                f"Regressing {len(plan.names)} confounds out of {len(kept)} kept volumes would "
                "leave too little. Choose a smaller --denoise-strategy, or raise --fd-thresh."
            )
        design = plan.regressors[plan.keep]
        design = design[:, np.ptp(design, axis=0) > 0]
        design = (design - design.mean(axis=0)) / design.std(axis=0)
        basis = orth(np.column_stack([np.ones(len(kept)), design]), RANK_TOLERANCE)
        centred = kept - kept.mean(axis=0)
        kept = centred - basis @ (basis.T @ centred)
        # What is left of a column that the confounds explain is rounding, and must not pass for
        # signal once it is standardised.
        kept[:, kept.std(axis=0) <= RANK_TOLERANCE * centred.std(axis=0)] = 0.0
    denoised = np.full(np.shape(series), np.nan)
    denoised[plan.keep] = kept
    return denoised


def _read_confounds(path: Path, n_volumes: int) -> pd.DataFrame:
    require_file(path)
    try:
        table = pd.read_csv(path, sep="\t", index_col=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a readable table ({error}). Restore it.") from error
    if len(table) != n_volumes:
        raise InputError(
            f"{path} has {len(table)} rows, but the scan has {n_volumes} volumes. If you removed "
            "volumes from the scan, use the original with --dummy-scans."
        )
    return table


def _matching(table: pd.DataFrame, pattern: str) -> list[str]:
    """The numbered columns that match, in the order of their numbers."""
    names = [name for name in table if re.fullmatch(pattern, name)]
    return sorted(names, key=lambda name: (len(name), name))


def _columns(
    path: str | Path | None, table: pd.DataFrame, names: list[str], remedy: str
) -> np.ndarray:
    absent = [name for name in names if name not in table or table[name].isna().all()]
    if absent:
        raise InputError(
            f"{path} has no values for {', '.join(absent)}. Run fMRIPrep again, or {remedy}."
        )
    try:
        return table[names].to_numpy(dtype=float, copy=True)
    except ValueError as error:
        raise InputError(f"{path} has text among its confounds ({error}). Restore it.") from error


def _compcor_columns(path: Path, table: pd.DataFrame, notes: list[str]) -> list[str]:
    """The leading components of each tissue. Before fMRIPrep 21, only the sidecar tells which."""
    found = {
        "WM": _matching(table, r"w_comp_cor_\d+"),
        "CSF": _matching(table, r"c_comp_cor_\d+"),
    }
    if not any(found.values()):
        described = read_json(path.with_suffix(".json"))
        for name in _matching(table, r"a_comp_cor_\d+"):
            found.get(described.get(name, {}).get("Mask"), []).append(name)
    for tissue, names in found.items():
        if not names:
            raise InputError(
                f"{path} has no CompCor components of {tissue}. Choose another --denoise-strategy."
            )
        if len(names) < N_COMPCOR:
            notes.append(f"fMRIPrep kept only {len(names)} CompCor components of {tissue}.")
    return [name for names in found.values() for name in names[:N_COMPCOR]]


def _count_dummy_scans(table: pd.DataFrame, dummy_scans: int | str) -> int:
    if dummy_scans == "auto":
        flags = table[_matching(table, r"non_steady_state_outlier_?\d+")]
        return int(np.flatnonzero((flags == 1).any(axis=1)).max(initial=-1)) + 1
    if not str(dummy_scans).isdigit():
        raise InputError(f"--dummy-scans must be auto or a count from 0 up, not {dummy_scans!r}.")
    return min(int(dummy_scans), len(table))
