"""MAP-EM with sparse Bayesian learning: each A_ij has the prior N(0, γ_ij), and γ is learned."""

from functools import partial
from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._em._descent import Point, Prior, descend
from rsdcm_bids.inference._em._expected import expected_cost, information
from rsdcm_bids.inference._em._parameters import (
    MIN_DECAY,
    RATE_SPREAD,
    START_DECAY,
    START_RATE,
    Problem,
)
from rsdcm_bids.inference._em._smoother import invert, smooth
from rsdcm_bids.inference._em._state_space import StateSpace
from rsdcm_bids.inference._records import Progress

TOLERANCE = 1e-2
"""The paper's stopping rule: ‖ΔA‖ / ‖A‖ over one iteration. The paper gives no value. Past this,
plain EM creeps on for dozens of iterations that do not bring A nearer the truth in simulations."""
ACCELERATED_TOLERANCE = 5e-3
"""An accelerated fit settles in fewer updates of γ than pruning needs, so it is held longer."""
MAX_ITERATIONS = 300
"""About five times what a fit usually takes."""
PINNED_DECAY = 1.5 * MIN_DECAY
"""Shortened steps bring a mode this near to its limit, but never onto it."""
RUNAWAY_RATE = 10.0
"""Hz, far past what BOLD resolves. A gets there to cancel a signal that was regressed out."""
M_STEPS = 2
"""Steps up the expected log posterior in each iteration. Any rise keeps EM's guarantee."""

ACCELERATE_VOLUMES = 12
"""Kept volumes a region from which the fit is accelerated, and warms up before γ is updated.

EM learns the direction of an edge slowly, slowest under coloured drive, and γ meanwhile prunes
what it has not yet learned. But with few volumes the dense A of the warm-up overfits: in
simulations it helped at 43 and at 15 volumes a region, and harmed at 6.
"""
WARM_UP_RATE, WARM_UP_RANGE = 0.5, (15, 120)
"""Steps of the warm-up for each volume a region, and their limits. Long series need the most, and
on short ones stopping early holds the overfitting back."""
WARM_UP_DECAY_SD = 0.3
"""Hz. In the warm-up alone, self-connections are held this near their start. Otherwise a dense A
can trade a region's decay for a feedback loop, and γ then prunes the decay."""

MIN_VARIANCE = 1e-10
"""Floor of γ, which keeps the prior precision finite."""
EXACT_REGIONS = 20
"""Up to here the update of γ inverts the whole n² by n² precision of A. Beyond, where that would
cost more than the smoother, it inverts each row's block."""


class Estimate(NamedTuple):
    point: Point
    prior: Prior
    converged: bool
    n_iter: int


def _volumes_a_region(problem: Problem) -> float:
    return float(sum(run.keep.sum() for run in problem.runs) / len(problem.variance))


def can_accelerate(problem: Problem) -> bool:
    return _volumes_a_region(problem) >= ACCELERATE_VOLUMES


def estimate(
    problem: Problem, vector: np.ndarray, accelerate: bool, progress: Progress | None = None
) -> Estimate:
    """Iterate from the parameters `vector` until A settles."""
    n = len(problem.variance)
    # By the circular law, edges of variance 1/n are as large as a stable A = -I allows.
    variances = START_DECAY**2 * np.where(np.eye(n), 1, 1 / n)
    point = expectation(problem, vector)
    if accelerate:
        point = _warm_up(problem, point, variances)
        variances = update_variances(problem, point, variances)

    step, tolerance = (
        (accelerated_step, ACCELERATED_TOLERANCE) if accelerate else (em_step, TOLERANCE)
    )
    for iteration in range(1, MAX_ITERATIONS + 1):
        before, prior = point, make_prior(problem, vector, variances)
        point = step(problem, point, prior)
        variances = update_variances(problem, point, variances)
        if progress:
            progress(iteration)
        old, new = (problem.split(each.vector).connectivity for each in (before, point))
        if converged := bool(np.linalg.norm(new - old) < tolerance * np.linalg.norm(new)):
            break
    return Estimate(point, prior, converged and _is_interior(new), iteration)


