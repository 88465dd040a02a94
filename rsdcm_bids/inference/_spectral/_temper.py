"""The weight of the likelihood: full for a scan that a sparse network explains, else steady.

The sparse fit of a dense network picks one of many equally good sets of edges, and another scan
picks another. Less weight, with a diffuse background on every edge, leaves one answer. A short
sparse fit serves as a pilot. The more it leaves unexplained, the closer the weight comes to its
steady value, which depends on the scan's length alone.
"""

from collections.abc import Callable

import numpy as np

from rsdcm_bids.inference._spectral._fit import Fitter
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._residuals import dependence, whitened
from rsdcm_bids.inference._spectral._search import ScanSearch

PILOT_ROUNDS = 4
"""By then a sparse network has been found, and later rounds add more noise than evidence."""
STEADY_SECONDS, MAX_STEADY = 100.0, 0.5
"""At the steady weight a scan counts as this many seconds, and as half of itself at most."""
MAX_FILTERED = 0.125
"""The same limit for a scan without fast frequencies. Nothing in it shows the measurement noise,
and with more weight a short one is explained by resonances at its own few frequencies."""
SPARSE, DENSE = 0.005, 0.075
"""Unexplained shares up to which the weight is full, and from which it is steady."""
EVIDENT = 3 * DENSE
"""A share that blur hides from which no pilot is needed. Even one that overfits, and so leaves less
than nothing, would not bring the total under DENSE."""
APPROXIMATION = 0.015
"""The excess in a pair's squared z-score that binned spectra and filled gaps leave in any case."""
UNSEEN, UNSEEN_FACTOR = 0.14, 2.0
"""A scan without fast frequencies goes this far towards the steady weight in any case, and what its
pilot leaves counts this many times. Its blur and shared noise cannot be measured, so they stay in A
as weak edges, whether or not the pilot notices them."""


def steady_temper(problem: Problem) -> float:
    most = MAX_STEADY if problem.has_fast else MAX_FILTERED
    return min(STEADY_SECONDS / (problem.volumes * problem.settings.t_r), most)


def unexplained_share(pilot: Fitter[ScanSearch]) -> float:
    """Of a region's residual variance, the share that other regions would still explain."""
    search, n = pilot.search, pilot.n
    problem = search.problem
    excess, variance = dependence(list(whitened(search)), problem.settings.t_r, problem.blind)
    # Fitting a pair has also taken its chance correlation away.
    fitted = np.maximum(pilot.used, pilot.used.T).sum() / n
    return float(((excess - APPROXIMATION) * (n - 1) + fitted) * variance + _hidden(problem))


def _hidden(problem: Problem) -> float:
    """Unmixing amplifies noise, which hides from the pilot what an uneven blur has left."""
    return problem.blur.leftover if problem.blur else 0.0


def temper_for(share: float, problem: Problem) -> float:
    """It levels off towards the steady weight, so that scans of one protocol come out alike."""
    factor, most = (1.0, 1.0) if problem.has_fast else (UNSEEN_FACTOR, 1 - UNSEEN)
    remaining = most * (1 - np.clip((factor * share - SPARSE) / (DENSE - SPARSE), 0, 1)) ** 2
    return float(f"{steady_temper(problem) ** (1 - remaining):.3g}")


def known_temper(problem: Problem) -> float | None:
    """The weight, if it is given or needs no pilot."""
    hidden = _hidden(problem)
    return problem.settings.temper or (temper_for(hidden, problem) if hidden >= EVIDENT else None)


def pilot_temper(pilot: Fitter[ScanSearch], tick: Callable[[], None] | None = None) -> float:
    """Run the first rounds of a fit at full weight, and say what weight the scan should have."""
    pilot.fit(tick, until=PILOT_ROUNDS)
    return temper_for(unexplained_share(pilot), pilot.search.problem)
