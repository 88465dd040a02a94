"""Testing some columns of a regression, without trusting its weights.

Variances are sandwich estimates over people, with Bell and McCaffrey's correction and degrees of
freedom (HC2 for one row a person, CR2 for several). With c the coordinates of the fit along the
tested columns, beyond what the others explain, and V their covariance, the statistic is

    F = c'c / trace(V).

For one column that is t^2. For several it is Brown and Forsythe's F, with Box's degrees of
freedom trace(V)^2 / trace(V^2). Unlike Wald's statistic it inverts no V, so it holds in small
groups, and a joint test costs no more to permute than a single one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rsdcm_bids.analysis.group._regression import Regression, undo_leverage

FLIP_BLOCK = 500
"""Permutations in one matrix product: enough to keep BLAS at full speed."""
SMALLEST_VARIANCE = 1e-12
"""Relative to the null model's. A flip that fits exactly could otherwise round to below zero."""


@dataclass(frozen=True)
class Sandwich:
    """All but `maxima` are [edge]."""

    ratio: np.ndarray
    """F"""
    error: np.ndarray
    """The standard error of a single column; NaN for several."""
    rank: np.ndarray
    """The degrees of freedom of F's numerator."""
    dof: np.ndarray
    maxima: np.ndarray
    """[flip]: the largest `rough_score` over the edges."""


def sandwich_test(
    fit: Regression, columns: Sequence[int], flips: np.ndarray, bias: np.ndarray
) -> Sandwich:
    """Test `columns`, and again with each of `flips` [flip, person] on the null model's residuals.

    `bias` [cause, edge, column] is the likely size of each bias in the coefficients, and joins V.

    With r those residuals, f a flip and Q the basis, the flipped fit has the coordinates
    a = sum_i f_i Q_i'r_i, and trace(V) = sum_ik (f_i u_ik - b_ik'a)^2, for fixed u and b. Expanded,
    it needs only a and sum_ik f_i u_ik b_ik, so one matrix product serves all flips and edges.
    """
    n_edges, n_columns, n_people, _ = fit.basis.shape
    solver = np.linalg.inv(fit.triangle)[:, columns]
    directions = np.linalg.qr(solver.mT)[0]
    tested = np.einsum("eck,ec->ek", directions, fit.coordinates)
    influence = np.einsum("ecps,eck->ekps", fit.basis, directions)
    gain = undo_leverage(fit.basis, influence)

    scores = np.einsum("ekps,eps->ekp", gain, fit.residuals)
    covariance = scores @ scores.mT
    rank = _trace(covariance) ** 2 / np.sum(covariance**2, axis=(1, 2))
    shift = np.einsum("eck,ecd,bed->bek", directions, fit.triangle, bias)
    variance = _trace(covariance) + np.sum(shift**2, axis=(0, 2))
    error = np.linalg.norm(solver[:, 0], axis=1) * np.sqrt(variance)
    if len(columns) > 1:
        error[:] = np.nan

    reach = np.einsum("ecps,ekps->eckp", fit.basis, gain)
    stacked = reach.reshape(n_edges, n_columns, -1)
    curvature = stacked @ stacked.mT
    own = np.einsum("ekps,elps->eklp", gain, gain)
    shared = np.einsum("eckp,eclp->eklp", reach, reach)
    spread = np.sum(own * (own - 2 * shared), axis=(1, 2, 3)) + np.sum(curvature**2, axis=(1, 2))
    dof = len(columns) ** 2 / spread

    null = fit.residuals + np.einsum("ekps,ek->eps", influence, tested)
    scores = np.einsum("ekps,eps->ekp", gain, null)
    constant = np.sum(scores**2, axis=(1, 2))[:, None]
    parts = np.einsum("ecps,eps->ecp", fit.basis, null), np.einsum("eckp,ekp->ecp", reach, scores)
    terms = np.concatenate([parts[0], 2 * parts[1]], axis=1).reshape(-1, n_people)
    maxima = np.empty(len(flips))
    for start in range(0, len(flips), FLIP_BLOCK):
        block = slice(start, start + FLIP_BLOCK)
        sums = (terms @ flips[block].T).reshape(n_edges, 2 * n_columns, -1)
        coordinates, cross = sums[:, :n_columns], sums[:, n_columns:]
        trace = constant + np.einsum("ecf,ecf->ef", coordinates, curvature @ coordinates - cross)
        along = directions.mT @ coordinates
        ratio = np.einsum("ekf,ekf->ef", along, along)
        ratio /= np.maximum(trace, SMALLEST_VARIANCE * constant)
        joint_rank = rank[:, None] if len(columns) > 1 else None
        maxima[block] = rough_score(ratio, joint_rank, dof[:, None]).max(axis=0)
    return Sandwich(np.sum(tested**2, axis=1) / variance, error, rank, dof, maxima)


def rough_score(ratio: np.ndarray, rank: np.ndarray | None, dof: np.ndarray) -> np.ndarray:
    """An approximate normal score of F, cheap enough for every flip of every edge.

    It puts edges with different numbers of people on one scale. For a single column (`rank` is
    None) it is Wallace's |z| of t. Otherwise F becomes a chi-square by Bartlett's logarithm, and
    that a z by Wilson and Hilferty's cube root.
    """
    if rank is None:
        return (8 * dof + 1) / (8 * dof + 3) * np.sqrt(dof * np.log1p(ratio / dof))
    mean_square = (dof + rank / 2 - 1) / rank * np.log1p(rank * ratio / dof)
    variance = 2 / (9 * rank)
    return (np.cbrt(mean_square) - 1 + variance) / np.sqrt(variance)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("ekk->e", matrices)
