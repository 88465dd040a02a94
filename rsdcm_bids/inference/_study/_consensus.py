"""The search for the population's θ, about which every person's varies.

The joint mode is found by three kinds of step in turn. Each person moves under the population's
prior. The population moves to the people, who stand still. Then the population moves and carries
the people with it. The second is fast where one scan says much, and the third where it says
little, so together they are fast everywhere (Yu and Meng 2011, J. Comput. Graph. Stat. 20:531).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from rsdcm_bids.inference._spectral._bins import TAPER_EFFICIENCY, Bins, merger
from rsdcm_bids.inference._spectral._edges import Sites, invert_pairs
from rsdcm_bids.inference._spectral._lapack import SINGLE_FROM
from rsdcm_bids.inference._spectral._likelihood import Evaluation
from rsdcm_bids.inference._spectral._model import Model
from rsdcm_bids.inference._spectral._poles import pole_terms
from rsdcm_bids.inference._spectral._prior import Groups, Prior
from rsdcm_bids.inference._spectral._regions import Belief
from rsdcm_bids.inference._spectral._search import Evidence, Search
from rsdcm_bids.inference._spectral._threads import Runner
from rsdcm_bids.inference._study._drag import drags, lifted, log_factor
from rsdcm_bids.inference._study._member import Member, entries, stabilised
from rsdcm_bids.inference._study._variation import Tally, Variation, learn_variation
from rsdcm_bids.inference._study._weights import Weights
from rsdcm_bids.model._hrf import response_basis, transfer_functions

OWN_STEPS, SHARED_STEPS = 2, 3
"""Of each person, and of the population, in a round. Few, as the other side moves next."""
WARM_UP = 2
"""Rounds in which the fits are too rough to learn the variation from."""
REMEMBERED = 10**7
"""Parameters of all scans up to which each keeps its last evaluation, at about 30 bytes each."""
NOBODY = 1e-6
"""Stands for the people who have a pair of regions that no scan has together."""

T = TypeVar("T")
Term = tuple[float, np.ndarray]
"""A cost, and its gradient."""


@dataclass(frozen=True)
class Cohort:
    """A study's scans while it is learned."""

    members: list[Member]
    people: np.ndarray
    """How many have each pair of regions."""
    held: list[Belief]
    """The beliefs of a single fit about the regions' parameters."""
    weights: Weights
    run: Runner
    batch: int
    """Scans whose results are held at once."""
    tick: Callable[[int], None]
    """Called with the number of scans that have moved in this round."""

    def each(self, task: Callable[[Member], T]) -> Iterator[tuple[Member, T]]:
        for start in range(0, len(self.members), self.batch):
            batch = self.members[start : start + self.batch]
            yield from zip(batch, self.run([partial(task, each) for each in batch]), strict=True)

    def offsets(self, theta: np.ndarray) -> np.ndarray:
        """Summed over people, in the shape of the population's θ."""
        total = np.zeros_like(theta)
        for member in self.members:
            total[entries(member.regions, theta)] += member.share * member.offset
        return total

    def typical(self) -> Evidence:
        """Bins and a model, without data, of one scan as long as the whole study."""
        scans, n = [member.outline for member in self.members], len(self.people)
        frequency = np.concatenate([scan.bins.frequency for scan in scans])
        each = [m.share * m.outline.kept * m.outline.bins.count for m in self.members]
        merge, count = merger(frequency, np.concatenate(each))
        size = len(count)
        bins = Bins(merge @ frequency, count, np.zeros((size, 0, n)), np.zeros(size, int))
        model = Model(
            scans[0].model.noise,
            bins.omega,
            transfer_functions(bins.omega, response_basis()),
            merge @ np.vstack([scan.model.common for scan in scans]),
            blind=np.zeros((n, 0)),
            shared=np.zeros((n, 0)),
            shared_spectra=np.zeros((size, 0)),
        )
        return Evidence(model, bins, np.zeros(size, bool), 1.0)


