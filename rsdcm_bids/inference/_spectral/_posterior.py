"""The Gaussian posterior whose precision is the Fisher information plus the prior's.

It preconditions the optimiser, and says what the data alone know of each pair of edges.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from rsdcm_bids.inference._spectral import _fisher
from rsdcm_bids.inference._spectral._bins import Bins, merger
from rsdcm_bids.inference._spectral._edges import Sites
from rsdcm_bids.inference._spectral._model import Model
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._threads import Runner, chunks

FULL_LIMIT = 30
"""Regions up to which the whole information matrix is inverted: the cost grows as n⁶."""
ACTIVE_EDGES = 20
"""Edges into each region, those with the loosest prior, whose joint posterior is kept whole."""
COARSENESS = 3.0
"""Bins merged into one for the information of large models, which needs less detail."""
ROUNDING = 1e-4
"""Share added to the diagonal of single-precision information, to keep it positive definite."""
MAX_CORRELATION = 0.95
"""Between the two edges of a pair, in the preconditioner: more would make its steps wild."""
MIN_PRECISION = 1e-3
"""1/Hz². Stands in for a cavity precision that rounding has made zero or negative."""
MIN_SHARE = 0.5
"""Of what the data say of an active edge, the least that the inactive ones leave. They are taken as
independent, which can leave nothing, and the edge's estimate without its prior is then absurd."""


@dataclass(frozen=True)
class RowInformation:
    edges: _fisher.EdgeInformation
    dense: np.ndarray


Information = np.ndarray | RowInformation


def information(theta: np.ndarray, model: Model, bins: Bins, run: Runner) -> Information:
    """The Fisher information, whole for small models and row by row for large ones."""
    if len(theta) <= FULL_LIMIT:
        return _fisher.full_information(
            _fisher.ingredients(theta, model, bins.count, np.complex128)
        )
    merge, count = merger(bins.frequency, bins.count, COARSENESS * bins.coarseness)
    coarse = replace(
        model,
        omega=merge @ model.omega,
        basis=merge @ model.basis,
        common=merge @ model.common,
        shared_spectra=merge @ model.shared_spectra,
    )
    parts = _fisher.ingredients(theta, coarse, count, np.complex64, run, whole=False)
    rows = chunks(len(theta), len(theta) * len(count))
    edges, *dense = run(
        [partial(_fisher.edge_information, parts)]
        + [partial(_fisher.dense_rows, parts, part) for part in rows]
    )
    return RowInformation(edges, np.concatenate(dense))


def _cavity(precision: np.ndarray, coupling: np.ndarray, prior: Prior, mean: np.ndarray) -> Sites:
    precision = np.maximum(precision, MIN_PRECISION)
    limit = 0.999 * np.sqrt(precision * precision.T)
    coupling = np.clip(coupling, -limit, limit)
    np.fill_diagonal(coupling, 0)
    shift = precision * mean + coupling * mean.T + prior.sites.times(mean) - prior.sites.shift
    return Sites(precision, coupling, shift)


class FullPosterior:
    """The exact inverse."""

    def __init__(self, fisher: np.ndarray, weight: float, prior: Prior) -> None:
        n, width = fisher.shape[:2]
        self.prior, size = prior, n * width
        index = np.arange(size).reshape(n, width)
        self.edges, grouped = index[:, :n], prior.groups.take(index).T
        block = grouped[:, :, None], grouped[:, None, :]
        precision = weight * fisher.reshape(size, size)
        precision[index, index] += prior.diagonal()
        precision[self.edges, self.edges.T] += prior.sites.coupling
        precision[block] -= prior.groups.coupling[:, None, None]
        factor, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the posterior precision is not positive definite")
        self.log_det = 2 * np.log(np.diag(factor)).sum()
        lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        self.covariance = lower + lower.T
        self.covariance[index, index] /= 2
        within = self.covariance[block]
        self.scatter = np.einsum("gii->g", within) - within.sum((1, 2)) / n
        self.grouped_variance = np.einsum("gii->ig", within)

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return (self.covariance @ vector.ravel()).reshape(vector.shape)

    def cavity(self, mean: np.ndarray) -> Sites:
        variance = self.covariance[self.edges, self.edges]
        covariance = self.covariance[self.edges, self.edges.T]
        np.fill_diagonal(covariance, 0)
        det, sites = variance * variance.T - covariance**2, self.prior.sites
        precision = variance.T / det - sites.precision
        return _cavity(precision, -covariance / det - sites.coupling, self.prior, mean)


