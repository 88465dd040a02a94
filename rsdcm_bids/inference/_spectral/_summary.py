"""From the state at the end of a fit to what is reported, in the user's order of regions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._priors import FIXED
from rsdcm_bids.inference._records import Fit
from rsdcm_bids.inference._spectral._fit import Fitter, log_evidence
from rsdcm_bids.inference._spectral._parameters import DECAY, connectivity, unpack
from rsdcm_bids.inference._spectral._search import ScanSearch, Search
from rsdcm_bids.inference._spectral._task_summary import (
    UNSTABLE_BASELINE,
    EffectEstimates,
    at_baseline,
    describe_task,
)
from rsdcm_bids.inference._spectral._uncertainty import (
    Uncertainty,
    measure_dispersion,
    widened,
)
from rsdcm_bids.model._hrf import TIMES, response_basis, transfer_functions
from rsdcm_bids.model._inputs import REFERENCE

MAX_VARIANCE = 2.5
"""The data have unit variance. A model with far more has learned to amplify the sample's noise."""

UNSHRUNK = ("unshrunk_connectivity", "unshrunk_sd")

Matrices = dict[str, np.ndarray]
"""[target, source], by their attribute's name on the estimators less the last underscore."""


def total_delay(theta: np.ndarray) -> np.ndarray:
    """Each region's delay about the mean: its own, and that of its response's shape at mid-band."""
    local, basis = unpack(theta), transfer_functions(np.array([REFERENCE]), response_basis())[0]
    delay = local.delay - np.angle(1 + local.shape @ basis[1:] / basis[0]) / REFERENCE
    return delay - delay.mean()


def sd_in_hz(theta: np.ndarray, sd: np.ndarray, decay_variance: np.ndarray) -> np.ndarray:
    """Of A, from that of B and the variance of each region's decay rate."""
    decay = theta[:, DECAY, None]
    own = np.where(np.eye(len(sd), dtype=bool), 0, decay * sd)
    return np.hypot(own, connectivity(theta) / decay * np.sqrt(decay_variance)[:, None])


def posterior_matrices(
    theta: np.ndarray, found: Uncertainty, decay_variance: np.ndarray, allowed: np.ndarray
) -> Matrices:
    """A's standard deviations and probabilities. Edges that are not `allowed` are surely zero."""
    own, either = np.eye(len(theta), dtype=bool), allowed | allowed.T
    return {
        "connectivity_sd": sd_in_hz(theta, found.sd, decay_variance) * (allowed | own),
        "inclusion_probability": np.where(own, 1.0, found.inclusion * allowed),
        "pair_probability": np.where(own, 1.0, found.pair * either),
        "direction_probability": np.where(either, found.direction, 0.5),
    }


