"""What can be known of a run without reading its voxels, and whether it is worth fitting."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from rsdcm_bids._errors import InputError, Skip
from rsdcm_bids._files import require_content
from rsdcm_bids._options import SeriesOptions
from rsdcm_bids.datasets import _xcpd
from rsdcm_bids.datasets._dataset import (
    find_confounds,
    find_mask,
    inherited_metadata,
    is_parcellated,
)
from rsdcm_bids.datasets._denoising import Denoising, plan_denoising
from rsdcm_bids.inference._checks import T_R_RANGE
from rsdcm_bids.regions._scans import ScanHeader, read_scan_header

MAX_CENSORED = 0.8
"""Past this share, the kept volumes lie too far apart to say anything about dynamics."""

T_R_AGREEMENT = 0.005
"""Headers and sidecars round the repetition time differently, by less than this share."""


@dataclass(frozen=True, eq=False)
class Inspection:
    """A run that can be fitted. `table` holds XCP-D's series; an image has none yet."""

    t_r: float
    denoising: Denoising
    sources: tuple[Path, ...]
    warnings: tuple[str, ...]
    mask: Path | None = None
    table: pd.DataFrame | None = None


def count_volumes(path: Path) -> int:
    """A run's length at the least cost, or 0 if it cannot be read: `inspect_run` says why."""
    try:
        if is_parcellated(path):
            return max((_xcpd.find_outliers(path) or path).read_bytes().count(b"\n") - 1, 0)
        return read_scan_header(path).n_volumes
    except (InputError, OSError):
        return 0


def inspect_run(
    path: Path,
    options: SeriesOptions,
    *,
    confounds: Path | None = None,
    mask: Path | None = None,
    t_r: float | None = None,
) -> Inspection:
    """Check a run, finding beside it whatever is not given. Raises Skip if too little is left."""
    if is_parcellated(path):
        run = _inspect_table(path, t_r)
    else:
        run = _inspect_image(path, options, confounds or find_confounds(path), mask, t_r)
    plan = run.denoising
    kept, total = int(plan.keep.sum()), len(plan.keep) - plan.n_dummy
    if plan.n_censored > MAX_CENSORED * total:
        raise Skip(
            f"{plan.n_censored} of {total} volumes are censored, which is over {MAX_CENSORED:.0%}."
        )
    seconds = round(kept * run.t_r, 3)
    if seconds < options.min_time or not kept:
        raise Skip(
            f"Only {seconds:g} s are left ({kept} of {len(plan.keep)} volumes), "
            f"under --min-time {options.min_time:g}."
        )
    return run


def _inspect_image(
    path: Path, options: SeriesOptions, confounds: Path | None, mask: Path | None, t_r: float | None
) -> Inspection:
    mask = mask or find_mask(path)
    sources = tuple(filter(None, (path, confounds, mask)))
    require_content(*sources)
    header = read_scan_header(path)
    stated = inherited_metadata(path, "bold").get("RepetitionTime") if t_r is None else t_r
    t_r, warnings = _settle_t_r(path, stated, header)
    try:
        plan = plan_denoising(
            confounds,
            header.n_volumes,
            strategy=options.denoise_strategy,
            fd_thresh=options.fd_thresh,
            dummy_scans=options.dummy_scans,
        )
    except InputError as error:
        raise InputError(str(error) if confounds else f"{path.name}: {error}") from None
    return Inspection(t_r, plan, sources, (*warnings, *plan.notes), mask)


def _inspect_table(path: Path, t_r: float | None) -> Inspection:
    outliers, motion = _xcpd.find_outliers(path), _xcpd.find_motion(path)
    sources = tuple(filter(None, (path, outliers, motion, _xcpd.find_coverage(path))))
    require_content(*sources)
    t_r = _plausible(path, _xcpd.xcpd_repetition_time(path) if t_r is None else t_r)
    displacement = _xcpd.read_displacement(motion)
    table = _xcpd.read_whole_axis(
        path, outliers, None if displacement is None else len(displacement)
    )
    # Early versions wrote zeros for a parcel without data.
    table.loc[:, (table.fillna(0) == 0).all()] = np.nan
    keep = table.notna().any(axis=1).to_numpy()
    if displacement is not None and len(displacement) != len(keep):
        displacement = None
    plan = Denoising(keep, np.empty((len(keep), 0)), (), displacement, 0, int((~keep).sum()))
    unsure = "There is no *_outliers.tsv, so the table's rows are taken to be consecutive volumes."
    return Inspection(t_r, plan, sources, () if outliers else (unsure,), table=table)


def _settle_t_r(path: Path, stated: object, header: ScanHeader) -> tuple[float, tuple[str, ...]]:
    """The sidecar's word stands. Tools that rewrite a NIfTI header often reset its time step."""
    t_r = _plausible(path, header.t_r if stated is None and header.surface else stated)
    if math.isclose(header.t_r or 0, t_r, rel_tol=T_R_AGREEMENT):
        return t_r, ()
    return t_r, (
        f"The image header gives a repetition time of {header.t_r or 0:g} s and the sidecar "
        f"{t_r:g} s. The sidecar's was used.",
    )


def _plausible(path: Path, t_r: object) -> float:
    if t_r is None:
        raise InputError(
            f"No repetition time (TR) is stated for {path.name}. "
            "Add RepetitionTime, in seconds, to its JSON sidecar."
        )
    low, high = T_R_RANGE
    if isinstance(t_r, bool) or not isinstance(t_r, int | float) or not low <= t_r <= high:
        raise InputError(
            f"The repetition time (TR) of {path.name} is given as {t_r!r}. Set RepetitionTime in "
            f"its sidecar to a number of seconds between {low:g} and {high:g}."
        )
    return float(t_r)
