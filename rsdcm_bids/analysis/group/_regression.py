"""Weighted least squares on a block of edges, with people as the independent units.

A person may bring several numbers, in slots. Arrays are [edge, ..., person, slot].
"""

from dataclasses import dataclass

import numpy as np

from rsdcm_bids.analysis.group._estimability import COLLINEAR, FULL_LEVERAGE, MIN_SPARE_PEOPLE
from rsdcm_bids.analysis.group._strata import Stratum


@dataclass(frozen=True)
class Regression:
    """Every person's slots are multiplied by the square root of the person's weight."""

    basis: np.ndarray
    """[edge, column, person, slot]: orthonormal, spans the design."""
    triangle: np.ndarray
    """[edge, column, column]: from the coefficients b to coordinates in the basis."""
    coordinates: np.ndarray
    residuals: np.ndarray

    def select(self, edges: np.ndarray) -> "Regression":
        return Regression(*(part[edges] for part in vars(self).values()))

    def coefficients(self) -> np.ndarray:
        return np.linalg.solve(self.triangle, self.coordinates[..., None])[..., 0]


def estimable(
    design: np.ndarray, present: np.ndarray, stratum: Stratum
) -> tuple[np.ndarray, np.ndarray]:
    """The edges whose people fill the design, with no effect resting on one person alone.

    Also returns `design` [column, person, slot] as it is turned for each of those edges.
    """
    # Most edges have the same people, and share the answer.
    patterns: dict[bytes, int] = {}
    first = [patterns.setdefault(own.tobytes(), edge) for edge, own in enumerate(present)]
    distinct, pattern = np.unique(first, return_inverse=True)
    turned, used = stratum.turn(design, present[distinct, None]), stratum.used(present[distinct])
    usable = np.array(list(map(_is_estimable, turned, used)))[pattern]
    return usable, turned[pattern[usable]]


def _is_estimable(design: np.ndarray, used: np.ndarray) -> bool:
    if used.sum() < len(design) + MIN_SPARE_PEOPLE or used.any(axis=1).sum() <= MIN_SPARE_PEOPLE:
        return False
    _, spectrum, basis = np.linalg.svd(design.reshape(len(design), -1), full_matrices=False)
    if spectrum[-1] ** 2 <= COLLINEAR**3 * spectrum[0] ** 2:
        return False
    basis = basis.reshape(design.shape)
    return np.linalg.eigvalsh(np.einsum("cps,cpt->pst", basis, basis)).max() < FULL_LEVERAGE


def regress(values: np.ndarray, weights: np.ndarray, design: np.ndarray) -> Regression:
    """`values` [edge, person, slot] on `design`, with `weights` [edge, person]."""
    root = np.sqrt(weights)[..., None]
    flat = (root[:, None] * design).reshape(*design.shape[:2], -1)
    basis, triangle = np.linalg.qr(flat.mT)
    basis = np.ascontiguousarray(basis.mT).reshape(design.shape)
    coordinates = np.einsum("ecps,eps->ec", basis, root * values)
    residuals = root * values - np.einsum("ecps,ec->eps", basis, coordinates)
    return Regression(basis, triangle, coordinates, residuals)


def undo_leverage(basis: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """(I - H)^(-1/2) `influence` [edge, k, person, slot], with each person's block H of the hat.

    Residuals are smaller than the errors behind them by this factor.
    """
    if basis.shape[-1] == 1:
        return influence / np.sqrt(1 - np.einsum("ecps,ecps->eps", basis, basis))[:, None]
    leverage, axes = np.linalg.eigh(np.einsum("ecps,ecpt->epst", basis, basis))
    along = np.einsum("epst,ekps->ekpt", axes, influence) / np.sqrt(1 - leverage)[:, None]
    return np.einsum("epst,ekpt->ekps", axes, along)
