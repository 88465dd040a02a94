"""How much a study's data count, chosen once from the pilot fits of a few scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdcm_bids.inference._records import Scan
from rsdcm_bids.inference._spectral._fit import start_fit
from rsdcm_bids.inference._spectral._preprocessing import standardise
from rsdcm_bids.inference._spectral._temper import known_temper, pilot_temper, steady_temper
from rsdcm_bids.inference._spectral._threads import Runner, run_serially
from rsdcm_bids.inference._study._protocol import Protocol, at_quantiles

PILOTS = 5
"""Scans whose weights are measured: the median then bears two odd ones."""
SHARED_ERROR = 2.0
"""See `Weights.discount`."""


@dataclass(frozen=True)
class Weights:
    person: float
    """Of each scan's likelihood. It is the same for all, so a longer scan says more."""
    misfit: float
    """From 0, where a sparse network explains the scans, to 1, where the weight is steady."""
    people: int

    @property
    def discount(self) -> float:
        """What the model gets wrong in one person it gets wrong in all, and that does not average
        out. At full misfit, N people therefore count as √N / SHARED_ERROR."""
        return (SHARED_ERROR * self.people**0.5) ** self.misfit

    @property
    def population(self) -> float:
        """Of each person's evidence about the population."""
        return self.person / self.discount


def _smoothness(scan: Scan) -> float:
    products = [run.series[1:] * run.series[:-1] for run in standardise(scan.runs)]
    return float(np.vstack(products).mean())


def choose_weights(
    scans: Sequence[Scan], shares: np.ndarray, protocol: Protocol, run: Runner
) -> Weights:
    """The median over pilots that span the study, whatever the order of its scans."""

    def pilot(scan: Scan) -> tuple[float, float]:
        problem = protocol.pose(scan)
        temper = known_temper(problem) or pilot_temper(start_fit(problem, 1.0, run_serially))
        return temper, steady_temper(problem)

    people, smoothness = round(shares.sum()), np.array([_smoothness(scan) for scan in scans])
    chosen = at_quantiles(smoothness, shares, min(PILOTS, people))
    temper, steady = np.median(run([partial(pilot, scans[at]) for at in chosen]), axis=0)
    return Weights(float(temper), float(min(abs(np.log(temper) / np.log(steady)), 1)), people)
