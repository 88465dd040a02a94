"""A fit under the sparse prior.

Each round takes a few steps towards the posterior mode under a Gaussian prior, then asks what the
data say of each edge and re-matches that Gaussian to the sparse prior.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from rsdcm_bids.inference._spectral import _edges, _regions
from rsdcm_bids.inference._spectral._bursts import direction_scores
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._search import ScanSearch, Search
from rsdcm_bids.inference._spectral._start import initial_model, starting_point
from rsdcm_bids.inference._spectral._threads import Runner

MAX_ROUNDS = 60
"""Several times what a fit usually takes."""
TOLERANCE, MAX_PENDING, MAX_DRIFT = 0.1, 0.25, 0.01
"""The fit has converged when a round moves A by less than TOLERANCE, and A is within MAX_PENDING
of the mean under the sparse prior. Both are root mean squares, in posterior standard deviations.
The mean decay, which settles last, must also change by less than the share MAX_DRIFT."""
EARLY_STEPS, STEPS = 3, 5
"""The most descent steps in a round. At first the prior changes too much for more to pay."""
WARM_UP = 2
"""Rounds in which the edges are too rough to learn their population from."""
SETTLING = 4
"""Rounds after which A has taken shape, and the population of edges is learned faster."""
SPARSE_ROUNDS = 6
"""The first rounds, in which regions may have no more inputs than a sparse network's have."""
CROWDED = 6.0
"""Regions for each Fourier frequency, at full weight, from which that limit is never lifted. Chance
then offers so many good false edges that they would flood in. It fades fast with fewer regions."""
FIRST_STEP, MIN_STEP = 0.85, 0.05
"""The share of the way by which a round moves the priors. See CALMING."""
PROGRESS, CALMING = 0.85, 0.6
"""When a round leaves more than PROGRESS of the distance to the sparse prior's answer, rival edges
are swinging in and out, and the priors' step shrinks by CALMING."""
TRUSTED_LENGTH = 0.5
"""Shorter descent steps show that θ is far from the mode, so that its cavities mean little."""
LARGE = 100
"""Regions."""
CHECK_EVERY = 16
"""Rounds between two checks of whether the model has exploded."""
FREQUENCIES_PER_INPUT, MIN_INPUTS = 12.0, 3.0
"""With fewer data for each input, false edges explain noise, the learned density rises, and that
lets in more false edges."""

S = TypeVar("S", bound=Search)


class Fitter(Generic[S]):
    """The state of one fit.

    `temper` is the weight of one scan, which sets the edges' diffuse background. A `sparse_start`
    limits the edges of the first rounds, which protects the data of one scan from a dense start.
    """

    def __init__(
        self,
        search: S,
        hints: _edges.Hints,
        correlation: np.ndarray,
        held: list[_regions.Belief],
        temper: float,
        sparse_start: bool,
    ) -> None:
        self.sparse_start, self.renewed = sparse_start, 0
        self.search, self.hints, self.n = search, hints, len(search.theta)
        self.beliefs_of_regions, self.groups = held, _regions.initial_groups(self.n, held)
        self.sites = _edges.initial_sites(hints.odds, correlation)
        self.population = _edges.initial_population(self.n, temper)
        frequencies = search.evidence.kept * search.bins.count.sum()
        samples, self.crowding = search.weight * frequencies, search.temper * self.n / frequencies
        self.max_inputs = max(samples / FREQUENCIES_PER_INPUT, MIN_INPUTS)
        """The most strong inputs that the prior may expect a region to have."""
        self.used = np.zeros((self.n, self.n))
        """Each edge's probability in the prior under which θ was last fitted."""
        self.determined = 0.0
        """How many edges the data have determined."""
        self.rounds, self.step, self.pending = 0, FIRST_STEP, np.inf
        self.converged, self.finished = False, False

    def _budget(self) -> float:
        """The most edges that may be expected in this round."""
        if not self.sparse_start:
            return np.inf
        relief = 1.0 if self.rounds < SPARSE_ROUNDS else max((CROWDED / self.crowding) ** 4, 1)
        return _edges.EXPECTED_INPUTS * self.n * relief

    def _weigh(self) -> _edges.Beliefs:
        search = self.search
        return _edges.weigh(search.cavity, self.population, self.hints, search.run, self._budget())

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

    def _renewal_is_due(self) -> bool:
        """A large model's information is too costly to renew by routine just after a renewal."""
        fresh = self.n >= LARGE and self.renewed == self.rounds - 1
        routine = self.rounds <= WARM_UP or (self.rounds % SETTLING == 0 and not fresh)
        return routine or self.search.stale

    def advance(self) -> None:
        """Run one round."""
        search = self.search
        if self.rounds:
            self._update_priors()
            if self._renewal_is_due():
                search.renew()
                self.renewed = self.rounds
        self.rounds += 1
        before = search.connectivity
        prior = Prior(self.sites, search.corrected(self.groups, self.determined))
        search.descend(prior, EARLY_STEPS if self.rounds <= SETTLING else STEPS)
        self.beliefs = beliefs = self._weigh()

        after = search.connectivity
        doubt = np.sqrt(beliefs.variance.sum() + search.posterior.grouped_variance[:, 0].sum())
        moved = np.linalg.norm(after - before) / doubt
        pending = np.linalg.norm(beliefs.mean + np.diag(np.diag(after)) - after) / doubt
        if self.rounds >= SPARSE_ROUNDS:
            drift = abs(before.trace() / after.trace() - 1)
            self.converged = bool(moved < TOLERANCE and pending < MAX_PENDING and drift < MAX_DRIFT)
            if self.rounds > SPARSE_ROUNDS and pending > PROGRESS * self.pending:
                self.step = max(CALMING * self.step, MIN_STEP)
        self.pending = pending
        self.finished = self.converged or self.rounds == MAX_ROUNDS
        if (self.finished or self.rounds % CHECK_EVERY == 0) and search.has_exploded():
            self.converged, self.finished = False, True

    def fit(self, tick: Callable[[], None] | None = None, until: int = MAX_ROUNDS) -> None:
        """Run rounds until A stops moving, or up to the round `until`."""
        while not self.finished and self.rounds < until:
            self.advance()
            if tick:
                tick()


def start_fit(problem: Problem, temper: float, run: Runner) -> Fitter[ScanSearch]:
    """The fit of one scan, before its first round."""
    model, loadings = initial_model(problem)
    held = _regions.beliefs(loadings.shape[1], problem.settings, temper, problem.has_fast)
    theta = starting_point(problem, model, _regions.initial_groups(len(loadings), held), loadings)
    hints = _edges.Hints(problem.odds, np.sqrt(temper) * direction_scores(problem.runs))
    search = ScanSearch(problem, model, theta, temper, run)
    return Fitter(search, hints, problem.correlation, held, temper, sparse_start=True)
