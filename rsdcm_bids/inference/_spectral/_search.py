"""The search for one scan's posterior mode under a Gaussian prior that may change as it goes."""

import numpy as np

from rsdcm_bids.inference._spectral._bins import TAPER_EFFICIENCY, pool
from rsdcm_bids.inference._spectral._censoring import Gaps, complete
from rsdcm_bids.inference._spectral._descent import Descent
from rsdcm_bids.inference._spectral._likelihood import Evaluation, evaluate
from rsdcm_bids.inference._spectral._model import Model
from rsdcm_bids.inference._spectral._posterior import information, posterior
from rsdcm_bids.inference._spectral._prior import Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._process import Process, binned_spectrum
from rsdcm_bids.inference._spectral._threads import Runner

MAX_EXTRAPOLATION = 0.1
"""Hz. How far the Gaussian approximation is trusted to place the mode beyond the last step."""
STALE = 0.2
"""Relative change of A after which the information and the censored volumes are renewed."""


class Search:
    """θ, and what the likelihood holds fixed while θ moves a little."""

    def __init__(
        self, problem: Problem, model: Model, theta: np.ndarray, temper: float, run: Runner
    ) -> None:
        self.problem, self.model, self.theta, self.run = problem, model, theta, run
        self.temper, self.bins, self.descent = temper, problem.bins, Descent()
        rng = np.random.default_rng(problem.settings.random_state)
        self.gaps = [Gaps(each, problem.settings.t_r, rng) for each in problem.runs]
        self.completed = [each.series[None] for each in problem.runs]
        self._evaluate_here()
        self._renew_information()

    @property
    def connectivity(self) -> np.ndarray:
        return self.theta[:, : len(self.theta)]

    @property
    def weight(self) -> float:
        """Of the Whittle likelihood."""
        return self.temper * TAPER_EFFICIENCY

    @property
    def stale(self) -> bool:
        moved = np.linalg.norm(self.connectivity - self.anchor)
        return bool(moved > STALE * np.linalg.norm(self.connectivity))

    def _evaluate(self, theta: np.ndarray) -> Evaluation | None:
        return evaluate(theta, self.model, self.bins, self.problem.filtered, self.run)

    def _evaluate_here(self) -> None:
        current = self._evaluate(self.theta)
        if current is None:
            raise np.linalg.LinAlgError("the likelihood cannot be evaluated at the current point")
        self.current = current

    def _renew_information(self) -> None:
        self.information = information(self.theta, self.model, self.bins.count, self.run)
        self.anchor = self.connectivity

    def process(self) -> Process:
        """The model at θ, of the unmixed data."""
        problem = self.problem
        spectrum = binned_spectrum(self.theta, self.model, self.current.gain, self.run)
        t_r = problem.settings.t_r
        return Process(t_r, problem.band, self.bins.frequency, spectrum, *problem.outside)

    def descend(self, prior: Prior, steps: int) -> None:
        """Step towards the mode, and leave in `cavity` what the data say of the edges."""
        self.posterior = posterior(
            self.information, self.weight * self.problem.kept, prior, self.run
        )
        self.theta, self.current, rest = self.descent.run(
            self.theta, self.current, self._evaluate, self.posterior, self.weight, steps
        )
        rest = np.clip(rest[:, : len(rest)], -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION)
        self.cavity = self.posterior.cavity(self.connectivity + rest)

    def renew(self) -> None:
        """Fill the censored volumes, and compute the information, at the present θ."""
        problem = self.problem
        if problem.kept < 1:
            self.completed = complete(self.gaps, self.process())
            self.bins = pool(self.completed, problem.settings.t_r, problem.band)
            self._evaluate_here()
        self._renew_information()
