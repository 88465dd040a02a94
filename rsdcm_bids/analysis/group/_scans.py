"""Repeated scans of one person: one estimate from them all, and their reliability."""

import numpy as np

MIN_RETEST_PEOPLE = 3
"""With fewer people scanned twice, the variance between people is hardly an estimate."""


def pool_scans(
    estimates: np.ndarray, variances: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """One person's estimate and its variance [edge], from [scan, edge] with NaN for missing.

    A scan weighs by its typical precision, not edge by edge: an edge's variance grows with its
    estimate, so its own weight would pull the average towards zero.
    """
    present = np.isfinite(estimates)
    weights = present.astype(float)
    if variances is not None:
        weights /= np.array([[typical_variance(scan)] for scan in variances])
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)
    pooled = np.sum(weights * np.where(present, estimates, 0.0), axis=0)
    if variances is None:
        return pooled, None
    return pooled, np.sum(weights**2 * np.where(present, variances, 0.0), axis=0)


def typical_variance(variances: np.ndarray) -> float:
    """The median over the edges that were estimated, rather than missing or fixed at zero."""
    estimated = variances[variances > 0]
    return float(np.median(estimated)) if estimated.size else 1.0


class MeanGap:
    """By how much refits exceed their single fits on average, gathered one scan at a time."""

    def __init__(self, n_edges: int) -> None:
        self._sums = np.zeros((2, n_edges))

    def add(self, refit: np.ndarray, single: np.ndarray) -> None:
        """Both are [edge], with NaN for missing."""
        self._sums += [np.nan_to_num(refit - single), np.isfinite(refit - single)]

    def mean(self) -> np.ndarray:
        return self._sums[0] / np.maximum(self._sums[1], 1)


class Reliability:
    """Edge-wise ICC(1,1), gathered one person at a time. People may have unequal scan counts."""

    def __init__(self, n_edges: int) -> None:
        self._sums = np.zeros((6, n_edges))

    def add(self, estimates: np.ndarray) -> None:
        """Take one person's [scan, edge]. An edge counts where two or more scans have it."""
        present = np.isfinite(estimates)
        present &= present.sum(axis=0) > 1
        scans = present.sum(axis=0)
        values = np.where(present, estimates, 0.0)
        total = values.sum(axis=0)
        explained = total**2 / np.maximum(scans, 1)
        self._sums += [scans > 0, scans, scans**2, total, explained, np.sum(values**2, axis=0)]

    def icc(self) -> np.ndarray:
        """[edge], NaN where too few people were scanned twice or nothing varies."""
        people, scans, scans_squared, total, explained, squares = self._sums
        with np.errstate(invalid="ignore", divide="ignore"):
            between = (explained - total**2 / scans) / (people - 1)
            within = (squares - explained) / (scans - people)
            typical_scans = (scans - scans_squared / scans) / (people - 1)
            icc = (between - within) / (between + (typical_scans - 1) * within)
        return np.where(people >= MIN_RETEST_PEOPLE, icc, np.nan)
