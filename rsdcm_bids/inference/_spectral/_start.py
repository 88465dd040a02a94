"""Where the fit starts."""

import numpy as np

from rsdcm_bids.inference._spectral._common import Correlation, find_shared
from rsdcm_bids.inference._spectral._model import Model, spectra
from rsdcm_bids.inference._spectral._parameters import N_LOCAL, unpack
from rsdcm_bids.inference._spectral._poles import MARGIN, slowest_rate
from rsdcm_bids.inference._spectral._prior import Groups
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.model._hrf import response_basis, transfer_functions

SHRINKAGE = 0.6
"""Weight of the identity in the correlations that the starting network reproduces."""
MIN_OWN_POWER = 0.1
"""The least share of the power that the regions start with, whatever the common signals take."""


def symmetric_network(correlation: np.ndarray, odds: np.ndarray, decay: float) -> np.ndarray:
    """A stable A without directions. Its slow activity has covariance A⁻², so it already holds the
    strong shared modes of a real scan, from which Newton steps would otherwise be wild."""
    identity = np.eye(len(odds))
    values, vectors = np.linalg.eigh(SHRINKAGE * identity + (1 - SHRINKAGE) * correlation)
    edges = decay * (vectors / np.sqrt(values)) @ vectors.T
    diagonal = identity * edges.trace() / len(edges)
    edges *= odds > 0
    while slowest_rate(diagonal + edges) < MARGIN:
        edges *= 0.9
    return diagonal + edges


def initial_model(problem: Problem, known: Correlation | None = None) -> tuple[Model, np.ndarray]:
    """The model, and the loadings that its common signals start from."""
    settings, omega = problem.settings, problem.bins.omega
    shared = find_shared(problem.bins, problem.filtered, settings.signals, known)
    basis = transfer_functions(omega, response_basis())
    fixed = problem.blind, shared.noise, shared.noise_spectra
    return Model(settings.noise, omega, basis, shared.spectra, *fixed), shared.loadings


def starting_point(
    problem: Problem, model: Model, groups: Groups, loadings: np.ndarray
) -> np.ndarray:
    """θ at the priors' centres, with gains and noise that give about the data's power."""
    n, signals = loadings.shape
    theta = np.zeros((n, n + signals + N_LOCAL))
    theta[np.arange(n)[:, None], groups.column] = groups.centre
    p = unpack(theta)
    connectivity, common = p.connectivity, p.loadings
    connectivity[:] = symmetric_network(problem.correlation, problem.odds, groups.centre[0])
    common[:] = loadings
    count, power = problem.bins.count, problem.bins.power().mean(1)
    factors = spectra(theta, model)
    rates = np.linalg.eigvalsh(connectivity + connectivity.T) / 2
    unit = (
        abs(factors.response) ** 2 * factors.drive / (model.omega[:, None] ** 2 + rates**2)
    ).mean(1)
    own = max(1 - (loadings**2).sum(1).mean() / np.average(power, weights=count), MIN_OWN_POWER)
    p.gain[:] = np.log(own * (count @ power) / (count @ unit)) / 2
    if problem.settings.snr is None and not problem.filtered[-1]:
        p.noise[:] = np.log(own * power[-3:].mean())
    return theta
