"""One scan's fit under the sparse prior.

Each round takes a few steps towards the posterior mode under a Gaussian prior, then asks what the
data say of each edge and re-matches that Gaussian to the sparse prior.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsdcm_bids.inference._spectral import _edges, _regions
from rsdcm_bids.inference._spectral._bursts import direction_scores
from rsdcm_bids.inference._spectral._parameters import N_LOCAL
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._search import Search
from rsdcm_bids.inference._spectral._start import initial_model, starting_point
from rsdcm_bids.inference._spectral._threads import Runner

MAX_ROUNDS = 60
TOLERANCE, MAX_PENDING = 0.04, 0.25
"""The fit has converged when a round moves A by less than TOLERANCE, and A is within MAX_PENDING
of the mean under the sparse prior. Both are root mean squares, in posterior standard deviations."""
EARLY_STEPS, STEPS = 3, 5
"""The most descent steps in a round. At first the prior changes too much for more to pay."""
WARM_UP = 2
"""Rounds in which the edges are too rough to learn their population from."""
SETTLING = 4
"""Rounds after which A has taken shape, and the population of edges is learned faster."""
SPARSE_ROUNDS = 6
"""The first rounds, in which regions may have no more inputs than a sparse network's have."""
FIRST_STEP, MIN_STEP = 0.85, 0.05
PROGRESS, CALMING = 0.85, 0.6
"""When a round leaves more than PROGRESS of the distance to the sparse prior's answer, rival edges
are swinging in and out, and the priors' step shrinks by CALMING."""
TRUSTED_LENGTH = 0.5
"""Shorter descent steps show that θ is far from the mode, so that its cavities mean little."""
MAX_VARIANCE, CHECK_EVERY = 2.5, 8
"""The data have unit variance. A model with far more has learned to amplify the sample's noise."""
FREQUENCIES_PER_INPUT, MIN_INPUTS = 12.0, 3.0
"""With fewer data for each input, false edges explain noise, the learned density rises, and that
lets in more false edges."""


class Fitter:
    """The state of one fit."""

    def __init__(self, problem: Problem, temper: float, run: Runner) -> None:
        model, loadings = initial_model(problem)
        self.n, signals = loadings.shape
        self.beliefs_of_regions = _regions.beliefs(signals, problem.settings, temper)
        self.groups = _regions.initial_groups(self.n, self.beliefs_of_regions)
        self.hints = _edges.Hints(problem.odds, np.sqrt(temper) * direction_scores(problem.runs))
        self.sites = _edges.initial_sites(problem.odds, problem.correlation)
        self.population = _edges.initial_population(self.n, temper)
        theta = starting_point(problem, model, self.groups, loadings)
        self.search = Search(problem, model, theta, temper, run)
        samples = self.search.weight * problem.kept * problem.bins.count.sum()
        self.max_inputs = max(samples / FREQUENCIES_PER_INPUT, MIN_INPUTS)
        """The most strong inputs that the prior may expect a region to have."""
        self.used = np.zeros((self.n, self.n))
        """Each edge's probability in the prior under which θ was last fitted."""
        self.determined = 0.0
        """How many edges the data have determined."""
        self.rounds, self.step, self.pending = 0, FIRST_STEP, np.inf
        self.converged = self.finished = False

    def _prior(self) -> Prior:
        """The round's prior.

        The data fix edges relative to the decay better than they fix either. At the joint mode the
        edges' prior would therefore drag all of A towards zero, which the marginal posterior does
        not do. A factor (decay level)^determined cancels the drag.

        Levels on a log scale lose their information as they run off to infinity, and Fisher steps
        then explode. The curvature that the information omits is about the gradient's size.
        """
        groups, search = self.groups, self.search
        level = groups.take(search.theta).mean(0)
        curvature = 2 * abs(groups.take(search.current.gradient).sum(0)) * search.weight
        force = np.zeros_like(level)
        force[0], curvature[0] = self.determined / level[0], self.determined / level[0] ** 2
        curvature[1:-N_LOCAL] = 0
        return Prior(self.sites, groups.tilted(level, force, curvature))

    def _weigh(self) -> _edges.Beliefs:
        budget = _edges.EXPECTED_INPUTS * self.n if self.rounds < SPARSE_ROUNDS else np.inf
        return _edges.weigh(self.search.cavity, self.population, self.hints, budget)

    def _update_priors(self) -> None:
        """Move the priors, by the share `step`, towards what the data suggest."""
        search, cavity, beliefs = self.search, self.search.cavity, self.beliefs
        step = self.step * min(1, search.descent.length / TRUSTED_LENGTH)
        for _ in range((self.rounds > WARM_UP) + (self.rounds > SETTLING)):
            self.population = self.population.towards(beliefs.population, step)
            self.population = self.population.limited(self.max_inputs / (self.n - 1))
            beliefs = self._weigh()
        self.sites = _edges.match(cavity, beliefs, self.sites, step)
        self.used = beliefs.probability
        if self.rounds > WARM_UP:
            drag = max(np.vdot(beliefs.mean, cavity.shift - cavity.times(beliefs.mean)), 0)
            self.determined += step / 2 * (drag - self.determined)
        spread = _regions.learn_spreads(
            self.groups, search.theta, search.posterior.scatter, self.beliefs_of_regions
        )
        self.groups = replace(self.groups, spread=self.groups.spread ** (1 - step) * spread**step)

    def _round(self) -> None:
        search = self.search
        if self.rounds:
            self._update_priors()
            if self.rounds <= WARM_UP or self.rounds % SETTLING == 0 or search.stale:
                search.renew()
        self.rounds += 1
        before = search.connectivity
        search.descend(self._prior(), EARLY_STEPS if self.rounds <= SETTLING else STEPS)
        self.beliefs = beliefs = self._weigh()

        after = search.connectivity
        doubt = np.sqrt(beliefs.variance.sum() + search.posterior.grouped_variance[:, 0].sum())
        moved = np.linalg.norm(after - before) / doubt
        pending = np.linalg.norm(beliefs.mean + np.diag(np.diag(after)) - after) / doubt
        if self.rounds >= SPARSE_ROUNDS:
            self.converged = bool(moved < TOLERANCE and pending < MAX_PENDING)
            if self.rounds > SPARSE_ROUNDS and pending > PROGRESS * self.pending:
                self.step = max(CALMING * self.step, MIN_STEP)
        self.pending = pending
        self.finished = self.converged or self.rounds == MAX_ROUNDS
        if self.finished or self.rounds % CHECK_EVERY == 0:
            self.fitted = search.process()
            if np.diag(self.fitted.covariance()).mean() > MAX_VARIANCE:
                self.converged, self.finished = False, True

    def fit(self, tick: Callable[[], None] | None = None, until: int = MAX_ROUNDS) -> None:
        """Run rounds until A stops moving, or up to the round `until`."""
        while not self.finished and self.rounds < until:
            self._round()
            if tick:
                tick()
