"""Preconditioned L-BFGS steps on the log posterior."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rsdcm_bids.inference._spectral._likelihood import Evaluation
from rsdcm_bids.inference._spectral._posterior import Posterior

MEMORY = 6
MAX_STEP = 1.0
"""The largest change of any parameter in one step: all are of order one."""
BACKTRACK = 0.35
MAX_BACKTRACKS = 8


class Descent:
    """Keeps the likelihood's curvature from round to round, while the prior changes."""

    def __init__(self) -> None:
        self.history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
        self.length = 0.6

    def _direction(self, slope: np.ndarray, posterior: Posterior, temper: float) -> np.ndarray:
        pairs = [(s, temper * y + posterior.prior.times(s)) for s, y in self.history]
        pairs = [(s, y) for s, y in pairs if np.vdot(s, y) > 0]
        direction, weights = slope.copy(), []
        for s, y in reversed(pairs):
            weights.append(np.vdot(s, direction) / np.vdot(s, y))
            direction -= weights[-1] * y
        direction = posterior.solve(direction)
        for (s, y), weight in zip(pairs, reversed(weights), strict=True):
            direction += s * (weight - np.vdot(y, direction) / np.vdot(s, y))
        return direction

    def step(
        self,
        theta: np.ndarray,
        current: Evaluation,
        evaluate: Callable[[np.ndarray], Evaluation | None],
        posterior: Posterior,
        temper: float,
    ) -> tuple[np.ndarray, Evaluation, float]:
        """One step that lowers the cost and keeps A stable, and the fall that was expected."""
        prior_slope = posterior.prior.gradient(theta)
        slope = temper * current.gradient + current.barrier_gradient + prior_slope
        direction = self._direction(slope, posterior, temper)
        expected = np.vdot(slope, direction) / 2
        along = np.vdot(prior_slope, direction)
        curvature = np.vdot(direction, posterior.prior.times(direction))
        length = min(self.length, MAX_STEP / max(abs(direction).max(), 1e-300))
        for _ in range(MAX_BACKTRACKS):
            trial = evaluate(theta - length * direction)
            if trial is not None:
                change = temper * (trial.cost - current.cost) + trial.barrier - current.barrier
                if change - length * along + length**2 * curvature / 2 < 0:
                    bend = trial.gradient - current.gradient
                    bend += (trial.barrier_gradient - current.barrier_gradient) / temper
                    self.history.append((-length * direction, bend))
                    self.length = min(1.0, 2 * length)
                    return theta - length * direction, trial, expected
            length *= BACKTRACK
        self.history.clear()
        return theta, current, expected
