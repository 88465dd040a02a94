"""Learning a study's population from its scans."""

from collections.abc import Callable, Sequence
from tempfile import SpooledTemporaryFile

import numpy as np

from rsdcm_bids.inference._records import Scan, Settings
from rsdcm_bids.inference._spectral import _edges, _regions
from rsdcm_bids.inference._spectral._bursts import direction_scores
from rsdcm_bids.inference._spectral._fit import LARGE, Fitter
from rsdcm_bids.inference._spectral._problem import relative_odds
from rsdcm_bids.inference._spectral._search import Evidence, ScanSearch
from rsdcm_bids.inference._spectral._start import starting_point
from rsdcm_bids.inference._spectral._summary import unshrunk
from rsdcm_bids.inference._spectral._threads import Runner, thread_count
from rsdcm_bids.inference._study._consensus import REMEMBERED, Cohort, Consensus
from rsdcm_bids.inference._study._member import Member, Shelf, entries, stabilised
from rsdcm_bids.inference._study._network import describe_population
from rsdcm_bids.inference._study._protocol import Protocol, measure_protocol
from rsdcm_bids.inference._study._records import Study
from rsdcm_bids.inference._study._reference import Departures, Reference
from rsdcm_bids.inference._study._refit import free_cavity, settle
from rsdcm_bids.inference._study._variation import initial_variation
from rsdcm_bids.inference._study._weights import Weights, choose_weights

MIN_ROUNDS, MAX_ROUNDS = 7, 20
"""The least leaves two rounds after the last of the `REFILLS`."""
TOLERANCE = 0.03
"""The change of the population's edges in the last round, as a share of their size."""
REFILLS = (2, 5)
"""Rounds after which censored volumes are filled in anew."""
SHELF_BYTES = 2**29
"""More Fourier coefficients than these go to a temporary file."""

StudyProgress = Callable[[int, int, int], None]
"""Called with the round, the scans done in it, and the scans in all."""


def kept_mb(n_regions: int, volumes: Sequence[int]) -> float:
    """An upper estimate of what learning keeps of scans of these lengths, beside one fit's need."""
    parameters = len(volumes) * n_regions**2
    coefficients = min(16 * n_regions * sum(volumes), SHELF_BYTES)
    return (8 * parameters + 40 * min(parameters, REMEMBERED) + coefficients) / 2**20


def _population_beliefs(
    held: list[_regions.Belief], weights: Weights, n: int
) -> list[_regions.Belief]:
    """A firm level offsets a bias of each fit, and so must grow firmer with the people.

    In a large network each region's decay has such a bias too, so the same holds of their spread.
    """
    factors = {True: weights.discount / weights.people, False: weights.discount}
    decay, *others = (belief._replace(level=belief.level * factors[belief.firm]) for belief in held)
    return [decay._replace(spread=decay.spread * factors[True]) if n >= LARGE else decay, *others]


def _start(
    scans: Sequence[Scan], shares: np.ndarray, protocol: Protocol, cohort: Cohort, shelf: Shelf
) -> Fitter[Consensus]:
    """Fill the empty `cohort`. All start from the mean network, with their own gains and noise."""
    n, held, weights = len(cohort.people), cohort.held, cohort.weights
    total, count = np.zeros((2, n, n + len(held) - 1))
    correlation, bursts = np.zeros((2, n, n))
    for scan, share in zip(scans, shares, strict=True):
        problem = protocol.pose(scan)
        regions = scan.regions[problem.order]
        model, loadings = protocol.model(problem, regions)
        own = starting_point(problem, model, _regions.initial_groups(len(regions), held), loadings)
        evidence = Evidence(model, problem.bins, problem.filtered, problem.kept)
        cohort.members.append(Member(regions, share, evidence, shelf))
        cohort.members[-1].move(own, np.zeros_like(total))
        total[entries(regions, total)] += share * own
        count[entries(regions, total)] += share
        correlation[np.ix_(regions, regions)] += share * problem.correlation
        bursts[np.ix_(regions, regions)] += share * direction_scores(problem.runs)
    cohort.people[:] = count[:, :n]
    count[count == 0] = 1
    theta = stabilised(total / count)
    for member in cohort.members:
        member.move(member.offset, theta)
        member.offset[:, : len(member.regions)] = 0

    structure = protocol.settings.structure
    odds = relative_odds((cohort.people > 0) * (1.0 if structure is None else structure))
    hints = _edges.Hints(odds, bursts * np.sqrt(weights.population / count[:, :n]))
    search = Consensus(cohort, theta, initial_variation(odds, held, weights))
    beliefs = _population_beliefs(held, weights, n)
    correlation /= count[:, :n]
    return Fitter(search, hints, correlation, beliefs, weights.person, sparse_start=False)


