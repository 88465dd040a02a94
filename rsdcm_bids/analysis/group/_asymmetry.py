"""Keeping a region's delay or drive from passing for a direction.

A scan shows only part of a region's delay, and little of how strongly the region is driven. What
it misses raises one edge of each of the region's pairs and lowers the other, in proportion to
their mean s. So for an unknown d of each region,

    bias of A_ij - A_ji = s_ij (d_i - d_j).

It is alike in everyone, and more people do not average it away. Its variance joins the standard
errors of directions and of outflows, with the contrast's own effect on the edges as s.
"""

import numpy as np

from rsdcm_bids.analysis.group._families import DIRECTION, OUTFLOW, Layout

ASYMMETRY_DOUBT = 0.35
"""The standard deviation of d_i - d_j."""


def false_asymmetry(effects: np.ndarray, layout: Layout, doubt: float) -> np.ndarray | None:
    """The bias's likely size [measure, column], from the edges' `effects` [column, edge]."""
    if layout.name not in (DIRECTION, OUTFLOW):
        return None
    n = len(layout.names)
    matrices = np.nan_to_num(effects).reshape(-1, n, n) * ~np.eye(n, dtype=bool)
    shared = (matrices + matrices.mT) / 2
    if layout.name == DIRECTION:
        return doubt * shared[:, layout.target, layout.source].T
    # A region's own d acts on all its pairs at once, and each partner's on one.
    return doubt * np.sqrt((shared.sum(axis=2) ** 2 + np.sum(shared**2, axis=2)) / 2).T
