"""Random-effects regression of every edge across people, with permutation inference.

For one edge, person i gives an estimate y_i with variance v_i, and

    y_i = x_i' b + u_i + e_i,    Var u_i = tau^2,    Var e_i = v_i.

b comes from least squares with weights 1 / (tau^2 + v_i). The tests do not trust those weights:
standard errors are HC2 sandwich estimates with Bell and McCaffrey's degrees of freedom. The
family-wise error is controlled by the largest |z| over edges when the signs of whole people's
residuals from the model without the tested column are flipped (Freedman and Lane's scheme).
Flipping, unlike shuffling, leaves each person's variance where it is, so groups may differ in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from rsdcm_bids.analysis.group._design import COLLINEAR, MIN_SPARE_PEOPLE

ALPHA = 0.05
"""The level at which reports call an effect significant. The files hold the p values."""
N_PERMUTATIONS = 5000
"""Puts the Monte-Carlo error of p = 0.05 at 0.003."""
BLOCK_VALUES = 2**19
"""Edges and permutations are taken in blocks of about this many numbers, to stay in the cache."""
FLIP_BLOCK = 500
"""Permutations in one matrix product: enough to keep BLAS at full speed."""
ROUNDING = 1e-6
"""Relative differences below this are rounding: the estimates come in single precision."""


@dataclass(frozen=True)
class EdgeEffects:
    """Results as [contrast, edge], NaN where too few people have the edge. Tests are two-sided."""

    effect: np.ndarray
    standard_error: np.ndarray
    z: np.ndarray
    p_fwe: np.ndarray
    p_fdr: np.ndarray
    n_people: np.ndarray
    """[edge]"""


@dataclass(frozen=True)
class _Regression:
    """Weighted least squares for a block of edges, with every row multiplied by sqrt(weight)."""

    basis: np.ndarray
    """[edge, column, person]: orthonormal, spans the design."""
    to_effects: np.ndarray
    """[edge, contrast, column]: from coordinates in the basis to b."""
    coordinates: np.ndarray
    residuals: np.ndarray
    leverage: np.ndarray


def fit_edges(
    estimates: np.ndarray,
    variances: np.ndarray | None,
    design: np.ndarray,
    *,
    contrasts: Sequence[int] | None = None,
    allowance: np.ndarray | None = None,
    tested: np.ndarray | None = None,
    n_permutations: int = N_PERMUTATIONS,
    random_state: int = 0,
    progress: Callable[[float], None] | None = None,
) -> EdgeEffects:
    """Estimate and test the columns `contrasts` (all) of `design` [person, column] on every edge.

    `estimates` and `variances` are [person, edge]; a NaN estimate is missing. Without variances
    everyone weighs the same. Edges outside `tested` [edge] get an effect but no test. Each
    contrast is one family, both for the family-wise error and for the false discovery rate.
    `allowance` [column] is the likely size of a bias in each effect, in units of the edge's
    residual standard deviation. It joins the standard error, and more people do not reduce it.
    `progress` is told the share of the edges that are done.
    """
    columns = list(range(design.shape[1]) if contrasts is None else contrasts)
    (n_people, n_edges), n_contrasts = estimates.shape, len(columns)
    scale = np.sqrt(np.mean(design**2, axis=0))
    design = design / scale
    tested = np.ones(n_edges, bool) if tested is None else tested
    flips = np.random.default_rng(random_state).choice([-1.0, 1.0], (n_permutations, n_people))
    effect, error, dof = np.full((3, n_contrasts, n_edges), np.nan)
    largest = np.zeros((n_contrasts, n_permutations))
    counts, spread = np.zeros(n_edges, int), np.zeros(n_edges)

    step = max(1, BLOCK_VALUES // (max(n_people, FLIP_BLOCK) * 2 * design.shape[1]))
    for start in range(0, n_edges, step):
        if progress:
            progress(start / n_edges)
        edges = np.arange(start, min(start + step, n_edges))
        values = estimates[:, edges].T.astype(float)
        present = np.isfinite(values)
        counts[edges] = present.sum(axis=1)
        usable = _estimable(present, design)
        edges, present = edges[usable], present[usable]
        values = np.where(present, values[usable], 0.0)
        fit = _regress(values, present.astype(float), design)
        spread[edges] = np.sqrt(np.sum(fit.residuals**2, axis=1) / (counts[edges] - len(scale)))
        # An edge that anatomy forbids is zero in everyone, and has no spread to test against.
        varies = np.abs(fit.residuals).max(axis=1) > ROUNDING * np.abs(values).max(axis=1)
        if variances is not None:
            within = np.where(present, variances[:, edges].T, 0.0)
            total = within + _between_variance(fit, within, present)[:, None]
            total[~varies] = 1.0
            fit = _regress(values, present / np.where(present, total, 1.0), design)
        effect[:, edges] = np.einsum("ekc,ec->ke", fit.to_effects[:, columns], fit.coordinates)

        keep = varies & tested[edges]
        if keep.any():
            fit = _Regression(*(part[keep] for part in vars(fit).values()))
            for k, column in enumerate(columns):
                error[k, edges[keep]], dof[k, edges[keep]], maxima = _test(fit, column, flips)
                np.maximum(largest[k], maxima, out=largest[k])

    if allowance is not None:
        error = np.hypot(error, np.outer((allowance * scale)[columns], spread))
    t = effect / error
    tail = special.stdtr(dof, -np.abs(t))
    rough = _normal_score(t**2, dof)
    # The tail underflows near z = 38, where the approximation is good to many digits.
    z = np.sign(t) * np.where(tail > 0, -special.ndtri(tail), rough)
    p_fwe, p_fdr = np.full((2, n_contrasts, n_edges), np.nan)
    for k, done in enumerate(np.isfinite(t)):
        smaller = np.searchsorted(np.sort(largest[k]), rough[k, done] * (1 - ROUNDING))
        p_fwe[k, done] = (1 + n_permutations - smaller) / (1 + n_permutations)
        p_fdr[k, done] = stats.false_discovery_control(2 * tail[k, done])
    units = scale[columns, None]
    return EdgeEffects(effect / units, error / units, z, p_fwe, p_fdr, counts)


def _estimable(present: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The edges whose people fill the design, with no effect resting on one person alone."""
    rows = present[:, :, None] * design
    gram = rows.mT @ rows
    spectrum = np.linalg.eigvalsh(gram)
    usable = spectrum[:, 0] > COLLINEAR**3 * spectrum[:, -1]
    usable &= present.sum(axis=1) >= design.shape[1] + MIN_SPARE_PEOPLE
    leverage = np.einsum("epc,epc->ep", rows[usable] @ np.linalg.inv(gram[usable]), rows[usable])
    usable[usable] = leverage.max(axis=1) < 1 - ROUNDING
    return usable


