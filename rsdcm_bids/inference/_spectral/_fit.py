"""The fitting loop."""

from dataclasses import dataclass, replace

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.inference._records import Fit, Progress, Run, Settings
from rsdcm_bids.inference._spectral import _common, _edges, _regions
from rsdcm_bids.inference._spectral._bins import MIN_COEFFICIENTS, pool
from rsdcm_bids.inference._spectral._censoring import Gaps, complete
from rsdcm_bids.inference._spectral._descent import Descent
from rsdcm_bids.inference._spectral._likelihood import evaluate
from rsdcm_bids.inference._spectral._model import COLOUR, DELAY, GAIN, LEVEL, SHAPE, N_LOCAL, Model, spectra, split
from rsdcm_bids.inference._spectral._posterior import information, posterior, FullPosterior
from rsdcm_bids.inference._spectral._preprocessing import (
    blind_directions, bridge, find_passband, outside_spectrum, standardise,
)
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._process import Process, binned_spectrum
from rsdcm_bids.inference._spectral._threads import Runner
from rsdcm_bids.model._hrf import TIMES, response_basis, transfer_functions

MAX_ROUNDS = 60
STEPS = 2
TOLERANCE = 0.005
WARM = 1
PRUNE_FROM = 4
PRUNE = 1.0
HYPER = 2
DEBUG = False
SKEW = 0.0
TEMPER = None
LAST = {}


