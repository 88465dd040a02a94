"""The fit of one scan under a study's prior."""

from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._records import Fit, Scan
from rsdcm_bids.inference._spectral._direction import stronger
from rsdcm_bids.inference._spectral._edges import Sites
from rsdcm_bids.inference._spectral._fit import LARGE
from rsdcm_bids.inference._spectral._parameters import columns
from rsdcm_bids.inference._spectral._posterior import posterior
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._search import ScanSearch, Search
from rsdcm_bids.inference._spectral._summary import data_cost, describe
from rsdcm_bids.inference._spectral._threads import Runner
from rsdcm_bids.inference._spectral._uncertainty import Uncertainty, doubted
from rsdcm_bids.inference._study._drag import drags, lifted
from rsdcm_bids.inference._study._member import entries, stabilised
from rsdcm_bids.inference._study._records import Study

MAX_ROUNDS, STEPS = 20, 5
"""Rounds, and descent steps in each. Under a fixed prior, few rounds are needed."""
RENEWALS, LARGE_RENEWALS = (1, 3), (1, 2)
"""Rounds after which the information and the censored volumes of a cold start are renewed."""
TOLERANCE, LARGE_TOLERANCE = 0.02, 0.12
"""The change of A in the last round, as a share of its departure from the study's. A large model
has many slow modes at the barrier, which go on jostling without making it any better."""
RELEASE = 3.0
"""An edge's prior is halved where it says this many times as much as the scan does."""
FREE_DELAY, FREE_GAIN, FREE_SHAPE = 9.0, 1.0, 9.0
"""Where nothing is believed: the variances of a delay in s², of a log gain, and of a response's
shape in those of the Balloon model."""


def settle(
    search: Search, prior: Prior, centre: np.ndarray, cold: bool = False
) -> tuple[bool, int]:
    """Find the mode under `prior`. Returns whether it was found, and the rounds taken."""
    renewals, tolerance = RENEWALS, TOLERANCE
    if len(centre) >= LARGE:
        renewals, tolerance = LARGE_RENEWALS, LARGE_TOLERANCE
    for rounds in range(1, MAX_ROUNDS + 1):
        before = search.connectivity
        drag = drags(search.theta - centre, prior, search.temper)
        search.descend(lifted(search, prior, drag), STEPS)
        moved = np.linalg.norm(search.connectivity - before)
        departure = np.linalg.norm(search.connectivity - centre[:, : len(centre)])
        if cold and rounds in renewals:
            search.renew()
        elif moved <= tolerance * departure:
            return True, rounds
    return False, MAX_ROUNDS


def free_cavity(search: Search, prior: Prior) -> Sites:
    """What the data say of each pair, free of the beliefs that would pass a difference on to it.

    What a prior holds back of one parameter goes into the edges that resemble it. Late responders
    would seem to have other connections, and so would the neighbours of an edge that really
    differs. One Newton step therefore releases the delays, gains and shapes of the responses, and
    the edges that the scan can determine by itself.
    """
    n, groups = len(search.theta), prior.groups
    at, spread = columns(n, search.model.common.shape[1]), groups.spread.copy()
    spread[groups.column[0] == at.delay] = FREE_DELAY / search.temper
    spread[groups.column[0] == at.gain] = FREE_GAIN
    spread[np.isin(groups.column[0], at.shape)] = FREE_SHAPE
    precision = prior.sites.precision
    told = search.cavity.precision / (precision + np.eye(n))
    kept = 1 / (1 + (RELEASE * told) ** 2)
    sites = Sites(kept * precision, prior.sites.coupling, kept * prior.sites.shift)
    free = Prior(sites, replace(groups, spread=spread))
    wider = posterior(search.information, search.weight * search.evidence.kept, free, search.run)
    step = wider.solve(prior.gradient(search.theta) - free.gradient(search.theta))
    return wider.cavity(search.connectivity + step[:, :n])


def _uncertainty(
    study: Study, search: ScanSearch, prior: Prior, regions: np.ndarray
) -> Uncertainty:
    """What a scan leaves to the prior, it inherits of the population's own error."""
    own, network = np.ix_(regions, regions), study.network
    _, variance, covariance = doubted(search, search.problem.blur).joined(prior.sites).moments()
    inherited = variance * prior.sites.precision * np.nan_to_num(network.connectivity_sd[own])
    variance = variance + inherited**2
    edges, apart = search.connectivity, 1 - np.eye(len(regions))
    pairs = np.array([edges, edges.T]), np.array([variance, variance.T]), covariance * apart
    direction = np.where(apart, stronger(*pairs), 0.5)
    inclusion = np.nan_to_num(network.inclusion_probability[own])
    return Uncertainty(np.sqrt(variance), inclusion, (direction + 1 - direction.T) / 2)


def _log_evidence(search: ScanSearch, prior: Prior, centre: np.ndarray) -> float:
    """Laplace's approximation."""
    departure, precision = search.theta - centre, prior.sites.precision
    log_det = search.posterior.log_det + prior.groups.log_det()
    log_det -= np.log(precision[precision > 0]).sum()
    distance = np.vdot(departure, prior.times(departure))
    return float(-search.temper * data_cost(search) - (distance + log_det) / 2)


def refit(study: Study, scan: Scan, run: Runner) -> Fit:
    """The model over the scan's own regions, whose numbers it keeps as `study_regions`."""
    problem = study.protocol.pose(scan)
    regions = scan.regions[problem.order]
    centre = study.centre[entries(regions, study.centre)]
    model = study.protocol.model(problem, regions)[0]
    search = ScanSearch(problem, model, stabilised(centre), study.temper, run)
    prior = study.variation.prior(centre, regions, study.protocol.held)
    converged, rounds = settle(search, prior, centre, cold=True)
    converged = not search.has_exploded() and converged
    doubts = _uncertainty(study, search, prior, regions)
    fit = describe(
        search,
        free_cavity(search, prior),
        doubts,
        _log_evidence(search, prior, centre),
        converged,
        rounds,
    )
    return replace(fit, parameters=fit.parameters | {"study_regions": scan.regions})


def deviation(study: Study, fit: Fit) -> np.ndarray:
    """The z-score of each entry of a refit's A. Zero where the anatomy forbids the edge."""
    regions, found = fit.parameters["study_regions"], fit.uncertainty
    variance = found["unshrunk_sd"] ** 2 + study.variation.edges[np.ix_(regions, regions)]
    z = study.reference.deviation(regions, found["unshrunk_connectivity"], variance)
    return np.where(found["unshrunk_sd"] > 0, z, 0.0)
