"""From the state at the end of a fit to what is reported, in the user's order of regions."""

from dataclasses import astuple, replace

import numpy as np

from rsdcm_bids.inference._records import Fit
from rsdcm_bids.inference._spectral import _edges
from rsdcm_bids.inference._spectral._fit import Fitter
from rsdcm_bids.inference._spectral._likelihood import observed_cost
from rsdcm_bids.inference._spectral._model import DELAY, SHAPE, split
from rsdcm_bids.model._hrf import TIMES, response_basis

INCLUSION_STEPS = 10
OVERCONFIDENCE = 1.25
"""How much more the score varies than the Fisher information says, in simulations through the
nonlinear Balloon model. The reported uncertainty allows for it."""


def _uncertainty(state: Fitter) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's standard deviation about the estimate, and its probability against zero."""
    hints, temper = state.problem.hints, state.problem.temper
    cavity = _edges.Sites(*(matrix / OVERCONFIDENCE for matrix in astuple(state.cavity)))
    beliefs = _edges.weigh(cavity, state.population, hints)
    sd = np.sqrt(beliefs.variance + (beliefs.mean - state.theta[:, : state.n]) ** 2)
    if temper < 1:
        # Take away the diffuse background, in which an "absent" edge would not be zero.
        start = _edges.initial_population(state.n)
        population = start.towards(state.population, temper)
        population = replace(population, background=start.background)
        for _ in range(INCLUSION_STEPS):
            beliefs = _edges.weigh(cavity, population, hints)
            population = population.towards(beliefs.population, temper)
    return sd, np.minimum(beliefs.probability, 1)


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
    sd, probability = _uncertainty(state)
    probability = edges(probability, 1.0)
    variance, covariance = _edges.invert_pairs(cavity.precision, cavity.coupling)
    unshrunk = variance * cavity.shift + covariance * cavity.shift.T
    local, basis = split(theta)[2], response_basis()
    shapes = zip(local[:, DELAY], basis[0] + local[:, SHAPE] @ basis[1:], strict=True)
    return Fit(
        connectivity=connectivity,
        support=probability > 0.5,
        functional_connectivity=state.fitted.correlation()[np.ix_(back, back)],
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
            "connectivity_sd": edges(sd, decay_sd),
            "inclusion_probability": probability,
            "unshrunk_connectivity": edges(unshrunk, decay),
            "unshrunk_sd": edges(np.sqrt(variance), decay_sd),
        },
    )
