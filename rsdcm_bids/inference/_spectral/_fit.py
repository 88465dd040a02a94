"""The fitting loop.

Each round takes a few steps towards the posterior mode under a Gaussian prior, then asks what the
data say of each edge and re-matches that Gaussian to the sparse prior.
"""

from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._records import Progress
from rsdcm_bids.inference._spectral import _common, _edges, _regions
from rsdcm_bids.inference._spectral._bins import pool
from rsdcm_bids.inference._spectral._censoring import complete
from rsdcm_bids.inference._spectral._descent import Descent, slope
from rsdcm_bids.inference._spectral._likelihood import Evaluation, evaluate
from rsdcm_bids.inference._spectral._model import GAIN, LEVEL, N_LOCAL, Model, spectra, split
from rsdcm_bids.inference._spectral._posterior import information, posterior
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._process import Process, binned_spectrum
from rsdcm_bids.inference._spectral._threads import Runner
from rsdcm_bids.model._hrf import response_basis, transfer_functions

MAX_ROUNDS = 80
TOLERANCE = 0.04
"""The fit has converged when a round moves A, and the sparse prior would move it, by less than
this share of its posterior standard deviation (root mean square over all entries)."""
STEPS = 3
"""The most descent steps in a round. The prior changes too much for more to pay."""
SMALL_FALL = 0.3
"""Log posterior for each region. A step that expects less is the round's last."""
SETTLING = 4
"""Rounds after which A has taken shape. From then on, common signals can be dropped and the
population of edges is learned faster."""
POPULATION_STEPS = 3
SITE_STEP = 0.8
CALMING = 12
"""The round from which the sites' step shrinks, to still edges that swing in and out."""
MAX_EXTRAPOLATION = 0.1
"""Hz. How far the Gaussian approximation is trusted to place the mode beyond the last step."""
STALE = 0.2
"""Relative change of θ after which the information and the censored volumes are renewed."""