def fit(runs: list[Run], settings: Settings, progress, run: Runner) -> Fit:
    t_r = settings.t_r
    runs = standardise(runs)
    n = runs[0].series.shape[1]
    bridged = [bridge(r) for r in runs]
    passband = find_passband(bridged, t_r)
    band = settings.band or passband.band
    outside = outside_spectrum(bridged, t_r)
    bins = pool([s[None] for s in bridged], t_r, band)
    if bins.count.sum() < MIN_COEFFICIENTS:
        raise InputError("too few volumes")
    filtered = passband.filtered(bins.frequency)
    kept = sum(r.keep.sum() for r in runs) / sum(len(r.keep) for r in runs)
    rng = np.random.default_rng(settings.random_state)
    gaps = [Gaps(r, t_r, rng) for r in runs]
    odds = np.ones((n, n)) if settings.structure is None else settings.structure.copy()
    np.fill_diagonal(odds, 0)
    if odds.any():
        odds /= odds[odds > 0].mean()
    loadings, common = _common.candidates(bins, settings.common_signals)
    power = bins.power().mean(1)
    typical = np.where(filtered, np.interp(bins.frequency, bins.frequency[~filtered], power[~filtered]) if not filtered.all() else power, power)
    typical = _common._smoother(len(power)) @ typical / _common._smoother(len(power)).sum(1)
    if filtered.any():
        common = common * (typical / power)[:, None] ** filtered[:, None]
    typical /= bins.count @ typical / bins.count.sum()
    model = Model(settings.noise, bins.omega, transfer_functions(bins.omega, response_basis()), common, blind_directions(runs))
    initial = groups = _regions.initial_groups(n, loadings.shape[1], settings)
    theta = np.zeros((n, n + loadings.shape[1] + N_LOCAL))
    theta[np.arange(n)[:, None], groups.column] = groups.centre
    split(theta)[1][:] = loadings
    unit = spectra(theta, model)
    unit = (abs(unit.response) ** 2 * unit.drive)[:, 0] / (bins.omega**2 + theta[0, 0] ** 2)
    own = np.maximum(1 - (loadings**2).sum(1).mean() / (bins.count @ power / bins.count.sum()), 0.1)
    split(theta)[2][:, GAIN] = np.log(own * (bins.count @ power) / (bins.count @ unit)) / 2
    if settings.snr is None:
        split(theta)[2][:, LEVEL] = np.log(0.1 if filtered[-1] else own * power[-3:].mean())
    sites, population = _edges.initial_sites(odds), _edges.initial_population(n)
    temper = settings.temper or 1.0
    descent = Descent()
    calls = [0]
    tilt = np.zeros((n, n))
    if SKEW:
        from lab import skew_tilt
        tilt = SKEW * skew_tilt(runs, bridged, t_r)

    def cost(t):
        calls[0] += 1
        return evaluate(t, model, bins, filtered, run)

    def process():
        return Process(t_r, band, bins.frequency, binned_spectrum(theta, model, current.gain, run), *outside)

    current = cost(theta)
    converged, previous, moved = False, theta[:, :n], np.inf
    for iteration in range(1, MAX_ROUNDS + 1):
        if moved > 0.1 or isinstance(post, FullPosterior) and moved > 0.02:
            fisher = information(theta, model, bins.count, run)
            moved = 0.0
        prior = Prior(sites, groups)
        post = posterior(fisher, temper * kept, prior, run)
        for _ in range(STEPS + (iteration == 1)):
            theta, current, expected = descent.step(theta, current, cost, post, temper)
            if expected < 0.01:
                break
        slope = temper * current.gradient + current.barrier_gradient + prior.gradient(theta)
        mean = theta - post.solve(slope)
        cavity = post.cavity(mean[:, :n])
        for _ in range(HYPER):
            beliefs = _edges.weigh(cavity, population, odds, tilt)
            population = beliefs.population
        change = np.linalg.norm(theta[:, :n] - previous) / np.linalg.norm(previous)
        moved += change
        previous = theta[:, :n]
        off = beliefs.mean - theta[:, :n]
        np.fill_diagonal(off, 0)
        gap = np.linalg.norm(off) / np.linalg.norm(previous)
        if DEBUG:
            print(iteration, calls[0], f"cost {current.cost:.1f} exp {expected:.2f} ch {change:.4f} gap {gap:.4f} k {model.common.shape[1]} T {temper:.2f} diag {np.diag(theta).mean():.2f} bar {current.barrier:.1f}", np.round(list(vars(population).values()), 4), DEBUG(theta[:, :n]) if callable(DEBUG) else "")
        if progress:
            progress(iteration)
        if iteration > PRUNE_FROM + 1 and max(change, gap) < TOLERANCE:
            converged = True
            break
        if iteration == MAX_ROUNDS:
            break
        if iteration >= WARM:
            sites = _edges.match(cavity, beliefs, sites, _edges.DAMPING)
            groups = _regions.learn_spreads(groups, initial, theta, post.scatter)
        if settings.temper is None and TEMPER:
            temper = TEMPER(locals())
        stale = False
        if kept < 1:
            bins = pool(complete(gaps, process()), t_r, band)
            stale = True
        k = model.common.shape[1]
        if k:
            worth = temper * kept * _common.worth(model.common, bins, current)
            model = replace(model, common=_common.update_spectra(model.common, bins, current, typical))
            stale = True
            if settings.common_signals is None and iteration >= PRUNE_FROM:
                u = split(theta)[1]
                sp = groups.spread[1:1 + k]
                occam = (((u - u.mean(0)) ** 2).sum(0) / sp + np.log(np.maximum(sp / post.grouped_variance[:, 1:1 + k], 1)).sum(0)) / 2 + 3
                if DEBUG: print("   worth", worth.round(), occam.round())
                stay = worth > PRUNE * occam
                if not stay.all():
                    theta = theta[:, np.r_[np.ones(n, bool), stay, np.ones(N_LOCAL, bool)]]
                    model = replace(model, common=model.common[:, stay])
                    initial = _regions.initial_groups(n, int(stay.sum()), settings)
                    groups = replace(initial, spread=groups.spread[np.r_[True, stay, np.ones(N_LOCAL, bool)]])
                    descent.history.clear()
                    moved = np.inf
        if stale:
            current = cost(theta)

    LAST.update(locals())
    connectivity = np.where((odds > 0) | np.eye(n, dtype=bool), theta[:, :n], 0)
    local = split(theta)[2]
    basis = response_basis()
    hrf = basis[0] + local[:, SHAPE] @ basis[1:]
    sd = np.sqrt(beliefs.variance + np.diag(post.grouped_variance[:, 0]))
    probability = beliefs.probability + np.eye(n)
    det = cavity.precision * cavity.precision.T - cavity.coupling**2
    raw = (cavity.precision.T * cavity.shift - cavity.coupling * cavity.shift.T) / det
    raw_sd = np.sqrt(cavity.precision.T / det)
    np.fill_diagonal(raw, np.diag(connectivity))
    np.fill_diagonal(raw_sd, np.diag(sd))
    values = groups.take(theta) - groups.centre
    m = mean[:, :n] - np.diag(np.diag(mean))
    evidence = (
        -temper * (current.cost - (1 - kept) * (current.cost - current.quadratic + n * bins.count.sum()))
        - np.vdot(values, groups.times(values)) / 2 - groups.log_det() / 2 - post.log_det / 2
    )
    pv = (cavity.precision + sites.precision); pc = cavity.coupling + sites.coupling
    ld = np.log(pv * pv.T - pc**2); np.fill_diagonal(ld, 0)
    evidence += beliefs.log_normaliser + ld.sum() / 4 - np.vdot(cavity.shift, m) + np.vdot(m, cavity.times(m)) / 2
    return Fit(
        connectivity, probability > 0.5, process().correlation(), hrf, TIMES, float(evidence), converged, iteration, band,
        {"theta": theta, "omega": model.omega, "responses": basis, "common": model.common, "blind": model.blind, "gain": current.gain,
         "outside_frequency": outside[0], "outside_power": outside[1]},
        float(temper), model.common.shape[1],
        {"connectivity_sd": sd, "inclusion_probability": probability, "unshrunk_connectivity": raw, "unshrunk_sd": raw_sd},
    )
