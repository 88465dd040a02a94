"""From the state at the end of a fit to what is reported, in the user's order of regions."""

from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._records import Fit
from rsdcm_bids.inference._spectral import _edges
from rsdcm_bids.inference._spectral._fit import Fitter
from rsdcm_bids.inference._spectral._likelihood import observed_cost
from rsdcm_bids.inference._spectral._model import DELAY, SHAPE, split
from rsdcm_bids.model._hrf import TIMES, response_basis

INCLUSION_STEPS = 10


def _inclusion_probability(state: Fitter) -> np.ndarray:
    """The probability of each edge against its being zero, with no background to hide in."""
    if state.problem.temper == 1:
        return state.beliefs.probability
    start, weight = _edges.initial_population(state.n), state.problem.temper
    population = replace(state.population, background=start.background)
    density = weight * population.density + (1 - weight) * start.density
    population = replace(population, density=density)
    for _ in range(INCLUSION_STEPS):
        beliefs = _edges.weigh(state.cavity, population, state.problem.hints)
        population = beliefs.population
    return beliefs.probability


def _log_evidence(state: Fitter) -> float:
    """Laplace's approximation, with each pair's Gaussian site swapped for the sparse prior."""
    problem, cavity, groups = state.problem, state.cavity, state.groups
    fit = problem.temper * observed_cost(state.current, state.bins, problem.kept)
    grouped = groups.take(state.theta) - groups.centre
    regions = (np.vdot(grouped, groups.times(grouped)) + groups.log_det()) / 2
    precision = cavity.precision + state.sites.precision
    pair_det = precision * precision.T - (cavity.coupling + state.sites.coupling) ** 2
    edges = state.theta[:, : state.n] * (1 - np.eye(state.n))
    at_mode = np.vdot(edges, cavity.shift - cavity.times(edges) / 2)
    pairs = state.beliefs.log_normaliser - at_mode
    pairs += np.log(pair_det[np.triu_indices(state.n, 1)]).sum() / 2
    return float(pairs - fit - regions - state.posterior.log_det / 2)


def summarise(state: Fitter) -> Fit:
    """The fitted model."""
    problem, n, cavity = state.problem, state.n, state.cavity
    back, identity = np.argsort(problem.order), np.eye(n, dtype=bool)
    allowed = (problem.hints.odds > 0) | identity

    def edges(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
        return np.where(identity, diagonal, np.where(allowed, matrix, 0))[np.ix_(back, back)]

    decay, decay_sd = np.diag(state.theta), np.sqrt(state.posterior.grouped_variance[:, 0])
    connectivity = edges(state.theta[:, :n], decay)
    theta = np.hstack([connectivity, state.theta[back, n:]])
    probability = edges(np.minimum(_inclusion_probability(state), 1), 1.0)
    variance, covariance = _edges.invert_pairs(cavity.precision, cavity.coupling)
    unshrunk = variance * cavity.shift + covariance * cavity.shift.T
    local, basis = split(theta)[2], response_basis()
    shapes = zip(local[:, DELAY], basis[0] + local[:, SHAPE] @ basis[1:], strict=True)
    return Fit(
        connectivity=connectivity,
        support=probability > 0.5,
        functional_connectivity=state.process().correlation()[np.ix_(back, back)],
        hrf=np.array([np.interp(TIMES - delay, TIMES, shape) for delay, shape in shapes]),
        hrf_times=TIMES.copy(),
        log_evidence=_log_evidence(state),
        converged=state.converged,
        n_iter=state.rounds,
        band=problem.band,
        parameters={
            "theta": theta,
            "omega": state.model.omega,
            "responses": basis,
            "common": state.model.common,
            "blind": problem.blind[back],
            "gain": state.current.gain,
            "outside_frequency": problem.outside[0],
            "outside_power": problem.outside[1][:, back],
        },
        temper=problem.temper,
        common_signals=state.model.common.shape[1],
        uncertainty={
            "connectivity_sd": edges(np.sqrt(state.beliefs.variance), decay_sd),
            "inclusion_probability": probability,
            "unshrunk_connectivity": edges(unshrunk, decay),
            "unshrunk_sd": edges(np.sqrt(variance), decay_sd),
        },
    )