class RowPosterior:
    """An approximation that costs n³.

    Within a region's row, the likely edges and the region's own parameters are treated jointly,
    and each other edge is conditioned on them. Rows are tied only through reversed edges and
    through the groups' levels.
    """

    def __init__(self, fisher: RowInformation, weight: float, prior: Prior, run: Runner) -> None:
        n, extra, width = fisher.dense.shape
        self.prior, self.fisher, self.weight = prior, fisher, weight
        diagonal = prior.diagonal()
        looseness = -diagonal[:, :n]
        np.fill_diagonal(looseness, np.inf)
        sources = np.argsort(looseness, axis=1)[:, -ACTIVE_EDGES:]
        self.active = np.c_[sources, np.tile(np.arange(n, width), (n, 1))]
        self.rows = np.arange(n)[:, None]
        parts = chunks(n, n * self.active.shape[1])
        self.regression = np.empty((*self.active.shape, n), fisher.dense.dtype)
        results = run([partial(self._some_rows, diagonal, part) for part in parts])
        self.inverse, self.rest, self.variance, log_dets = (
            np.concatenate(arrays) for arrays in zip(*results, strict=True)
        )
        # The self-connection is sorted last of the edges, so the groups are the last columns.
        self.grouped = slice(sources.shape[1] - 1, None)
        within, groups = self.inverse[:, self.grouped, self.grouped], prior.groups
        capacitance = np.diag(1 / groups.coupling) - within.sum(0)
        self.level = np.linalg.inv(capacitance)
        self.grouped_variance = groups.take(self.variance)
        self.scatter = self.grouped_variance.sum(0) * (1 - 1 / n)

        self.precision = 1 / self.variance[:, :n] - diagonal[:, :n]
        self.precision = np.maximum(self.precision, MIN_PRECISION)
        scale = np.sqrt(self.precision / fisher.edges.diagonal)
        self.coupling = fisher.edges.reverse * scale * scale.T
        self.sd = np.sqrt(self.variance[:, :n])
        correlation = (self.coupling + prior.sites.coupling) * self.sd * self.sd.T
        correlation = np.clip(correlation, -MAX_CORRELATION, MAX_CORRELATION)
        np.fill_diagonal(correlation, 0)
        plus, minus = 1 / np.sqrt(1 + correlation), 1 / np.sqrt(1 - correlation)
        self.same, self.other = (plus + minus) / 2, (plus - minus) / 2 * self.sd.T / self.sd
        self.log_det = (
            log_dets.sum()
            + np.log1p(-(correlation**2)).sum() / 2
            + np.linalg.slogdet(capacitance * groups.coupling)[1]
        )

    def _some_rows(self, diagonal: np.ndarray, part: slice) -> tuple[np.ndarray, ...]:
        active, n, diagonal = self.active[part], len(diagonal), diagonal[part]
        q = min(ACTIVE_EDGES, n)
        rows, dense = np.arange(len(active))[:, None], self.fisher.dense[part]
        sources, count = active[:, :q], active.shape[1]
        cross = np.concatenate([self.fisher.edges.rows(part, sources), dense[..., :n]], axis=1)
        cross *= self.weight
        block = np.empty((len(active), count, count))
        block[:, :, :q] = cross[rows, :, sources].swapaxes(1, 2)
        block[:, q:, q:] = self.weight * dense[..., n:]
        block[:, :q, q:] = block[:, q:, :q].swapaxes(1, 2)
        np.einsum("rii->ri", block)[:] *= 1 + ROUNDING
        np.einsum("rii->ri", block)[:] += diagonal[rows, active]
        inverse = np.linalg.inv(block)
        cross[rows, :, sources] = 0
        regression = np.matmul(inverse.astype(cross.dtype), cross, out=self.regression[part])
        schur = self.weight * self.fisher.edges.diagonal[part] - np.einsum(
            "raj,raj->rj", cross, regression
        )
        rest = 1 / (np.maximum(schur, 0) + diagonal[:, :n])
        rest[rows, sources] = 1
        log_det = np.linalg.slogdet(block)[1] - np.log(rest).sum(1)
        rest[rows, sources] = 0
        variance = np.zeros_like(diagonal)
        variance[:, :n] = rest
        spill = (regression**2 @ rest[..., None].astype(cross.dtype))[..., 0]
        alone = np.einsum("rii->ri", inverse)
        most = 1 / (MIN_SHARE / alone + (1 - MIN_SHARE) * diagonal[rows, active])
        variance[rows, active] = np.minimum(alone + spill, most)
        return inverse, rest, variance, log_det

    def solve(self, vector: np.ndarray) -> np.ndarray:
        n, kind = len(vector), self.regression.dtype
        vector = vector.copy()
        vector[:, :n] = self.same * vector[:, :n] + self.other * vector[:, :n].T
        active = vector[self.rows, self.active]
        result = np.zeros_like(vector)
        explained = (active[:, None].astype(kind) @ self.regression)[:, 0]
        result[:, :n] = rest = self.rest * (vector[:, :n] - explained)
        joint = (self.inverse @ active[..., None])[..., 0]
        joint += self.inverse[:, :, self.grouped] @ (self.level @ joint[:, self.grouped].sum(0))
        joint -= (self.regression @ rest[..., None].astype(kind))[..., 0]
        result[self.rows, self.active] = joint
        result[:, :n] = self.same * result[:, :n] + (self.other * result[:, :n]).T
        return result

    def cavity(self, mean: np.ndarray) -> Sites:
        return _cavity(self.precision, self.coupling, self.prior, mean)


Posterior = FullPosterior | RowPosterior


def posterior(fisher: Information, weight: float, prior: Prior, run: Runner) -> Posterior:
    """Combine `weight` times the information with the prior."""
    if isinstance(fisher, RowInformation):
        return RowPosterior(fisher, weight, prior, run)
    return FullPosterior(fisher, weight, prior)
