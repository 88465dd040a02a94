"""The Gaussian prior on θ that one round of the fit works with."""

from dataclasses import dataclass, replace

import numpy as np

from rsdcm_bids.inference._spectral._edges import Sites


@dataclass(frozen=True)
class Groups:
    """Parameters that every region has: θ[i, column[i, g]] = μ_g + δ_ig.

    The level μ_g is normal about `centre` with variance `level`, and each region's departure δ_ig
    is normal about zero with variance `spread`. The levels are integrated out. A `centre` for
    each region, [region, group], moves that region's δ too.
    """

    column: np.ndarray
    centre: np.ndarray
    level: np.ndarray
    spread: np.ndarray

    def take(self, theta: np.ndarray) -> np.ndarray:
        """The groups' entries of θ, [region, group]."""
        return theta[np.arange(len(theta))[:, None], self.column]

    @property
    def coupling(self) -> np.ndarray:
        """c in each group's prior precision, I / spread - c 1 1ᵀ."""
        return self.level / (self.spread * (self.spread + len(self.column) * self.level))

    def times(self, values: np.ndarray) -> np.ndarray:
        """The prior precision times [region, group]."""
        mean = values.mean(0)
        return (values - mean) / self.spread + mean / (self.spread + len(values) * self.level)

    def tilted(self, at: np.ndarray, force: np.ndarray, curvature: np.ndarray) -> "Groups":
        """Times exp(force·d - curvature·d² / 2), where d is each group's mean less `at`."""
        own = self.spread / len(self.column)
        precision = 1 / (self.level + own)
        level = np.maximum(1 / (precision + curvature) - own, self.level * 1e-6)
        added = 1 / (level + own) - precision
        old = np.atleast_2d(self.centre).mean(0)
        new = (precision * old + added * at + force) * (level + own)
        return replace(self, centre=self.centre + (new - old), level=level)

    def log_det(self) -> float:
        """Of the prior covariance."""
        n = len(self.column)
        return ((n - 1) * np.log(self.spread) + np.log(self.spread + n * self.level)).sum()


@dataclass(frozen=True)
class Prior:
    """Gaussian sites on the edges, and groups for all else."""

    sites: Sites
    groups: Groups

    def _join(self, edges: np.ndarray, grouped: np.ndarray) -> np.ndarray:
        n, count = self.groups.column.shape
        result = np.empty((n, n + count - 1))
        result[:, :n] = edges
        result[np.arange(n)[:, None], self.groups.column] = grouped
        return result

    def diagonal(self) -> np.ndarray:
        """The precision without the couplings within pairs and groups, shaped as θ."""
        return self._join(self.sites.precision, 1 / self.groups.spread)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """The precision times an array shaped as θ."""
        edges = self.sites.times(vector[:, : len(vector)])
        return self._join(edges, self.groups.times(self.groups.take(vector)))

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Of the negative log density."""
        edges = self.sites.times(theta[:, : len(theta)]) - self.sites.shift
        return self._join(edges, self.groups.times(self.groups.take(theta) - self.groups.centre))