def _regress(values: np.ndarray, weights: np.ndarray, design: np.ndarray) -> _Regression:
    root = np.sqrt(weights)
    basis, triangle = np.linalg.qr(root[:, :, None] * design)
    basis = np.ascontiguousarray(basis.mT)
    coordinates = np.einsum("ecp,ep->ec", basis, root * values)
    residuals = root * values - np.einsum("ecp,ec->ep", basis, coordinates)
    leverage = np.einsum("ecp,ecp->ep", basis, basis)
    return _Regression(basis, np.linalg.inv(triangle), coordinates, residuals, leverage)


def _between_variance(fit: _Regression, within: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Hedges' moment estimate of tau^2 from an unweighted fit, and never below zero."""
    free = present * (1 - fit.leverage)
    excess = np.sum(fit.residuals**2 - free * within, axis=1)
    return np.maximum(excess / free.sum(axis=1), 0.0)


def _test(
    fit: _Regression, contrast: int, flips: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's standard error and degrees of freedom, and each flip's largest |z|.

    With r the residuals of the model without the contrast, F a flip, Q the basis and c = Q'Fr,
    the refitted sandwich variance is (Fr - Qc)' G (Fr - Qc) for a diagonal G. Expanded, it needs
    only c and Q'GFr, so one matrix product serves all flips and edges.
    """
    n_edges, n_columns, n_people = fit.basis.shape
    length = np.linalg.norm(fit.to_effects[:, contrast], axis=1)
    direction = fit.to_effects[:, contrast] / length[:, None]
    influence = np.einsum("ecp,ec->ep", fit.basis, direction)
    gain = influence**2 / (1 - fit.leverage)
    error = length * np.sqrt(np.sum(gain * fit.residuals**2, axis=1))
    gained = fit.basis * gain[:, None]
    curvature = gained @ fit.basis.mT
    dof = 1 / (np.sum(gain**2 * (1 - 2 * fit.leverage), axis=1) + np.sum(curvature**2, axis=(1, 2)))

    null = fit.residuals + influence * np.sum(direction * fit.coordinates, axis=1)[:, None]
    constant = np.sum(gain * null**2, axis=1)[:, None]
    terms = (np.concatenate([fit.basis, 2 * gained], axis=1) * null[:, None]).reshape(-1, n_people)
    maxima = np.empty(len(flips))
    for start in range(0, len(flips), FLIP_BLOCK):
        block = slice(start, start + FLIP_BLOCK)
        sums = (terms @ flips[block].T).reshape(n_edges, 2 * n_columns, -1)
        coordinates, cross = sums[:, :n_columns], sums[:, n_columns:]
        variance = constant + np.einsum("ecf,ecf->ef", coordinates, curvature @ coordinates - cross)
        variance = np.maximum(variance, ROUNDING**2 * constant)
        t_squared = np.einsum("ecf,ec->ef", coordinates, direction) ** 2 / variance
        maxima[block] = _normal_score(t_squared, dof[:, None]).max(axis=0)
    return error, dof, maxima


def _normal_score(t_squared: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Wallace's approximation to the |z| of a t value: cheap enough for every flip of every edge.

    It puts edges with different numbers of people on one scale.
    """
    return (8 * dof + 1) / (8 * dof + 3) * np.sqrt(dof * np.log1p(t_squared / dof))
