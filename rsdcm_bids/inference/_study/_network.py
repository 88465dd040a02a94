"""What is reported of a study's population."""

import numpy as np

from rsdcm_bids.inference._spectral._direction import direction_probability
from rsdcm_bids.inference._spectral._edges import weigh
from rsdcm_bids.inference._spectral._fit import Fitter
from rsdcm_bids.inference._spectral._summary import total_delay
from rsdcm_bids.inference._spectral._uncertainty import doubted, generous, inclusion
from rsdcm_bids.inference._study._consensus import Consensus
from rsdcm_bids.inference._study._protocol import Protocol
from rsdcm_bids.inference._study._records import Network

SHARED_DOUBT = 0.15
"""The relative error of an edge that more people do not reduce. It is that of the decay, with which
all of A is scaled, in simulations through the nonlinear Balloon model."""


def describe_population(
    fitter: Fitter[Consensus], protocol: Protocol, decays: np.ndarray
) -> Network:
    """`decays` are the people's mean. Only a loose prior ties the population's own to them."""
    search, own = fitter.search, np.eye(fitter.n, dtype=bool)
    estimate, blur = search.connectivity, protocol.blur(np.arange(fitter.n))
    allowed, people = fitter.hints.odds > 0, search.cohort.people

    def edges(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
        return np.where(people > 0, np.where(own, diagonal, matrix * allowed), np.nan)

    cavity, population, hints = doubted(search, blur), fitter.population, fitter.hints
    direction = direction_probability(weigh(cavity, population, hints))
    beliefs = weigh(cavity, generous(population), hints)
    decay = search.posterior.grouped_variance[:, 0] + search.variation.spread[0] / people.diagonal()
    variance = edges(beliefs.variance + (beliefs.mean - estimate) ** 2, decay)
    connectivity = edges(estimate, decays)
    return Network(
        connectivity,
        np.hypot(np.sqrt(variance), SHARED_DOUBT * connectivity),
        edges(inclusion(cavity, population, hints, search), 1.0),
        np.where(people > 0, np.where(allowed | allowed.T, direction, 0.5), np.nan),
        np.sqrt(edges(search.variation.edges, search.variation.spread[0])),
        total_delay(search.theta),
    )
