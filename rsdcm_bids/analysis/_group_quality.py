"""Keeping differences in scan quality from passing for differences in connectivity.

Taking an edge's own prior out does not free its estimate of shrinkage: the priors on all other
parameters still pull the whole matrix towards zero, and more so in a short or noisy scan. A group
with worse scans then seems to have weaker connections. So each covariate's effect is adjusted
for two measures of each person's fits. Where the covariate and the quality cannot be told apart,
the standard errors grow, and the study loses power instead of finding false effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rsdcm_bids.analysis._group_design import COLLINEAR
from rsdcm_bids.analysis._group_scans import typical_variance
from rsdcm_bids.analysis._metrics import edges
from rsdcm_bids.inference._estimator import SparseDCM

MIN_SPARE_TO_ADJUST = 6
"""People beyond the adjusted design's columns. A smaller study would lose the little power it
has, to guard against a bias that is small beside its noise."""


def edge_estimates(model: SparseDCM) -> tuple[np.ndarray, np.ndarray | None]:
    """What a fit brings to the group: its least shrunk estimates, and their variances if known."""
    if model.method == "em":
        return model.connectivity_, None
    free = np.ones_like(model.support_)
    if model.structure is not None:
        free = (np.asarray(model.structure) > 0) | np.eye(len(free), dtype=bool)
    return free * model.unshrunk_connectivity_, free * model.unshrunk_sd_**2


def scan_quality(model: SparseDCM) -> dict[str, float]:
    """The two measures, as logarithms. Noise dominates the power at the top of the band."""
    noise = float(np.log(model.power_spectrum([model.band_[1]])).mean())
    _, variances = edge_estimates(model)
    if variances is None:
        return {"duration": np.log(model.n_volumes_ * model.t_r), "noise": noise}
    return {"precision": -np.log(typical_variance(edges(variances))), "noise": noise}


@dataclass(frozen=True)
class Adjustment:
    columns: pd.DataFrame
    """[person, measure], centred: the measures that can join the design."""
    left_out: list[str]
    """Measures that vary, but that the design has no room for or cannot tell from its own."""
    inflation: np.ndarray
    """[contrast]: by what factor the columns raise the standard error."""


def choose_adjustment(design: np.ndarray, quality: pd.DataFrame) -> Adjustment:
    """Which of `quality` [person, measure] to add to `design` [person, contrast]."""
    quality = quality - quality.mean()
    varying = [name for name in quality if quality[name].std() > COLLINEAR]
    has_room = len(design) >= design.shape[1] + len(varying) + MIN_SPARE_TO_ADJUST
    joined, used = design, []
    for name in varying if has_room else ():
        column = quality[name].to_numpy()
        rest = column - joined @ np.linalg.lstsq(joined, column)[0]
        if np.linalg.norm(rest) > COLLINEAR * np.linalg.norm(column):
            joined = np.column_stack([joined, column])
            used.append(name)
    before, after = (np.linalg.norm(np.linalg.pinv(x), axis=1) for x in (design, joined))
    left_out = [name for name in varying if name not in used]
    return Adjustment(quality[used], left_out, after[: len(before)] / before)
