"""How much dependence between regions a fitted model leaves unexplained.

The data are whitened by the model, and each pair's correlation is compared with its size by chance.
That size is taken from the residuals themselves: products of two regions' residuals that agree
within `MEMORY` seconds are chance, and those that agree over longer times are structure. So the
taper, censoring, filters and changes in variance, which all widen chance, count for nothing.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdcm_bids.inference._spectral._bins import fourier, in_band
from rsdcm_bids.inference._spectral._lapack import eigenvectors_hermitian, precision_for
from rsdcm_bids.inference._spectral._model import spectra
from rsdcm_bids.inference._spectral._search import ScanSearch

MEMORY = 20.0
"""Seconds. Longer than the autocorrelation of whitened BOLD, and far shorter than a scan."""


class Dependence(NamedTuple):
    """Of the correlation between two regions, over all pairs."""

    excess: float
    """The mean squared z-score, less one."""
    variance: float
    """By chance."""


def _whitening(
    spectrum: np.ndarray, advance: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Two factors on rows of coefficients. Most bins have too few rows to repay their product."""
    advanced = (spectrum * np.outer(advance, advance.conj())).astype(precision_for(len(advance)))
    values, vectors = eigenvectors_hermitian(advanced)
    values = np.maximum(values, np.finfo(values.dtype).eps * values[-1])
    turn = (share * advance).astype(vectors.dtype)
    return vectors.conj() * turn[:, None], (vectors / np.sqrt(values)).T


def whitened(search: ScanSearch) -> Iterator[np.ndarray]:
    """Each run's residuals [time, region], zero where censored.

    Frequencies count as far as they hold signal and not measurement noise. The symmetric root
    leaves each residual closest to its own region.
    """
    process, factors = search.process(), spectra(search.theta, search.model)
    noise = factors.measurement * search.current.gain[:, None]
    signal = (1 - (noise / np.einsum("bii->bi", process.spectrum).real).mean(1)).clip(0)
    each = zip(process.spectrum, factors.advance, signal, strict=True)
    whitening = search.run([partial(_whitening, *own) for own in each])
    for run, draws in zip(search.problem.runs, search.completed, strict=True):
        length = len(run.keep)
        used = in_band(length, process.t_r, process.band)
        index = process.locate(np.fft.rfftfreq(length, process.t_r))[0]
        coefficients = fourier(draws[0]) * used[:, None]
        for label, (first, second) in enumerate(whitening):
            rows = index == label
            coefficients[rows] = coefficients[rows].astype(first.dtype) @ first @ second
        yield np.fft.irfft(coefficients, length, axis=0) * run.keep[:, None] * np.sqrt(length)


def _pair_sum(values: np.ndarray) -> np.ndarray:
    """The sum, along the last axis, of the products of two different regions' values."""
    return values.sum(-1) ** 2 - (values**2).sum(-1)


def dependence(runs: list[np.ndarray], t_r: float, blind: np.ndarray) -> Dependence:
    """Between the columns of runs [time, region] that are zero where censored.

    The correlations that follow from the emptied directions `blind` are no fault of the model.
    """
    products = np.sum([series.T @ series for series in runs], axis=0)
    chance, near, volumes = 0.0, 0.0, sum(map(len, runs))
    for series in runs:
        length = len(series)
        lags = np.arange(min(round(MEMORY / t_r), length // 4) + 1)
        both_ways = np.where(lags > 0, 2, 1)
        within = [_pair_sum(series[lag:] * series[: length - lag]).sum() for lag in lags]
        # A sharp filter rings for longer than `MEMORY`. The autocovariances say by how much.
        power = abs(np.fft.rfft(series, 2 * length, axis=0)) ** 2
        by_lag = _pair_sum(np.fft.irfft(power, axis=0))
        if by_lag[0] > 0:
            chance += both_ways @ within * by_lag.sum() / (both_ways @ by_lag[lags])
        near += both_ways.sum() * length / volumes**2  # this much structure passes for chance
    if chance <= 0:
        return Dependence(0.0, 0.0)
    own = np.diag(products)
    filled = products + own.mean() / (1 - blind.shape[1] / len(own)) * blind @ blind.T
    ratio = ((filled**2).sum() - np.diag(filled) @ np.diag(filled)) / chance
    return Dependence(float((ratio - 1) / (1 - near)), float(chance / _pair_sum(own)))