def _refill(search: Consensus, scans: Sequence[Scan], protocol: Protocol) -> None:
    for index, member in enumerate(search.cohort.members):
        if member.outline.kept < 1:
            theta = stabilised(member.theta(search.theta))
            own = ScanSearch(
                protocol.pose(scans[index]), member.outline.model, theta, 1.0, search.run
            )
            own.refill()
            member.keep(own.evidence)
    search.descent.history.clear()


def _converge(fitter: Fitter[Consensus], scans: Sequence[Scan], protocol: Protocol) -> bool:
    search, apart = fitter.search, ~np.eye(fitter.n, dtype=bool)
    while fitter.rounds < MAX_ROUNDS:
        before = search.connectivity
        fitter.advance()
        if fitter.rounds in REFILLS:
            _refill(search, scans, protocol)
        moved = np.linalg.norm((search.connectivity - before)[apart])
        size = np.linalg.norm(search.connectivity[apart]) + np.sqrt(fitter.beliefs.variance.sum())
        if fitter.rounds >= MIN_ROUNDS and moved <= TOLERANCE * size:
            return True
    return False


def _reference(consensus: Consensus, centre: np.ndarray) -> Reference:
    """From each person's fit about `centre`, which is what a new scan's will be."""
    cohort, variation = consensus.cohort, consensus.variation

    def one(member: Member) -> tuple[np.ndarray, np.ndarray]:
        own, search = member.centre(centre), member.search(consensus.theta, cohort.weights.person)
        prior = variation.prior(own, member.regions, cohort.held)
        settle(search, prior, own)
        estimate, sd = unshrunk(search, free_cavity(search, prior))
        between = variation.edges[np.ix_(member.regions, member.regions)]
        estimate[(between <= _edges.FORBIDDEN) & ~np.eye(len(own), dtype=bool)] = 0
        return estimate, sd**2 + between

    departures = Departures(len(centre))
    for done, (member, found) in enumerate(cohort.each(one), 1):
        departures.add(member.regions, member.share, *found)
        cohort.tick(done)
    return departures.reference()


def learn(
    scans: Sequence[Scan],
    shares: np.ndarray,
    n: int,
    settings: Settings,
    run: Runner,
    progress: StudyProgress | None = None,
) -> Study:
    """`shares` are of a person. Each of the `n` regions is in some scan."""
    rounds = 0

    def tick(done: int) -> None:
        nonlocal rounds
        rounds += done == 1
        if progress:
            progress(rounds, done, len(scans))

    protocol = measure_protocol(scans, shares, n, settings)
    weights = choose_weights(scans, shares, protocol, run)
    batch = 2 * thread_count(settings.n_jobs)
    cohort = Cohort([], np.zeros((n, n)), protocol.held, weights, run, batch, tick)
    with SpooledTemporaryFile(SHELF_BYTES) as file:
        fitter = _start(scans, shares, protocol, cohort, Shelf(file))
        converged, search = _converge(fitter, scans, protocol), fitter.search
        # The population's prior holds back a part of what all have. People get it in full.
        centre = stabilised(search.theta + cohort.offsets(search.theta) / weights.people)
        network = describe_population(fitter, protocol, centre.diagonal())
        reference = _reference(search, centre)
    return Study(
        protocol,
        weights.person,
        network,
        centre,
        search.variation,
        reference,
        weights.people,
        fitter.rounds,
        converged,
    )
