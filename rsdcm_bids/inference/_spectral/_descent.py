"""Preconditioned L-BFGS steps on the log posterior."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rsdcm_bids.inference._spectral._likelihood import Evaluation
from rsdcm_bids.inference._spectral._poles import Poles
from rsdcm_bids.inference._spectral._posterior import Posterior

MEMORY = 6
FIRST_LENGTH = 0.6
"""The Fisher information understates the curvature far from the mode."""
MAX_STEP = 1.0
"""The largest change of any parameter in one step: all are of order one."""
APPROACH = 0.5
"""The largest share of its decay rate that a mode may lose in one step."""
BACKTRACK = 0.35
MAX_BACKTRACKS = 8

Solver = Callable[[np.ndarray], np.ndarray]


def _steer(direction: np.ndarray, solve: Solver, poles: Poles) -> np.ndarray:
    """Add the barrier's curvature, and as much more as keeps slow modes off the axis.

    Without it the line search would shorten the whole step for the sake of one mode.
    """
    n = len(direction)
    loss = poles.changes(direction[:, :n])
    modes = np.flatnonzero((poles.stiffness > 0) | (loss > APPROACH * poles.rates))
    if not len(modes):
        return direction
    responses = []
    for mode in modes:
        normal = np.zeros_like(direction)
        normal[:, :n] = poles.normal(mode)
        responses.append(solve(normal))
    gram = np.array([poles.changes(response[:, :n])[modes] for response in responses])
    softness = 1 / (poles.stiffness[modes] + 0.1 / np.diag(gram))
    for _ in range(30):
        forces = np.linalg.solve(gram + np.diag(softness), loss[modes])
        too_far = softness * forces > APPROACH * poles.rates[modes]
        if not too_far.any():
            break
        softness[too_far] /= 2
    return direction - np.tensordot(forces, responses, 1)


def slope(theta: np.ndarray, current: Evaluation, posterior: Posterior, weight: float) -> np.ndarray:
    """The gradient of the negative log posterior."""
    total = weight * current.gradient + posterior.prior.gradient(theta)
    total[:, : len(theta)] += current.poles.barrier_gradient
    return total


class Descent:
    """Keeps the likelihood's curvature from round to round, while the prior changes."""

    def __init__(self) -> None:
        self.history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
        self.length = FIRST_LENGTH

    def _solver(self, posterior: Posterior, weight: float) -> Solver:
        """The inverse Hessian, by the two-loop recursion around the posterior covariance."""
        pairs = [(s, weight * y + posterior.prior.times(s)) for s, y in self.history]
        triples = [(s, y, sy) for s, y in pairs if (sy := np.vdot(s, y)) > 0]

        def solve(vector: np.ndarray) -> np.ndarray:
            vector, shares = vector.copy(), []
            for s, y, sy in reversed(triples):
                shares.append(np.vdot(s, vector) / sy)
                vector -= shares[-1] * y
            vector = posterior.solve(vector)
            for (s, y, sy), share in zip(triples, reversed(shares), strict=True):
                vector += s * (share - np.vdot(y, vector) / sy)
            return vector

        return solve

    def step(
        self,
        theta: np.ndarray,
        current: Evaluation,
        evaluate: Callable[[np.ndarray], Evaluation | None],
        posterior: Posterior,
        weight: float,
    ) -> tuple[np.ndarray, Evaluation, float]:
        """One step that lowers the cost and keeps A stable, and the fall that was expected."""
        solve, gradient = self._solver(posterior, weight), slope(theta, current, posterior, weight)
        direction = _steer(solve(gradient), solve, current.poles)
        expected = float(np.vdot(gradient, direction) / 2)
        along = np.vdot(posterior.prior.gradient(theta), direction)
        curvature = np.vdot(direction, posterior.prior.times(direction))
        length = min(self.length, MAX_STEP / max(abs(direction).max(), 1e-300))
        for _ in range(MAX_BACKTRACKS):
            trial = evaluate(theta - length * direction)
            if trial is not None:
                change = weight * (trial.cost - current.cost) + length**2 * curvature / 2
                change += trial.poles.barrier - current.poles.barrier - length * along
                if change < 0:
                    self.history.append((-length * direction, trial.gradient - current.gradient))
                    self.length = min(1.0, 2 * length)
                    return theta - length * direction, trial, expected
            length *= BACKTRACK
        self.history.clear()
        return theta, current, expected