class Consensus(Search):
    """Its cost is the people's, at fixed offsets from θ."""

    def __init__(self, cohort: Cohort, theta: np.ndarray, variation: Variation) -> None:
        self.cohort, self.variation, self.rounds = cohort, variation, 0
        self.tally = Tally(len(theta), len(cohort.held))
        self.shared_drag = 0.0
        super().__init__(cohort.typical(), theta, cohort.weights.population, cohort.run)

    def corrected(self, groups: Groups, determined: float) -> Groups:
        """The sparse prior drags down the people's decays, so its correction acts on theirs."""
        weights = self.cohort.weights
        self.shared_drag = determined * weights.discount / weights.people / len(self.theta)
        return super().corrected(groups, 0.0)

    def _with_extras(self, member: Member, theta: np.ndarray, found: Evaluation) -> Term:
        """A scan's cost and gradient, with its barrier and its decays' correction."""
        weight, gradient = TAPER_EFFICIENCY * self.cohort.weights.person, found.gradient.copy()
        lift, force = log_factor(theta, member.drag + self.shared_drag)
        gradient[:, : len(theta)] += (found.poles.barrier_gradient - np.diag(force)) / weight
        return found.cost + (found.poles.barrier - lift) / weight, gradient

    def _term(self, member: Member, population: np.ndarray) -> Term | None:
        theta, scan = member.theta(population), member.evidence()
        found = scan.evaluate(theta)
        if found is None:
            theta = stabilised(theta)
            found = scan.evaluate(theta)
        if found and len(self.cohort.members) * theta.size <= REMEMBERED:
            member.last = theta, found
        return None if found is None else self._with_extras(member, theta, found)

    def _total(self, terms: Iterator[tuple[Member, Term | None]]) -> Term | None:
        cost, gradient = 0.0, np.zeros_like(self.theta)
        for member, own in terms:
            if own is None:
                return None
            cost += member.share * own[0]
            gradient[entries(member.regions, gradient)] += member.share * own[1]
        return cost, gradient

    def _evaluate(self, theta: np.ndarray, total: Term | None = None) -> Evaluation | None:
        """`total` spares the people's evaluations, where it is known."""
        poles = pole_terms(theta[:, : len(theta)], self.bins, len(theta) >= SINGLE_FROM)
        if poles is None:
            return None
        total = total or self._total(self.cohort.each(partial(self._term, population=theta)))
        return total and Evaluation(total[0], 0.0, total[1], poles, np.ones(len(self.bins.count)))

    def _move_people(self) -> Iterator[tuple[Member, Term]]:
        """Yields each one's term at the new place."""
        cohort = self.cohort

        def one(member: Member) -> tuple[Search, Prior]:
            search = member.search(self.theta, cohort.weights.person)
            prior = self.variation.prior(member.centre(self.theta), member.regions, cohort.held)
            search.descend(lifted(search, prior, member.drag + self.shared_drag), OWN_STEPS)
            return search, prior

        self.tally = Tally(len(self.theta), len(cohort.held))
        for done, (member, (search, prior)) in enumerate(cohort.each(one), 1):
            member.move(search.theta, self.theta)
            self.tally.add(search, prior, member.regions, member.share)
            member.drag = drags(member.offset, prior, cohort.weights.person)
            cohort.tick(done)
            yield member, self._with_extras(member, search.theta, search.current)

    def _move_to_people(self, prior: Prior) -> None:
        """The mode of the population's θ, given everyone's own."""
        n, theta, groups, cohort = len(self.theta), self.theta, prior.groups, self.cohort
        everyone = self.variation.prior(theta, np.arange(n), cohort.held)
        people = cohort.people / cohort.weights.discount
        pull = everyone.times(cohort.offsets(theta)) / cohort.weights.discount
        pull -= prior.gradient(theta)
        variance, covariance = invert_pairs(
            people * everyone.sites.precision + prior.sites.precision + (people == 0),
            prior.sites.coupling,
        )
        step = np.zeros_like(theta)
        step[:, :n] = variance * pull[:, :n] + covariance * pull[:, :n].T
        most, pulls, varied = people.max(), groups.take(pull), everyone.groups
        level = most / (varied.spread + n * varied.level) + 1 / (groups.spread + n * groups.level)
        spread = most / varied.spread + 1 / groups.spread
        mean = pulls.mean(0)
        step[np.arange(n)[:, None], groups.column] = mean / level + (pulls - mean) / spread
        self.theta = stabilised(theta + step)
        for member in cohort.members:
            member.move(member.theta(theta), self.theta)

    def _with_variation(self, cavity: Sites, sites: Sites) -> Sites:
        """The cavity at fixed offsets, less sure by what is unknown of their mean."""
        cohort, n = self.cohort, len(self.theta)
        mean = cavity.joined(sites).moments()[0] * (1 - np.eye(n))
        _, variance, covariance = cavity.moments()
        between = self.variation.edges * cohort.weights.discount
        people, most = np.maximum(cohort.people, NOBODY), cohort.people.max()
        precision, coupling = invert_pairs(
            (variance * most + between) / people, covariance * most / people
        )
        wider = Sites(precision, coupling, np.zeros((n, n)))
        return replace(wider, shift=wider.times(mean) + sites.times(mean) - sites.shift)

    def descend(self, prior: Prior, steps: int) -> None:
        cohort = self.cohort
        self.rounds += 1
        if self.rounds > WARM_UP:
            self.variation = learn_variation(
                self.variation, self.tally, self.connectivity, cohort.held, cohort.weights
            )
        total = self._total(self._move_people())
        self._move_to_people(prior)
        self._evaluate_here(self._evaluate(self.theta, total))
        super().descend(prior, min(steps, SHARED_STEPS))
        self.cavity = self._with_variation(self.cavity, prior.sites)
