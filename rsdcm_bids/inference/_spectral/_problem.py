"""Everything about the data that is settled before the fit starts."""

from dataclasses import dataclass

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.inference._records import Run, Settings
from rsdcm_bids.inference._spectral import _preprocessing
from rsdcm_bids.inference._spectral._bins import TAPER_EFFICIENCY, Bins, pool
from rsdcm_bids.inference._spectral._bursts import direction_scores
from rsdcm_bids.inference._spectral._censoring import Gaps
from rsdcm_bids.inference._spectral._edges import Hints
from rsdcm_bids.inference._spectral._temper import choose_temper

MIN_COEFFICIENTS = 5
"""Fourier frequencies in the band, over all runs."""
FREQUENCIES_PER_INPUT, MIN_INPUTS = 12.0, 3.0
"""With fewer data for each input, false edges explain noise, the learned density rises, and that
lets in more false edges."""


@dataclass(frozen=True)
class Problem:
    """The data, with the regions sorted into `order`."""

    settings: Settings
    order: np.ndarray
    band: tuple[float, float]
    bins: Bins
    """With censored volumes bridged roughly, until a model can fill them."""
    filtered: np.ndarray
    outside: tuple[np.ndarray, np.ndarray]
    blind: np.ndarray
    gaps: list[Gaps]
    kept: float
    """The share of volumes that are not censored."""
    correlation: np.ndarray
    hints: Hints
    temper: float

    @property
    def weight(self) -> float:
        """Of the Whittle likelihood."""
        return self.temper * TAPER_EFFICIENCY

    @property
    def max_inputs(self) -> float:
        """The most strong inputs that the prior may expect a region to have."""
        samples = self.weight * self.kept * self.bins.count.sum()
        return max(samples / FREQUENCIES_PER_INPUT, MIN_INPUTS)


def _relative_odds(structure: np.ndarray) -> np.ndarray:
    """Weights scaled to a mean of one over the allowed edges, with a zero diagonal."""
    odds = structure * (1 - np.eye(len(structure)))
    return odds / odds[odds > 0].mean() if odds.any() else odds


def prepare(runs: list[Run], settings: Settings) -> Problem:
    """Standardise the runs, and find the band, the temper and the rest."""
    runs, t_r = _preprocessing.standardise(runs), settings.t_r
    # An order that the data set makes every random draw and tie follow a permutation of regions.
    order = np.argsort(sum((run.series[1:] * run.series[:-1]).sum(0) for run in runs))
    runs = [Run(np.ascontiguousarray(run.series[:, order]), run.keep) for run in runs]
    bridged = [_preprocessing.bridge(run) for run in runs]
    passband = _preprocessing.find_passband(bridged, t_r)
    band = settings.band or passband.band
    bins = pool([series[None] for series in bridged], t_r, band)
    if bins.count.sum() < MIN_COEFFICIENTS:
        raise InputError(
            f"There are too few volumes for the band from {band[0]:.3g} to {band[1]:.3g} Hz: it"
            f" holds {bins.count.sum():.0f} Fourier frequencies, and a fit needs"
            f" {MIN_COEFFICIENTS}. Check the repetition time, widen the band or use a longer scan."
        )
    # Separate streams, so that passing the chosen temper back gives the same fit.
    for_gaps, for_temper = np.random.default_rng(settings.random_state).spawn(2)
    n, kept = len(order), np.vstack([run.series[run.keep] for run in runs])
    structure = np.ones((n, n)) if settings.structure is None else settings.structure
    temper = settings.temper or choose_temper(runs, bridged, t_r, passband, for_temper)
    return Problem(
        settings,
        order,
        band,
        bins,
        passband.filtered(bins.frequency),
        _preprocessing.outside_spectrum(bridged, t_r),
        _preprocessing.blind_directions(runs),
        [Gaps(run, t_r, for_gaps) for run in runs],
        len(kept) / sum(len(run.keep) for run in runs),
        kept.T @ kept / len(kept),
        Hints(
            _relative_odds(structure[np.ix_(order, order)]),
            np.sqrt(temper) * direction_scores(runs),
        ),
        temper,
    )
