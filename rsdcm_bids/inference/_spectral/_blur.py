"""The blur between neighbouring regions, from smoothing and resampling.

The data are y = M y₀, where y₀ follows the model. Blur mixes noise as it mixes signal, and at fast
frequencies there is little but noise. So there the correlation of two regions, less the level that
distant regions share, is M². It is fitted as a function of their distance: a sum of Gaussians with
positive weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

WIDTHS = np.array([5.0, 8.0, 12.0, 18.0])
"""mm. Standard deviations of the Gaussians, which span the sizes of parcels in common atlases."""
MAX_SHARE = 0.9
"""Of the noise of any pattern that blur takes away. It bounds how far unmixing can amplify."""
MIN_FREQUENCIES = 5
"""Fast Fourier frequencies that an estimate needs."""
TYPICAL = np.array([0.0, 0.0, 0.6, 0.0])
"""Weights like those of a smoothed scan. They set the doubt where the blur is unknown."""
UNEVENNESS = 0.25
"""How far one pair's blur departs from the curve, as a share of it, before the data are seen."""

Curve = tuple[np.ndarray | None, float]
"""A `Blur` apart from its regions: the weights and the unevenness."""


def distances(positions: np.ndarray) -> np.ndarray:
    """Between regions. One whose position is missing is far from all others."""
    return np.nan_to_num(cdist(positions, positions), nan=np.inf)


def curve(weights: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The correlation that blur gives regions this far apart."""
    return np.exp(-((distance[..., None] / WIDTHS) ** 2) / 2) @ weights


@dataclass(frozen=True)
class Blur:
    """`weights` of the Gaussians are None where the data cannot show them."""

    distance: np.ndarray
    weights: np.ndarray | None
    unevenness: float = 1.0

    def _correlation(self) -> np.ndarray:
        weights = TYPICAL if self.weights is None else self.weights
        apart = 1 - np.eye(len(self.distance))
        return np.minimum(curve(weights, self.distance), MAX_SHARE) * apart

    @property
    def size(self) -> float | None:
        """The correlation that blur gives a region with its nearest neighbour, on average."""
        return None if self.weights is None else float(self._correlation().max(1).mean())

    @property
    def leftover(self) -> float:
        """The share of a region's variance that a blur of the usual unevenness leaves in others."""
        if self.weights is None:
            return 0.0
        return float(UNEVENNESS**2 * (self._correlation() ** 2).sum(1).mean())

    def mixing(self) -> np.ndarray | None:
        """M, or None if nothing is to be unmixed."""
        if self.weights is None or not self.weights.any():
            return None
        values, vectors = np.linalg.eigh(self._correlation() + np.eye(len(self.distance)))
        return (vectors * np.sqrt(np.maximum(values, 1 - MAX_SHARE))) @ vectors.T

    def doubt(self) -> np.ndarray:
        """The standard deviation of the share of one region that unmixing leaves in another."""
        return self.unevenness * self._correlation() / 2


def estimate_blur(distance: np.ndarray, fast: np.ndarray | None, frequencies: float) -> Blur:
    """From `fast`, the mean co-spectrum over this many fast Fourier frequencies."""
    if fast is None or frequencies < MIN_FREQUENCIES:
        return Blur(distance, None)
    sd, pairs = np.sqrt(np.diag(fast)), np.triu_indices(len(fast), 1)
    found = (fast / np.outer(sd, sd))[pairs]
    shapes = curve(np.eye(len(WIDTHS)), distance[pairs])
    # The far level is free, so it is taken out of both sides. A prior of unit variance on each
    # weight decides where the regions are too few, or too far apart, to tell.
    error = 1 / np.sqrt(2 * frequencies)
    design = np.vstack([shapes - shapes.mean(0), error * np.eye(len(WIDTHS))])
    weights = nnls(design, np.r_[found - found.mean(), np.zeros(len(WIDTHS))])[0]
    near = shapes @ weights
    far = (found - near).mean()
    # What all regions share adds its own variance, which thins the blur's correlations.
    weights = weights / (1 - np.clip(far, 0, MAX_SHARE))

    excess = np.maximum(near**2 @ ((found - near - far) ** 2 - error**2), 0)
    unevenness = np.sqrt((excess + error**2 * UNEVENNESS**2) / ((near**4).sum() + error**2))
    return Blur(distance, weights, min(float(unevenness), 1.0))