def unshrunk(search: Search, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's estimate and standard error in Hz without its own prior. Decays keep theirs."""
    decay = search.theta[:, DECAY, None]
    estimate, variance, _ = widened(search, search.cavity, dispersion).moments()
    estimate, variance = decay * estimate, decay**2 * variance
    np.fill_diagonal(estimate, -decay)
    np.fill_diagonal(variance, search.posterior.region_variance[:, DECAY])
    return estimate, np.sqrt(variance)


class Found(NamedTuple):
    """How sure a fit is."""

    edges: Uncertainty
    effect_sd: np.ndarray
    freed: Search
    """The search behind the unshrunk estimates."""
    dispersion: float


def summarise(fitter: Fitter[ScanSearch]) -> Fit:
    """The model of one scan, with its uncertainty and correlations unless a check needs none."""
    search, found = fitter.search, None
    if not fitter.settings.estimate_only:
        dispersion, sd = measure_dispersion(search), search.effects
        cavity = widened(search, search.cavity, dispersion, search.problem.leak_variance)
        if fitter.effects is not None:
            sd = fitter.effects.sd(search.effect_cavity.dispersed(dispersion), search.effects)
        found = Found(fitter.edges.uncertainty(cavity, search.coupling), sd, search, dispersion)
    return describe(search, found, log_evidence(fitter), fitter.converged, fitter.rounds)


def _with_task(fit: Fit, search: ScanSearch, found: Found | None) -> Fit:
    """With the task's estimates, and with A at baseline where θ has it at the mean modulation."""
    task, evoked, back = (
        search.problem.settings.task,
        search.evoked,
        np.argsort(search.problem.order),
    )
    assert task is not None and evoked is not None
    estimates = EffectEstimates(search.effects, np.nan * search.effects, search.effect_cavity)
    if found is not None:
        cavity = found.freed.effect_cavity.dispersed(found.dispersion)
        estimates = EffectEstimates(search.effects, found.effect_sd, cavity)
    arrays = describe_task(evoked.inputs, task, search.theta[:, DECAY], back, estimates)
    fit = replace(fit, task=arrays | {"levels": evoked.levels})
    if not len(task.modulators):
        return fit
    averaged = {name: fit.uncertainty[name] for name in UNSHRUNK if found is not None}
    matrices = fit.uncertainty | {"connectivity": fit.connectivity}
    baseline = at_baseline(matrices, arrays, evoked.levels * task.scale[task.modulators])
    if baseline is None:
        return replace(fit, warnings=(UNSTABLE_BASELINE,))
    matrix = baseline.pop("connectivity")
    return replace(
        fit, connectivity=matrix, uncertainty=baseline, parameters=fit.parameters | averaged
    )


def describe(
    search: ScanSearch, found: Found | None, evidence: float, converged: bool, rounds: int
) -> Fit:
    """The model at the end of a search."""
    n, problem, model = len(search.theta), search.problem, search.model
    back, allowed = np.argsort(problem.order), problem.odds > 0
    square, free = np.ix_(back, back), allowed | np.eye(n, dtype=bool)
    theta = np.hstack(
        [(search.coupling * allowed)[square], search.theta[back, n + model.effects :]]
    )
    support, matrices, correlation = free[square], {}, np.full((n, n), np.nan)
    if found is not None:
        process, evoked = search.process(), search.evoked.covariance() if search.evoked else 0
        correlation = process.correlation(problem.mixing, evoked)[square]
        converged = converged and bool(np.diag(process.covariance).mean() < MAX_VARIANCE)
        decay_variance = search.posterior.region_variance[:, DECAY]
        estimate, error = unshrunk(found.freed, found.dispersion)
        matrices = posterior_matrices(search.theta, found.edges, decay_variance, allowed)
        if problem.settings.edge_prior.decay.level == FIXED:
            np.fill_diagonal(error, 0)
        matrices |= dict(zip(UNSHRUNK, (estimate * free, error * free), strict=True))
        matrices = {name: matrix[square] for name, matrix in matrices.items()}
        support = matrices["inclusion_probability"] > 0.5
    local, basis = unpack(theta), response_basis()
    shapes = zip(local.delay, basis[0] + local.shape @ basis[1:], strict=True)
    mixing = {} if problem.mixing is None else {"mixing": problem.mixing[square]}
    fit = Fit(
        connectivity=connectivity(theta),
        support=support,
        functional_connectivity=correlation,
        hrf=np.array([np.interp(TIMES - delay, TIMES, shape) for delay, shape in shapes]),
        hrf_times=TIMES.copy(),
        log_evidence=evidence,
        converged=converged,
        n_iter=rounds,
        band=problem.band,
        parameters={
            "theta": theta,
            "omega": model.omega,
            "responses": basis,
            "common": model.common,
            "blind": model.blind[back],
            "gain": search.current.gain,
            "outside_frequency": problem.outside[0],
            "outside_power": problem.outside[1][:, back],
            **mixing,
        },
        temper=search.temper,
        common_signals=model.common.shape[1],
        uncertainty=matrices,
        delay=total_delay(theta),
        blur=problem.blur,
        prior=str(problem.settings.prior),
        dispersion=None if found is None else found.dispersion,
    )
    return fit if search.evoked is None else _with_task(fit, search, found)
