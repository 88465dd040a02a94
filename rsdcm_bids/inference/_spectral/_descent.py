"""Preconditioned L-BFGS steps on the log posterior."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rsdcm_bids.inference._spectral._likelihood import Evaluation
from rsdcm_bids.inference._spectral._poles import MARGIN, Poles, slowest_rate
from rsdcm_bids.inference._spectral._posterior import Posterior
from rsdcm_bids.inference._spectral._prior import Prior

MEMORY = 6
FIRST_LENGTH = 0.6
"""The Fisher information understates the curvature far from the mode."""
MAX_STEP = 0.5
"""The largest change of any parameter in one step: all are of order one."""
APPROACH = 0.5
"""The largest share of its decay rate that a mode may lose in one step."""
REDUCTION = 0.05
"""A round's descent ends when what is left to gain has fallen to this share."""
NEGLIGIBLE = 0.005
"""Or to this much log posterior for each region."""
TRUST = 0.5
"""Share of the next step that is taken on trust. Overshooting would pass noise off as edges."""
GROWTH = 3.0
BACKTRACK = 0.35
MAX_BACKTRACKS = 8
MIN_SCALE = 0.2
"""The least factor on the posterior covariance, where the last step has shown it to be too wide."""

Evaluator = Callable[[np.ndarray], Evaluation | None]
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
    for mode in modes.tolist():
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


class Descent:
    """Keeps the likelihood's curvature from round to round, while the prior changes."""

    def __init__(self) -> None:
        self.history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=MEMORY)
        self.length = FIRST_LENGTH

    def _solver(self, posterior: Posterior, weight: float) -> Solver:
        """The inverse Hessian, by the two-loop recursion around the posterior covariance."""
        pairs = [(s, weight * y + posterior.prior.times(s)) for s, y in self.history]
        triples = [(s, y, sy) for s, y in pairs if (sy := np.vdot(s, y)) > 0]

        scale = 1.0
        if triples:
            _, y, sy = triples[-1]
            scale = float(np.clip(sy / np.vdot(y, posterior.solve(y)), MIN_SCALE, 1))

        def solve(vector: np.ndarray) -> np.ndarray:
            vector, shares = vector.copy(), []
            for s, y, sy in reversed(triples):
                shares.append(np.vdot(s, vector) / sy)
                vector -= shares[-1] * y
            vector = scale * posterior.solve(vector)
            for (s, y, sy), share in zip(triples, reversed(shares), strict=True):
                vector += s * (share - np.vdot(y, vector) / sy)
            return vector

        return solve

    def _direction(
        self, theta: np.ndarray, current: Evaluation, posterior: Posterior, weight: float
    ) -> tuple[np.ndarray, float]:
        """The quasi-Newton step, negated, and the fall in cost that it promises."""
        slope = weight * current.gradient + posterior.prior.gradient(theta)
        slope[:, : len(theta)] += current.poles.barrier_gradient
        solve = self._solver(posterior, weight)
        direction = _steer(solve(slope), solve, current.poles)
        return direction, float(np.vdot(slope, direction) / 2)

    def _search(
        self,
        theta: np.ndarray,
        current: Evaluation,
        evaluate: Evaluator,
        prior: Prior,
        weight: float,
        direction: np.ndarray,
    ) -> tuple[np.ndarray, Evaluation] | None:
        """A step against `direction` that lowers the cost, and the evaluation at its end."""
        length = min(self.length, MAX_STEP / max(float(abs(direction).max()), 1e-300))
        prior_slope, safe = prior.gradient(theta), min(current.poles.rates[0], MARGIN)
        for _ in range(MAX_BACKTRACKS):
            step = -length * direction
            trial = evaluate(theta + step)
            rate = trial.poles.rates[0] if trial else slowest_rate((theta + step)[:, : len(theta)])
            if rate < (1 - APPROACH) * safe:
                # Steering is only right to first order. More decay moves every pole back, exactly.
                step -= (safe - rate) * np.eye(*theta.shape)
                trial = evaluate(theta + step)
            if trial:
                change = weight * (trial.cost - current.cost)
                change += trial.poles.barrier - current.poles.barrier
                if change + np.vdot(step, prior_slope + prior.times(step) / 2) < 0:
                    self.length = min(1.0, GROWTH * length)
                    return step, trial
            length *= BACKTRACK
        return None

    def run(
        self,
        theta: np.ndarray,
        current: Evaluation,
        evaluate: Evaluator,
        posterior: Posterior,
        weight: float,
        steps: int,
    ) -> tuple[np.ndarray, Evaluation, np.ndarray]:
        """Lower the cost, keeping A stable. Returns θ, its evaluation and the way still to go."""
        direction, promised = self._direction(theta, current, posterior, weight)
        enough = max(REDUCTION * promised, NEGLIGIBLE * len(theta))
        for _ in range(steps):
            found = self._search(theta, current, evaluate, posterior.prior, weight, direction)
            if found is None:
                self.history.clear()
                return theta, current, np.zeros_like(theta)
            step, trial = found
            self.history.append((step, trial.gradient - current.gradient))
            theta, current = theta + step, trial
            direction, promised = self._direction(theta, current, posterior, weight)
            if promised < enough:
                break
        return theta, current, -TRUST * self.length * direction
