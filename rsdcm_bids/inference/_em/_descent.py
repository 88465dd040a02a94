"""L-BFGS on a cost plus the Gaussian priors, in the metric of the complete-data information."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._em._smoother import Moments
from rsdcm_bids.inference._em._state_space import StateSpace

MAX_STEP = 1.0
"""The largest change of any parameter in one step: all are of order one."""
BACKTRACK = 0.4
MAX_BACKTRACKS = 10
"""A failed step shrinks by BACKTRACK, this often at most."""
NEGLIGIBLE_GAIN = 1e-3
"""Nats. A step that promises less is not worth its evaluation."""
PATIENCE, LEVELLED_OFF = 5, 1.0
"""Steps, and nats. A smaller gain over that many steps is within the sampling error."""


class Point(NamedTuple):
    """Parameters, with a cost that leaves out the priors."""

    vector: np.ndarray
    cost: float
    gradient: np.ndarray
    model: StateSpace
    moments: Moments


class Prior(NamedTuple):
    """Independent normals, laid out like the parameters. A precision of zero is flat."""

    mean: np.ndarray
    precision: np.ndarray

    def cost(self, vector: np.ndarray) -> float:
        return float(self.precision @ (vector - self.mean) ** 2) / 2

    def slope(self, point: Point) -> np.ndarray:
        """The gradient of the point's cost and the prior's together."""
        return point.gradient + self.precision * (point.vector - self.mean)

    def add_to(self, blocks: list[np.ndarray]) -> list[np.ndarray]:
        """Information blocks with the prior precision added to their diagonals."""
        diagonals = _by_block(self.precision, blocks)
        return [b + d * np.eye(b.shape[1]) for b, d in zip(blocks, diagonals, strict=True)]


def _by_block(vector: np.ndarray, blocks: list[np.ndarray]) -> list[np.ndarray]:
    ends = np.cumsum([block.shape[0] * block.shape[1] for block in blocks])
    pieces = np.split(vector, ends[:-1])
    return [piece.reshape(*b.shape[:2], 1) for piece, b in zip(pieces, blocks, strict=True)]


def _solve(blocks: list[np.ndarray], vector: np.ndarray) -> np.ndarray:
    pieces = zip(blocks, _by_block(vector, blocks), strict=True)
    return np.concatenate([np.linalg.solve(block, piece).ravel() for block, piece in pieces])


def descend(
    evaluate: Callable[[np.ndarray], Point],
    information: Callable[[Point], list[np.ndarray]],
    point: Point,
    prior: Prior,
    steps: int,
) -> Point:
    """Up to `steps` steps, each of which lowers the cost plus the prior's.

    `evaluate` raises LinAlgError where the model is unstable, and the step is then shortened.
    """
    history: list[tuple[np.ndarray, np.ndarray]] = []
    costs: list[float] = []
    for _ in range(steps):
        costs.append(point.cost + prior.cost(point.vector))
        if len(costs) > PATIENCE and costs[-1 - PATIENCE] - costs[-1] < LEVELLED_OFF:
            break
        solve = partial(_solve, prior.add_to(information(point)))
        slope = prior.slope(point)
        direction = _direction(slope, history, solve, _stretch(history, solve))
        if slope @ direction < NEGLIGIBLE_GAIN:
            break
        better = _backtrack(evaluate, point, prior, direction)
        if better is None:
            break
        move, bend = better.vector - point.vector, prior.slope(better) - slope
        if move @ bend > 0:
            history.append((move, bend))
        point = better
    return point


def _stretch(
    history: list[tuple[np.ndarray, np.ndarray]], solve: Callable[[np.ndarray], np.ndarray]
) -> float:
    """How far the metric overstated the curvature along the last move."""
    return max([1.0] + [move @ bend / (bend @ solve(bend)) for move, bend in history[-1:]])


def _direction(
    slope: np.ndarray,
    history: list[tuple[np.ndarray, np.ndarray]],
    solve: Callable[[np.ndarray], np.ndarray],
    stretch: float,
) -> np.ndarray:
    """The inverse Hessian that the past moves and changes of slope imply, times the slope."""
    if not history:
        return stretch * solve(slope)
    move, bend = history[-1]
    weight = move @ slope / (move @ bend)
    rest = _direction(slope - weight * bend, history[:-1], solve, stretch)
    return rest + move * (weight - bend @ rest / (move @ bend))


def _backtrack(
    evaluate: Callable[[np.ndarray], Point], point: Point, prior: Prior, direction: np.ndarray
) -> Point | None:
    step = direction * min(1, MAX_STEP / abs(direction).max())
    for _ in range(MAX_BACKTRACKS):
        with suppress(np.linalg.LinAlgError):
            trial = evaluate(point.vector - step)
            if trial.cost + prior.cost(trial.vector) < point.cost + prior.cost(point.vector):
                return trial
        step = BACKTRACK * step
    return None
