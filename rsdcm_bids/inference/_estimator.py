"""SparseDCM, the public estimator."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from rsdcm_bids.inference._scan_model import ScanModel


class SparseDCM(ScanModel, BaseEstimator):
    """Effective connectivity from resting-state BOLD, by sparse dynamic causal modelling.

    Neural activity follows ``dx/dt = A x + w``, and each region's BOLD signal is its activity
    through its own haemodynamic response, plus noise. Every directed matrix is
    ``[target, source]``: row i, column j is the influence of region j on region i.

    Parameters
    ----------
    t_r : float
        Repetition time in seconds.
    noise : {"ar", "white", "var", "powerlaw"}
        The endogenous fluctuations w: one shared decay rate, white, one rate for each region,
        or a power law (spectral method only).
    method : {"spectral", "em"}
        The Whittle likelihood, or the expectation maximisation of Prando et al.
    band : (low, high), optional
        Frequencies to fit, in Hz. By default, the band that the data hold.
    common_signals : int or "auto"
        How many signals all regions share outside A. "auto" is one, the global signal.
    temper : float or "auto"
        Weight of the likelihood. 1 is plain Bayes, which "auto" keeps as far as a sparse network
        explains the scan.
    snr : float, optional
        Fixes each region's measurement variance at ``var(y) / snr``. By default it is estimated.
    structure : array of shape (n_regions, n_regions), optional
        Weights from anatomy. 0 forbids an edge, and a larger weight raises its prior odds.
    positions : array of shape (n_regions, 3), optional
        Each region's centre in mm, or NaN. With it, the blur between neighbours is kept out of A.
        A DataFrame is matched to the series by its index or its column ``name``.
    n_jobs : int
        Threads to use; -1 for all cores. The result does not depend on it.
    random_state : int
        Seed for the draws that stand in for censored volumes, and for `sample`.

    Attributes
    ----------
    connectivity_ : ndarray of shape (n_regions, n_regions)
        A in Hz, with each region scaled to the same drive. The diagonal is the decay rate.
    support_ : ndarray of bool
        The edges judged present.
    connectivity_sd_, inclusion_probability_ : ndarray
        Each edge's posterior standard deviation, which includes the doubt over whether it
        exists, and the probability that it does. Spectral method only.
    direction_probability_ : ndarray
        The probability that each edge is stronger, in absolute value, than its reverse. It allows
        for the doubt over delays and blur. Spectral method only.
    delay_ : ndarray of shape (n_regions,)
        Each region's delay in seconds, about a mean of zero. Spectral method only.
    blur_ : float or None
        The correlation that blur gives a region with its nearest neighbour, on average. None
        without `positions`, and where a filter or a slow scan leaves nothing to measure it by.
    unshrunk_connectivity_, unshrunk_sd_ : ndarray
        Each edge's estimate and standard error without its own prior, for comparing groups.
        Spectral method only.
    functional_connectivity_ : ndarray
        The BOLD correlations that the model implies.
    hrf_ : ndarray of shape (n_regions, n_times)
        Haemodynamic responses at `hrf_times_` seconds.
    band_, temper_, common_signals_
        The values used.
    log_evidence_ : float
        Comparable only between fits of the same data, method, band, temper and common signals.
    converged_ : bool
    n_iter_, n_volumes_, n_features_in_ : int
        Iterations, kept volumes and regions.
    feature_names_in_ : ndarray of str
        The regions' names, when the series had any.
    """

    def _parameters(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    def _require_fit(self) -> None:
        check_is_fitted(self)
