"""What is measured once for a whole study: the band, the blur and the noise that regions share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsdcm_bids.inference._records import Scan, Settings
from rsdcm_bids.inference._spectral import _common, _preprocessing
from rsdcm_bids.inference._spectral._blur import Blur, Curve, distances, estimate_blur
from rsdcm_bids.inference._spectral._model import Model
from rsdcm_bids.inference._spectral._problem import Problem, fast_cospectrum, prepare
from rsdcm_bids.inference._spectral._regions import Belief, beliefs
from rsdcm_bids.inference._spectral._start import initial_model

SAME_LOW, SAME_HIGH = 0.005, 0.9
"""Hz, and a ratio. A scan's own band is narrower than the study's by chance within these."""


@dataclass(frozen=True)
class Protocol:
    """`settings` span all the study's regions, and their `t_r` means nothing."""

    settings: Settings
    band: tuple[float, float]
    curve: Curve
    fast: _common.Correlation | None = None
    """Of the unmixed data at fast frequencies. One scan shows it poorly."""

    @property
    def held(self) -> list[Belief]:
        """The beliefs about the regions' parameters, before any scan is seen."""
        return beliefs(self.settings.signals, self.settings, 1.0, self.fast is not None)

    def blur(self, regions: np.ndarray) -> Blur | None:
        positions = self.settings.positions
        return None if positions is None else Blur(distances(positions[regions]), *self.curve)

    def _band_of(self, t_r: float, own: tuple[float, float]) -> tuple[float, float]:
        """The study's band, less what a scan's own filter or repetition time leaves out."""
        low, high = self.band[0], min(self.band[1], 0.5 / t_r)
        if self.settings.band is None:
            low = own[0] if own[0] > low + SAME_LOW else low
            high = own[1] if own[1] < SAME_HIGH * high else high
        return low, high

    def settings_of(self, scan: Scan) -> Settings:
        """For the regions that the scan has."""
        return replace(self.settings.of_regions(scan.regions), t_r=scan.t_r)

    def pose(self, scan: Scan) -> Problem:
        choose_band = partial(self._band_of, scan.t_r)
        return prepare(scan.runs, self.settings_of(scan), self.curve, choose_band)

    def model(self, problem: Problem, regions: np.ndarray) -> tuple[Model, np.ndarray]:
        """As `initial_model`. `regions` are the study's numbers, in the problem's order."""
        fast = self.fast and self.fast._replace(matrix=self.fast.matrix[np.ix_(regions, regions)])
        return initial_model(problem, fast)


class _MeanCorrelation:
    """Over scans that have different regions."""

    def __init__(self, n: int) -> None:
        self.total, self.frequencies = np.zeros((2, n, n))

    def add(self, regions: np.ndarray, covariance: np.ndarray, frequencies: float) -> None:
        sd, own = np.sqrt(np.diag(covariance)), np.ix_(regions, regions)
        self.total[own] += frequencies * covariance / np.outer(sd, sd)
        self.frequencies[own] += frequencies

    @property
    def matrix(self) -> np.ndarray:
        identity = np.eye(len(self.total))
        return np.divide(self.total, self.frequencies, out=identity, where=self.frequencies > 0)


def at_quantiles(values: np.ndarray, shares: np.ndarray, count: int) -> list[int]:
    """The scans in the middles of `count` equal parts of the people, sorted by `values`."""
    order, levels = np.argsort(values), (np.arange(count) + 0.5) / count
    people = shares[order].cumsum()
    return order[np.searchsorted(people, levels * people[-1] - 1e-9)].tolist()


def _look(scan: Scan) -> tuple[list[np.ndarray], _preprocessing.Passband]:
    bridged = [_preprocessing.bridge(run) for run in _preprocessing.standardise(scan.runs)]
    return bridged, _preprocessing.find_passband(bridged, scan.t_r)


def _curve(mean: _MeanCorrelation, positions: np.ndarray | None) -> Curve:
    # Two regions that most scans have were seen side by side in some.
    seen = np.flatnonzero(np.diag(mean.frequencies) > mean.frequencies.max() / 2)
    if positions is None or len(seen) < 2:
        return None, 1.0
    own = np.ix_(seen, seen)
    blur = estimate_blur(distances(positions[seen]), mean.matrix[own], mean.frequencies[own].mean())
    return blur.weights, blur.unevenness


def measure_protocol(
    scans: Sequence[Scan], shares: np.ndarray, n: int, settings: Settings
) -> Protocol:
    """The median band, and the mean correlation at fast frequencies before and after unmixing."""
    bands, mixed, unmixed = [], _MeanCorrelation(n), _MeanCorrelation(n)
    for scan, share in zip(scans, shares, strict=True):
        bridged, passband = _look(scan)
        bands.append(passband.band)
        fast, frequencies = fast_cospectrum(bridged, scan.t_r, passband)
        if fast is not None:
            mixed.add(scan.regions, fast, share * frequencies)
    middle = [at_quantiles(ends, shares, 1)[0] for ends in np.transpose(bands)]
    low, high = settings.band or [bands[at][end] for end, at in enumerate(middle)]
    protocol = Protocol(settings, (low, high), _curve(mixed, settings.positions))

    for scan, share in zip(scans, shares, strict=True):
        problem = protocol.pose(scan)
        bins, chosen = problem.bins, _common.fast_bins(problem.bins, problem.filtered)
        if chosen.any():
            fast = _common.covariance(bins, chosen)
            unmixed.add(scan.regions[problem.order], fast, share * bins.count[chosen].sum())
    samples = 2 * unmixed.frequencies.max()
    return replace(protocol, fast=_common.Correlation(unmixed.matrix, samples) if samples else None)