class Fitter:
    """The state of one fit."""

    def __init__(self, problem: Problem, run: Runner) -> None:
        self.problem, self.run, self.bins = problem, run, problem.bins
        settings, omega = problem.settings, problem.bins.omega
        loadings, common = _common.candidates(self.bins, problem.filtered, settings.common_signals)
        self.n = len(loadings)
        basis = transfer_functions(omega, response_basis())
        self.model = Model(settings.noise, omega, basis, common, problem.blind)
        self.groups = _regions.initial_groups(self.n, loadings.shape[1], settings)
        self.sites = _edges.initial_sites(problem.hints.odds, problem.correlation)
        self.population = _edges.initial_population(self.n, problem.temper)
        self.theta = self._start(loadings)
        self.descent = Descent()
        self.determined = 0.0
        """How many edges the data have determined."""
        self.rounds, self.converged = 0, False
        self._refresh()
        self._renew_information()

    def _start(self, loadings: np.ndarray) -> np.ndarray:
        """No connections, and gains and noise that give about the data's power."""
        theta = np.zeros((self.n, self.n + loadings.shape[1] + N_LOCAL))
        theta[np.arange(self.n)[:, None], self.groups.column] = self.groups.centre
        _, theta_loadings, local = split(theta)
        theta_loadings[:] = loadings
        count, power = self.bins.count, self.bins.power().mean(1)
        factors = spectra(theta, self.model)
        unit = (abs(factors.response) ** 2 * factors.drive)[:, 0]
        unit /= self.bins.omega**2 + theta[0, 0] ** 2
        own = max(1 - (loadings**2).sum(1).mean() / np.average(power, weights=count), 0.1)
        local[:, GAIN] = np.log(own * (count @ power) / (count @ unit)) / 2
        if self.problem.settings.snr is None and not self.problem.filtered[-1]:
            local[:, LEVEL] = np.log(own * power[-3:].mean())
        return theta

    def _evaluate(self, theta: np.ndarray) -> Evaluation | None:
        return evaluate(theta, self.model, self.bins, self.problem.filtered, self.run)

    def _refresh(self) -> None:
        current = self._evaluate(self.theta)
        if current is None:
            raise np.linalg.LinAlgError("the likelihood cannot be evaluated at the current point")
        self.current = current

    def _renew_information(self) -> None:
        self.information = information(self.theta, self.model, self.bins.count, self.run)
        self.anchor = self.theta

    def process(self) -> Process:
        problem = self.problem
        spectrum = binned_spectrum(self.theta, self.model, self.current.gain, self.run)
        t_r = problem.settings.t_r
        return Process(t_r, problem.band, self.bins.frequency, spectrum, *problem.outside)

    def _prior(self) -> Prior:
        """The round's prior.

        The data fix edges relative to the decay better than they fix either. At the joint mode the
        edges' prior would therefore drag all of A towards zero, which the marginal posterior does
        not do. A factor (decay level)^determined, linearised here, cancels the drag.
        """
        groups, centre = self.groups, self.groups.centre.copy()
        push = self.determined / np.trace(self.theta)
        centre[0] += push * (groups.spread[0] + self.n * groups.level[0])
        return Prior(self.sites, replace(groups, centre=centre))

    def _descend(self) -> None:
        """Step towards the mode, and leave in `cavity` what the data say of the edges."""
        weight, n = self.problem.weight, self.n
        self.posterior = posterior(
            self.information, weight * self.problem.kept, self._prior(), self.run
        )
        for _ in range(STEPS):
            self.theta, self.current, expected = self.descent.step(
                self.theta, self.current, self._evaluate, self.posterior, weight
            )
            if expected < SMALL_FALL * n:
                break
        rest = self.posterior.solve(slope(self.theta, self.current, self.posterior, weight))
        rest = np.clip(rest[:, :n], -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION)
        self.cavity = self.posterior.cavity(self.theta[:, :n] - rest)

    def _weigh_edges(self) -> None:
        for _ in range(POPULATION_STEPS if self.rounds > SETTLING else 1):
            self.beliefs = _edges.weigh(self.cavity, self.population, self.problem.hints)
            self.population = self.beliefs.population

    def _update_priors(self) -> None:
        beliefs, step = self.beliefs, SITE_STEP * min(1, CALMING / self.rounds)
        self.sites = _edges.match(self.cavity, beliefs, self.sites, step)
        drag = np.vdot(beliefs.mean, self.cavity.shift - self.cavity.times(beliefs.mean))
        drag = np.clip(drag, 0, 2 * beliefs.probability.sum())
        self.determined += step / 2 * (drag - self.determined)
        scatter, settings = self.posterior.scatter, self.problem.settings
        self.groups = _regions.learn_spreads(self.groups, self.theta, scatter, settings)

    def _update_common_signals(self) -> bool:
        """Re-estimate their spectra and drop those not worth keeping. True if any was dropped."""
        problem, loadings, old = self.problem, split(self.theta)[1], self.model.common
        common = _common.update_spectra(old, self.bins, problem.filtered, self.current)
        keep = np.ones(loadings.shape[1], bool)
        if problem.settings.common_signals is None and self.rounds >= SETTLING:
            keep = _common.worth_keeping(
                loadings,
                self.groups.spread[1:-N_LOCAL],
                self.posterior.grouped_variance[:, 1:-N_LOCAL],
                old,
                self.bins,
                self.current,
                problem.weight * problem.kept,
            )
        self.model = replace(self.model, common=common[:, keep])
        if keep.all():
            return False
        local = np.ones(N_LOCAL, bool)
        self.theta = self.theta[:, np.r_[np.ones(self.n, bool), keep, local]]
        groups = _regions.initial_groups(self.n, int(keep.sum()), problem.settings)
        self.groups = replace(groups, spread=self.groups.spread[np.r_[True, keep, local]])
        self.descent = Descent()
        return True

    def _update_likelihood(self) -> None:
        """Renew what the likelihood holds fixed within a round."""
        problem, has_signals = self.problem, bool(self.model.common.size)
        moved = np.linalg.norm(self.theta[:, : self.n] - self.anchor[:, : self.n])
        stale = self.rounds <= 2 or moved > STALE * np.linalg.norm(self.theta[:, : self.n])
        stale |= self.rounds % SETTLING == 0 and isinstance(self.information, np.ndarray)
        fill = problem.kept < 1 and (stale or self.rounds in (SETTLING, 2 * SETTLING))
        if has_signals:
            stale |= self._update_common_signals()
        if fill:
            self.bins = pool(complete(problem.gaps, self.process()), problem.settings.t_r, problem.band)
        if has_signals or fill:
            self._refresh()
        if stale:
            self._renew_information()

    def fit(self, progress: Progress | None) -> None:
        """Run rounds until A stops moving."""
        while True:
            self.rounds += 1
            before = self.theta[:, : self.n]
            self._descend()
            self._weigh_edges()
            after = self.theta[:, : self.n]
            pending = self.beliefs.mean + np.diag(np.diag(after)) - after
            movement = max(np.linalg.norm(after - before), np.linalg.norm(pending))
            doubt = np.sqrt(self.beliefs.variance.sum() + self.posterior.grouped_variance[:, 0].sum())
            self.converged = bool(self.rounds > SETTLING + 1 and movement < TOLERANCE * doubt)
            if DEBUG:
                print(self.rounds, f"cost {self.current.cost:.1f} mv {np.linalg.norm(after - before) / doubt:.3f} {np.linalg.norm(pending) / doubt:.3f} k {self.model.common.shape[1]} T {self.problem.temper} diag {np.diag(after).mean():.2f} bar {self.current.poles.barrier:.1f} len {self.descent.length:.2f}", np.round(list(vars(self.population).values()), 3), DEBUG(after, self.problem.order) if callable(DEBUG) else "")
            if progress:
                progress(self.rounds)
            if self.converged or self.rounds == MAX_ROUNDS:
                LAST.update(vars(self))
                return
            self._update_priors()
            self._update_likelihood()


DEBUG = False
LAST = {}
