"""The model of one scan: all of SparseDCM but its ties to scikit-learn.

The steps use this class, as importing scikit-learn takes as long as a small fit.
"""

from dataclasses import replace
from inspect import signature
from numbers import Integral
from typing import Any, Self

import numpy as np

from rsdcm_bids._errors import InputError
from rsdcm_bids.inference import _storage
from rsdcm_bids.inference._checks import (
    align_positions,
    align_structure,
    check_fittable,
    check_runs,
    check_settings,
)
from rsdcm_bids.inference._limits import backend, check_size
from rsdcm_bids.inference._parameters import Parametrised
from rsdcm_bids.inference._records import Progress, Settings


class ScanModel(Parametrised):
    """SparseDCM documents its parameters and attributes."""

    connectivity_sd_: np.ndarray
    inclusion_probability_: np.ndarray
    direction_probability_: np.ndarray
    unshrunk_connectivity_: np.ndarray
    unshrunk_sd_: np.ndarray

    def fit(
        self, series: Any, sample_mask: Any = None, *, progress: Progress | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        series : array or DataFrame of shape (n_volumes, n_regions), or a list of them
            One run, or several that share a model. A wholly missing row is a censored volume.
        sample_mask : array, or a list with one for each run, optional
            The volumes to keep, as indices or booleans. The time axis stays whole.
        progress : callable, optional
            Called with the number of each finished iteration.
        """
        return self._fit(series, sample_mask, progress)

    def _fit(
        self,
        series: Any,
        sample_mask: Any = None,
        progress: Progress | None = None,
        rough: bool = False,
    ) -> Self:
        settings = replace(check_settings(self), rough=rough)
        runs, names = check_runs(series, sample_mask)
        check_size(runs[0].series.shape[1], sum(len(run.keep) for run in runs), self.method)
        if settings.positions is not None:
            aligned = align_positions(self.positions, settings.positions, names)
            settings = replace(settings, positions=aligned)
        check_fittable(runs, names, settings)
        if settings.structure is not None:
            aligned = align_structure(self.structure, settings.structure, names)
            settings = replace(settings, structure=aligned)
        fit = backend(self.method).fit(runs, settings, progress)
        arrays = {key: getattr(settings, key) for key in _storage.ARRAY_OPTIONS}
        options = self._parameters() | arrays
        kept = sum(int(run.keep.sum()) for run in runs)
        return self._adopt(_storage.Stored(options, fit, names, kept), settings)

    def _adopt(self, stored: _storage.Stored, settings: Settings) -> Self:
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)  # an earlier fit may have set attributes that this one lacks
        self._stored, self._settings, fit = stored, settings, stored.fit
        self.connectivity_, self.support_ = fit.connectivity, fit.support
        self.functional_connectivity_ = fit.functional_connectivity
        self.hrf_, self.hrf_times_ = fit.hrf, fit.hrf_times
        self.log_evidence_, self.converged_ = fit.log_evidence, fit.converged
        self.band_, self.temper_, self.common_signals_ = fit.band, fit.temper, fit.common_signals
        self.n_iter_, self.n_volumes_ = fit.n_iter, stored.n_volumes
        self.n_features_in_ = len(fit.connectivity)
        self.blur_ = fit.blur
        if fit.delay is not None:
            self.delay_ = fit.delay
        if stored.names is not None:
            self.feature_names_in_ = np.array(stored.names, dtype=object)
        for name, matrix in fit.uncertainty.items():
            setattr(self, f"{name}_", matrix)
        return self

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in sorted(signature(type(self)).parameters)}

    def _varied(self, **changes: Any) -> Self:
        """An unfitted model of the same class, with these parameters changed."""
        return type(self)(**self._parameters() | changes)

    def _require_fit(self) -> None:
        if not hasattr(self, "_stored"):
            raise AttributeError("The model has not been fitted.")

    def _settled(self) -> dict[str, Any]:
        """What the fit chose, and its regions' arrays in their order, as parameters for another."""
        arrays = {key: getattr(self._settings, key) for key in _storage.ARRAY_OPTIONS}
        if self.method == "em":
            return arrays
        chosen = ("band", "temper", "common_signals")
        return arrays | {name: getattr(self, f"{name}_") for name in chosen}

    def _backend(self) -> Any:
        self._require_fit()
        return backend(self._stored.options["method"])

    def score(self, series: Any, sample_mask: Any = None) -> float:
        """The untempered log likelihood of other data, per kept volume, over the fitted band.

        Takes the same arguments as `fit`. Regions are standardised first.
        """
        method = self._backend()
        runs, names = check_runs(series, sample_mask)
        other_names = None not in (names, self._stored.names) and names != self._stored.names
        if other_names or runs[0].series.shape[1] != self.n_features_in_:
            raise InputError(
                f"The series does not have the {self.n_features_in_} regions that the model was"
                " fitted to. Pass the same columns in the same order."
            )
        return method.score(self._stored.fit, runs, self._settings)

    def sample(self, n_volumes: int, random_state: Any = None) -> np.ndarray:
        """BOLD of shape (n_volumes, n_regions), drawn from the fitted model.

        `random_state` is a seed or a NumPy generator, and defaults to the estimator's own.
        """
        method = self._backend()
        if not isinstance(n_volumes, Integral) or n_volumes < 1:
            raise InputError(f"n_volumes is {n_volumes!r}, but must be a positive integer.")
        rng = np.random.default_rng(self.random_state if random_state is None else random_state)
        return method.sample(self._stored.fit, self._settings, int(n_volumes), rng)

    def power_spectrum(self, frequencies: Any) -> np.ndarray:
        """One-sided spectral density (1/Hz) of each standardised region, [frequency, region]."""
        method = self._backend()
        frequencies = np.atleast_1d(np.asarray(frequencies, float))
        return method.power_spectrum(self._stored.fit, self._settings, frequencies)

    def save(self, path: _storage.Target) -> None:
        """Write the fitted model, in .npz format, to a path or an open binary file."""
        self._require_fit()
        _storage.write(path, self._stored)

    @classmethod
    def load(cls, path: _storage.Target) -> Self:
        """Read a model that `save` wrote."""
        return cls._from_stored(_storage.read(path))

    @classmethod
    def _from_stored(cls, stored: _storage.Stored) -> Self:
        model = cls(**stored.options)
        return model._adopt(stored, check_settings(model))