def _warm_up(problem: Problem, point: Point, variances: np.ndarray) -> Point:
    prior = make_prior(problem, point.vector, variances)
    np.fill_diagonal(problem.split(prior.mean).connectivity, START_DECAY)
    np.fill_diagonal(problem.split(prior.precision).connectivity, WARM_UP_DECAY_SD**-2)
    steps = int(np.clip(WARM_UP_RATE * _volumes_a_region(problem), *WARM_UP_RANGE))
    return accelerated_step(problem, point, prior, steps)


def _is_interior(connectivity: np.ndarray) -> bool:
    """A also stops changing when a trend pins it at the edge of stability, or when it runs off."""
    slowest = -np.linalg.eigvals(connectivity).real.max()
    return bool(slowest > PINNED_DECAY and abs(connectivity).max() < RUNAWAY_RATE)


def make_prior(problem: Problem, vector: np.ndarray, variances: np.ndarray) -> Prior:
    """The priors at γ = `variances`. Those of the two noise levels are flat."""
    prior = Prior(np.zeros_like(vector), np.zeros_like(vector))
    problem.split(prior.mean).log_rates[:] = np.log(-START_RATE)
    precision = problem.split(prior.precision)
    precision.connectivity[:] = 1 / variances
    precision.response[:] = 1
    precision.log_rates[:] = RATE_SPREAD**-2
    return prior


def expectation(problem: Problem, vector: np.ndarray, model: StateSpace | None = None) -> Point:
    """The E step. The point's cost is minus the log likelihood."""
    model = model or problem.state_space(vector)
    moments = smooth(model, problem.runs)
    _, gradient = expected_cost(problem, vector, model, moments)
    return Point(vector, -moments.log_likelihood, gradient, model, moments)


def em_step(problem: Problem, point: Point, prior: Prior, steps: int = M_STEPS) -> Point:
    """The M step from a point's moments, and the E step at its result."""

    def expected(vector: np.ndarray, model: StateSpace | None = None) -> Point:
        model = model or problem.state_space(vector)
        return Point(vector, *expected_cost(problem, vector, model, moments), model, moments)

    moments = point.moments
    first = expected(point.vector, point.model)
    best = descend(expected, partial(information, problem), first, prior, steps)
    return expectation(problem, best.vector, best.model)


def accelerated_step(problem: Problem, point: Point, prior: Prior, steps: int = M_STEPS) -> Point:
    """`em_step` with a fresh E step after each move, so that it climbs the log posterior itself.

    The quasi-Newton update then learns how much of the complete-data information is missing
    (Jamshidian and Jennrich 1997). The fixed points are EM's.
    """
    return descend(
        partial(expectation, problem), partial(information, problem), point, prior, steps
    )


def update_variances(problem: Problem, point: Point, variances: np.ndarray) -> np.ndarray:
    """γ ← a² + the posterior variance of a (Wipf and Nagarajan 2010).

    The variance is that in the regression of x(k+1) - x(k) on TR x(k), whose noise is the x block
    of Q. By Woodbury's identity it is the paper's γ - γ² φᵀ (Φ Γ Φᵀ + Q ⊗ I)⁻¹ φ.
    """
    n, allowed = len(variances), problem.allowed
    noise_precision, _ = invert(point.model.process_covariance[-n:, -n:])
    design = problem.t_r**2 * point.moments.previous[-n:, -n:]
    prior_precision = 1 / np.where(allowed, variances, MIN_VARIANCE)
    if n <= EXACT_REGIONS:
        precision = np.kron(noise_precision, design) + np.diag(prior_precision.ravel())
        posterior = invert(precision)[0].diagonal().reshape(n, n)
    else:
        rows = noise_precision.diagonal()[:, None, None] * design
        rows += prior_precision[:, :, None] * np.eye(n)
        posterior = np.linalg.inv(rows).diagonal(axis1=1, axis2=2)
    return np.maximum(problem.split(point.vector).connectivity ** 2 + posterior, MIN_VARIANCE)


def log_evidence(problem: Problem, point: Point, prior: Prior) -> float:
    """Laplace's approximation, with the complete-data information as the curvature.

    That overstates the curvature, so each free parameter is charged somewhat too much.
    """
    blocks = information(problem, point)
    posterior = sum(np.linalg.slogdet(block)[1].sum() for block in prior.add_to(blocks))
    occam = posterior - np.log(prior.precision[prior.precision > 0]).sum()
    return float(-point.cost - prior.cost(point.vector) - occam / 2)
