"""Keeping a region's delay or drive from passing for a direction.

A scan shows only part of a region's delay, and little of how strongly the region is driven. What
it misses raises one edge of each of the region's pairs and lowers the other, in proportion to
their mean s. So for an unknown d of each region,

    bias of A_ij - A_ji = s_ij (d_i - d_j).

It is alike in everyone, and more people do not average it away. Its variance joins the standard
errors of directions and of outflows, with the contrast's own effect on the edges as s.

Refits also share the study model's chance error in d, which their spread does not show. It cancels
in a difference between people, but not in their mean. Single fits are free of it, so the gap
between the two means measures it, and joins the mean's standard errors too.
"""

import numpy as np

from rsdcm_bids.analysis.group._families import DIRECTION, OUTFLOW, Layout

ASYMMETRY_DOUBT = 0.35
"""The standard deviation of d_i - d_j."""
SPILL = 0.5
"""A fit makes up for its error in one edge with the edges nearby. So even a pair without an edge
has an s, of this share of its regions' typical one."""
OUTFLOW_MARGIN = 1.4
"""Outflows are few, so their correction is mild, and alone would let a large d through."""


def false_asymmetry(
    effects: np.ndarray, layout: Layout, doubt: float, gap: np.ndarray | None = None
) -> np.ndarray | None:
    """The bias's likely size [measure, column], from the edges' `effects` [column, edge].

    `gap` [edge] is the refits' mean minus the single fits', and acts on the first column.
    """
    if layout.name not in (DIRECTION, OUTFLOW):
        return None
    n = len(layout.names)
    matrices = np.nan_to_num(effects).reshape(-1, n, n) * ~np.eye(n, dtype=bool)
    shared = (matrices + matrices.mT) / 2
    squares = np.sum(shared**2, axis=2)
    apart = np.zeros((n, n)) if gap is None else np.nan_to_num(gap).reshape(n, n)
    apart = apart - apart.T
    if layout.name == DIRECTION:
        nearby = (squares[:, layout.target] + squares[:, layout.source]) / (2 * (n - 1))
        size = doubt * np.sqrt(shared[:, layout.target, layout.source] ** 2 + SPILL**2 * nearby)
        size[0] = np.hypot(size[0], apart[layout.target, layout.source])
    else:
        # A region's own d acts on all its pairs at once, and each partner's on one.
        size = OUTFLOW_MARGIN * doubt * np.sqrt((shared.sum(axis=2) ** 2 + squares) / 2)
        size[0] = np.hypot(size[0], apart.sum(axis=0))
    return size.T
