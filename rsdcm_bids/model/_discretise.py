"""Exact sampling of the linear stochastic dynamics."""

import numpy as np
from scipy.linalg import expm


def dynamics(
    connectivity: np.ndarray, drive_rates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Drift M and unit noise intensity of the state: x for white drive, else [w; x].

    With `drive_rates` λ [region], M = [[diag λ, 0], [I, A]] and noise enters w alone.
    """
    n = len(connectivity)
    if drive_rates is None:
        return connectivity, np.eye(n)
    drift, intensity = np.zeros((2, 2 * n, 2 * n))
    drift[:n, :n], drift[n:, :n], drift[n:, n:] = np.diag(drive_rates), np.eye(n), connectivity
    intensity[:n, :n] = np.eye(n)
    return drift, intensity


def discretise(
    drift: np.ndarray, intensity: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Transition exp(M step) and noise covariance ∫ exp(M t) W exp(Mᵀ t) dt over one step.

    Van Loan's block exponential holds exp(-M t), which swamps the result when M is fast. So it
    is taken over a short time and doubled up.
    """
    n = len(drift)
    doublings = int(np.ceil(np.log2(max(np.linalg.norm(drift, 1) * step, 1))))
    block = np.block([[drift, intensity], [np.zeros((n, n)), -drift.T]])
    exponential = expm(block * step / 2**doublings)
    transition = exponential[:n, :n]
    covariance = exponential[:n, n:] @ transition.T
    for _ in range(doublings):
        covariance = covariance + transition @ covariance @ transition.T
        transition = transition @ transition
    return transition, (covariance + covariance.T) / 2


def propagate(transition: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """States [time, state] of z(k) = F z(k-1) + shocks(k), from z(-1) = 0."""
    states = shocks.copy()
    for previous, current in zip(states[:-1], states[1:], strict=True):
        current += transition.dot(previous)
    return states


def matrix_root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root, which unlike Cholesky's exists for a singular covariance."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
