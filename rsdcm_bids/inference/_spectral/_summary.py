"""From the state at the end of a fit to what is reported, in the user's order of regions."""

import numpy as np

from rsdcm_bids.inference._records import Fit
from rsdcm_bids.inference._spectral._edges import Sites
from rsdcm_bids.inference._spectral._fit import Fitter
from rsdcm_bids.inference._spectral._likelihood import observed_cost
from rsdcm_bids.inference._spectral._model import REFERENCE
from rsdcm_bids.inference._spectral._parameters import unpack
from rsdcm_bids.inference._spectral._search import ScanSearch, Search
from rsdcm_bids.inference._spectral._uncertainty import Uncertainty, uncertainty
from rsdcm_bids.model._hrf import TIMES, response_basis, transfer_functions


def data_cost(search: ScanSearch) -> float:
    """The negative log likelihood of the standardised data as given."""
    problem = search.problem
    cost = observed_cost(search.current, search.bins, problem.kept)
    return cost + mixing_cost(problem.mixing, problem.kept * search.bins.count.sum())


def mixing_cost(mixing: np.ndarray | None, frequencies: float) -> float:
    """The Jacobian of unmixing this many complex Fourier coefficients."""
    return 0.0 if mixing is None else float(2 * frequencies * np.linalg.slogdet(mixing)[1])


def _log_evidence(state: Fitter[ScanSearch]) -> float:
    """Laplace's approximation, with each pair's Gaussian site swapped for the sparse prior."""
    search, groups, cavity = state.search, state.groups, state.search.cavity
    grouped = groups.take(search.theta) - groups.centre
    regions = (np.vdot(grouped, groups.times(grouped)) + groups.log_det()) / 2
    precision = cavity.precision + state.sites.precision
    pair_det = precision * precision.T - (cavity.coupling + state.sites.coupling) ** 2
    edges = search.connectivity * (1 - np.eye(state.n))
    at_mode = np.vdot(edges, cavity.shift - cavity.times(edges) / 2)
    pairs = state.beliefs.log_normaliser - at_mode
    pairs += np.log(pair_det[np.triu_indices(state.n, 1)]).sum() / 2
    fit = search.temper * data_cost(search)
    return float(pairs - fit - regions - search.posterior.log_det / 2)


def total_delay(theta: np.ndarray) -> np.ndarray:
    """Each region's delay about the mean: its own, and that of its response's shape at mid-band."""
    local, basis = unpack(theta), transfer_functions(np.array([REFERENCE]), response_basis())[0]
    delay = local.delay - np.angle(1 + local.shape @ basis[1:] / basis[0]) / REFERENCE
    return delay - delay.mean()


def unshrunk(search: Search, cavity: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's estimate and standard error without its own prior. The decays keep theirs."""
    estimate, variance, _ = cavity.moments()
    np.fill_diagonal(estimate, np.diag(search.theta))
    np.fill_diagonal(variance, search.posterior.grouped_variance[:, 0])
    return estimate, np.sqrt(variance)


def summarise(state: Fitter[ScanSearch]) -> Fit:
    """The model that was fitted under the sparse prior."""
    search = state.search
    problem, doubts = search.problem, None
    if not problem.settings.rough:
        doubts = uncertainty(search, state.population, state.hints, problem.blur)
    return describe(
        search, search.cavity, doubts, _log_evidence(state), state.converged, state.rounds
    )


def describe(
    search: ScanSearch,
    cavity: Sites,
    doubts: Uncertainty | None,
    log_evidence: float,
    converged: bool,
    rounds: int,
) -> Fit:
    """The model at the end of a search that has checked `has_exploded`.

    `cavity` gives the unshrunk estimates. A rough fit has no `doubts`, and needs no check: it
    leaves out the correlations as well.
    """
    n = len(search.theta)
    problem, model = search.problem, search.model
    back, identity = np.argsort(problem.order), np.eye(n, dtype=bool)
    allowed, square = (problem.odds > 0) | identity, np.ix_(back, back)

    def edges(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
        return np.where(identity, diagonal, np.where(allowed, matrix, 0))[square]

    decay, decay_sd = np.diag(search.theta), np.sqrt(search.posterior.grouped_variance[:, 0])
    connectivity = edges(search.connectivity, decay)
    theta = np.hstack([connectivity, search.theta[back, n:]])
    support, matrices, correlation = connectivity != 0, {}, np.full((n, n), np.nan)
    if doubts is not None:
        correlation = search.fitted.correlation(problem.mixing)[square]
        estimate, error = unshrunk(search, cavity)
        matrices = {
            "connectivity_sd": edges(doubts.sd, decay_sd),
            "inclusion_probability": edges(doubts.inclusion, 1.0),
            "direction_probability": np.where(allowed | allowed.T, doubts.direction, 0.5)[square],
            "unshrunk_connectivity": edges(estimate, decay),
            "unshrunk_sd": edges(error, decay_sd),
        }
        support = matrices["inclusion_probability"] > 0.5
    local, basis = unpack(theta), response_basis()
    shapes = zip(local.delay, basis[0] + local.shape @ basis[1:], strict=True)
    mixing = {} if problem.mixing is None else {"mixing": problem.mixing[square]}
    return Fit(
        connectivity=connectivity,
        support=support,
        functional_connectivity=correlation,
        hrf=np.array([np.interp(TIMES - delay, TIMES, shape) for delay, shape in shapes]),
        hrf_times=TIMES.copy(),
        log_evidence=log_evidence,
        converged=converged,
        n_iter=rounds,
        band=problem.band,
        parameters={
            "theta": theta,
            "omega": model.omega,
            "responses": basis,
            "common": model.common,
            "blind": model.blind[back],
            "shared": model.shared[back],
            "shared_spectra": model.shared_spectra,
            "gain": search.current.gain,
            "outside_frequency": problem.outside[0],
            "outside_power": problem.outside[1][:, back],
            **mixing,
        },
        temper=search.temper,
        common_signals=model.common.shape[1],
        uncertainty=matrices,
        delay=total_delay(theta),
        blur=None if problem.blur is None else problem.blur.size,
    )
