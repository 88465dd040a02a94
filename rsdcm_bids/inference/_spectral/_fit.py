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
from rsdcm_bids.inference._spectral._descent import Descent
from rsdcm_bids.inference._spectral._likelihood import Evaluation, evaluate
from rsdcm_bids.inference._spectral._model import N_LOCAL, Model
from rsdcm_bids.inference._spectral._posterior import information, posterior
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._process import Process, binned_spectrum
from rsdcm_bids.inference._spectral._start import starting_point
from rsdcm_bids.inference._spectral._threads import Runner
from rsdcm_bids.model._hrf import response_basis, transfer_functions

MAX_ROUNDS = 60
TOLERANCE, MAX_PENDING = 0.04, 0.25
"""The fit has converged when a round moves A by less than TOLERANCE, and A is within MAX_PENDING
of the mean under the sparse prior. Both are root mean squares, in posterior standard deviations."""
EARLY_STEPS, STEPS = 3, 5
"""The most descent steps in a round. At first the prior changes too much for more to pay."""
WARM_UP = 2
"""Rounds in which the edges are too rough to learn their population from."""
SETTLING = 4
"""Rounds after which A has taken shape. From then on, common signals can be dropped and the
population of edges is learned faster."""
POPULATION_STEPS = 2
FIRST_STEP, MIN_STEP = 0.85, 0.05
PROGRESS, CALMING = 0.85, 0.6
"""When a round leaves more than PROGRESS of the distance to the sparse prior's answer, rival edges
are swinging in and out, and the priors' step shrinks by CALMING."""
TRUSTED_LENGTH = 0.5
"""Shorter descent steps show that θ is far from the mode, so that its cavities mean little."""
MAX_EXTRAPOLATION = 0.1
"""Hz. How far the Gaussian approximation is trusted to place the mode beyond the last step."""
MAX_VARIANCE, CHECK_EVERY = 2.5, 8
"""The data have unit variance. A model with far more has learned to amplify the sample's noise."""
SIGNAL_TEMPER = 0.7
"""The temper's power when common signals are judged. At 1, short scans lose real shared noise;
at 0, long ones keep marginal signals that differ from day to day."""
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
        self.theta = starting_point(problem, self.model, self.groups, loadings)
        self.descent = Descent()
        self.determined = 0.0
        """How many edges the data have determined."""
        self.rounds, self.step = 0, FIRST_STEP
        self.converged = self.overfitted = False
        self._refresh()
        self._renew_information()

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
        not do. A factor (decay level)^determined cancels the drag.

        Levels on a log scale lose their information as they run off to infinity, and Fisher steps
        then explode. The curvature that the information omits is about the gradient's size.
        """
        groups, level = self.groups, self.groups.take(self.theta).mean(0)
        curvature = 2 * abs(groups.take(self.current.gradient).sum(0)) * self.problem.weight
        force = np.zeros_like(level)
        force[0], curvature[0] = self.determined / level[0], self.determined / level[0] ** 2
        curvature[1:-N_LOCAL] = 0
        return Prior(self.sites, groups.tilted(level, force, curvature))

    def _descend(self) -> None:
        """Step towards the mode, and leave in `cavity` what the data say of the edges."""
        weight, n = self.problem.weight, self.n
        self.posterior = posterior(
            self.information, weight * self.problem.kept, self._prior(), self.run
        )
        steps = EARLY_STEPS if self.rounds <= SETTLING else STEPS
        self.theta, self.current, rest = self.descent.run(
            self.theta, self.current, self._evaluate, self.posterior, weight, steps
        )
        rest = np.clip(rest[:, :n], -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION)
        self.cavity = self.posterior.cavity(self.theta[:, :n] + rest)

    def _update_priors(self) -> None:
        """Move the priors, by the share `step`, towards what the data suggest."""
        beliefs, hints, step = self.beliefs, self.problem.hints, self.step
        warm = self.rounds > WARM_UP
        step *= min(1, self.descent.length / TRUSTED_LENGTH)
        for _ in range(POPULATION_STEPS if self.rounds > SETTLING else int(warm)):
            self.population = self.population.towards(beliefs.population, step)
            self.population = self.population.limited(self.problem.max_inputs / (self.n - 1))
            beliefs = _edges.weigh(self.cavity, self.population, hints)
        self.sites = _edges.match(self.cavity, beliefs, self.sites, step)
        drag = np.vdot(beliefs.mean, self.cavity.shift - self.cavity.times(beliefs.mean))
        drag = np.clip(drag, 0, 2 * beliefs.probability.sum())
        self.determined += warm * step / 2 * (drag - self.determined)
        scatter, settings = self.posterior.scatter, self.problem.settings
        spread = _regions.learn_spreads(self.groups, self.theta, scatter, settings)
        self.groups = replace(self.groups, spread=self.groups.spread ** (1 - step) * spread**step)

    def _update_common_signals(self) -> bool:
        """Re-estimate their spectra and drop those not worth keeping. True if any was dropped."""
        problem, old = self.problem, self.model.common
        common = _common.update_spectra(old, self.bins, problem.filtered, self.current)
        keep = np.ones(old.shape[1], bool)
        if problem.settings.common_signals is None and self.rounds >= SETTLING:
            weight = problem.kept * problem.temper**SIGNAL_TEMPER
            keep = _common.worth_keeping(old, self.bins, self.current, weight)
        self.model = replace(
            self.model, common=(old ** (1 - self.step) * common**self.step)[:, keep]
        )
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
        stale |= self.rounds % SETTLING == 0
        fill = problem.kept < 1 and stale
        if has_signals:
            stale |= self._update_common_signals()
        if fill:
            self.bins = pool(
                complete(problem.gaps, self.process()), problem.settings.t_r, problem.band
            )
        if has_signals or fill:
            self._refresh()
        if stale:
            self._renew_information()

    def _distances(self, before: np.ndarray) -> tuple[float, float]:
        """How far A has moved, and how far the sparse prior would move it, in posterior SDs."""
        after = self.theta[:, : self.n]
        pending = self.beliefs.mean + np.diag(np.diag(after)) - after
        doubt = np.sqrt(self.beliefs.variance.sum() + self.posterior.grouped_variance[:, 0].sum())
        return np.linalg.norm(after - before) / doubt, np.linalg.norm(pending) / doubt

    def fit(self, progress: Progress | None) -> None:
        """Run rounds until A stops moving."""
        previous = np.inf
        while True:
            self.rounds += 1
            before = self.theta[:, : self.n]
            self._descend()
            self.beliefs = _edges.weigh(self.cavity, self.population, self.problem.hints)
            moved, pending = self._distances(before)
            settled = self.rounds > SETTLING + 1
            self.converged = bool(settled and moved < TOLERANCE and pending < MAX_PENDING)
            if progress:
                progress(self.rounds)
            last = self.converged or self.rounds == MAX_ROUNDS
            if last or self.rounds % CHECK_EVERY == 0:
                self.fitted = self.process()
                self.overfitted = np.diag(self.fitted.covariance()).mean() > MAX_VARIANCE
            if last or self.overfitted:
                self.converged &= not self.overfitted
                return
            if settled and pending > PROGRESS * previous:
                self.step = max(CALMING * self.step, MIN_STEP)
            previous = pending
            self._update_priors()
            self._update_likelihood()
