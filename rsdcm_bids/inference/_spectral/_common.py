"""Common signals: how many there are, where they start, and their spectra."""

import numpy as np

from rsdcm_bids.inference._spectral._bins import Bins
from rsdcm_bids.inference._spectral._likelihood import Evaluation

START = 0.5
SMOOTHING = 1.5
PULL = 1.0
CAP = 1.0


def _smoother(count: int) -> np.ndarray:
    index = np.arange(count)
    return np.exp(-(((index[:, None] - index) / SMOOTHING) ** 2) / 2)


def candidates(bins: Bins, requested: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Loadings and spectra to start from: the data's leading principal components."""
    n = bins.data.shape[2]
    if requested == 0:
        return np.zeros((n, 0)), np.ones((len(bins.count), 0))
    rows = bins.data.reshape(-1, n)
    total = bins.count.sum()
    values, vectors = np.linalg.eigh((rows.conj().T @ rows).real / total)
    values, vectors = values[::-1], vectors[:, ::-1]
    if requested is None:
        power = bins.power().mean(1)
        samples = 2 * (bins.count @ power) ** 2 / (bins.count @ power**2)
        edge = np.median(np.einsum("ij,j,ij->i", vectors, values, vectors)) * (1 + np.sqrt(n / samples)) ** 2
        requested = int(np.clip((values > edge).sum(), 1, max(1, CAP * np.sqrt(n) - 1)))
    vectors = vectors[:, :requested] * np.where(vectors[:, :requested].sum(0) < 0, -1, 1)
    smoother = _smoother(len(bins.count))
    spectra = smoother @ (abs(bins.data @ vectors) ** 2).sum(1) / (smoother @ bins.count)[:, None]
    return vectors * np.sqrt(START * values[:requested]), spectra / (bins.count @ spectra / total)


def update_spectra(spectra: np.ndarray, bins: Bins, current: Evaluation, typical: np.ndarray) -> np.ndarray:
    """MacKay's fixed-point update of each bin's variance, smoothed over neighbouring bins."""
    smoother = _smoother(len(spectra))
    determined = bins.count[:, None] * (1 - current.common_variance / spectra)
    typical = typical[:, None]
    updated = typical * (smoother @ (current.common_power / typical) + PULL) / (smoother @ determined + PULL)
    return updated / (bins.count @ updated / bins.count.sum())


def worth(spectra: np.ndarray, bins: Bins, current: Evaluation) -> np.ndarray:
    """The log likelihood that each signal adds, all else being held."""
    variance = current.common_variance
    return (current.common_power / variance - bins.count[:, None] * np.log(spectra / variance)).sum(0)
