"""The search for the posterior mode under a Gaussian prior that may change as it goes."""

from dataclasses import dataclass, replace

import numpy as np

from rsdcm_bids.inference._spectral._bins import TAPER_EFFICIENCY, Bins, pool
from rsdcm_bids.inference._spectral._censoring import Gaps, complete
from rsdcm_bids.inference._spectral._descent import Descent
from rsdcm_bids.inference._spectral._lapack import precision_for
from rsdcm_bids.inference._spectral._likelihood import Evaluation, evaluate
from rsdcm_bids.inference._spectral._model import Model
from rsdcm_bids.inference._spectral._parameters import columns
from rsdcm_bids.inference._spectral._posterior import Information, information, posterior
from rsdcm_bids.inference._spectral._prior import Groups, Prior
from rsdcm_bids.inference._spectral._problem import Problem
from rsdcm_bids.inference._spectral._process import Process, binned_spectrum
from rsdcm_bids.inference._spectral._threads import Runner, run_serially

MAX_EXTRAPOLATION = 0.1
"""Hz. How far the Gaussian approximation is trusted to place the mode beyond the last step."""
STALE = 0.2
"""Relative change of A after which the information and the censored volumes are renewed."""
MAX_VARIANCE = 2.5
"""The data have unit variance. A model with far more has learned to amplify the sample's noise."""


@dataclass(frozen=True)
class Evidence:
    """All that the likelihood needs of a scan."""

    model: Model
    bins: Bins
    filtered: np.ndarray
    kept: float
    """The share of the volumes that is not censored."""

    def evaluate(self, theta: np.ndarray, run: Runner = run_serially) -> Evaluation | None:
        return evaluate(theta, self.model, self.bins, self.filtered, run, precision_for(len(theta)))


class Search:
    """θ, and what the likelihood holds fixed while θ moves a little."""

    def __init__(
        self,
        evidence: Evidence,
        theta: np.ndarray,
        temper: float,
        run: Runner,
        known: Evaluation | None = None,
    ) -> None:
        """`known` is the evaluation at `theta`, if there is one."""
        self.evidence, self.theta, self.temper, self.run = evidence, theta, temper, run
        self.descent = Descent(run)
        self._evaluate_here(known)
        self._renew_information()

    @property
    def model(self) -> Model:
        return self.evidence.model

    @property
    def bins(self) -> Bins:
        return self.evidence.bins

    @property
    def connectivity(self) -> np.ndarray:
        return self.theta[:, : len(self.theta)]

    @property
    def weight(self) -> float:
        """Of the Whittle likelihood."""
        return self.temper * TAPER_EFFICIENCY

    @property
    def stale(self) -> bool:
        moved = np.linalg.norm(self.connectivity - self.anchor[:, : len(self.theta)])
        return bool(moved > STALE * np.linalg.norm(self.connectivity))

    def _evaluate(self, theta: np.ndarray) -> Evaluation | None:
        return self.evidence.evaluate(theta, self.run)

    def _evaluate_here(self, known: Evaluation | None = None) -> None:
        current = known or self._evaluate(self.theta)
        if current is None:
            raise np.linalg.LinAlgError("the likelihood cannot be evaluated at the current point")
        self.current = current

    def _renew_information(self) -> None:
        self.anchor = self.theta
        self._information: Information | None = None

    @property
    def information(self) -> Information:
        """At the θ of the last renewal."""
        if self._information is None:
            self._information = information(self.anchor, self.model, self.bins, self.run)
        return self._information

    def corrected(self, groups: Groups, determined: float) -> Groups:
        """The prior on the regions' parameters for the next steps.

        The data fix edges relative to the decay better than they fix either. At the joint mode the
        edges' prior would therefore drag all of A towards zero, which the marginal posterior does
        not do. A factor (decay level)^determined cancels the drag, where `determined` counts the
        edges that the data have determined.

        Levels on a log scale lose their information as they run off to infinity, and Fisher steps
        then explode. The curvature that the information omits is about the gradient's size.
        """
        level = groups.take(self.theta).mean(0)
        curvature = 2 * abs(groups.take(self.current.gradient).sum(0)) * self.weight
        force = np.zeros_like(level)
        force[0], curvature[0] = determined / level[0], determined / level[0] ** 2
        loadings = columns(len(self.theta), self.model.common.shape[1]).loadings
        curvature[np.isin(groups.column[0], loadings)] = 0
        return groups.tilted(level, force, curvature)

    def descend(self, prior: Prior, steps: int) -> None:
        """Step towards the mode, and leave in `cavity` what the data say of the edges."""
        self.posterior = posterior(
            self.information, self.weight * self.evidence.kept, prior, self.run
        )
        self.theta, self.current, rest = self.descent.run(
            self.theta, self.current, self._evaluate, self.posterior, self.weight, steps
        )
        rest = np.clip(rest[:, : len(rest)], -MAX_EXTRAPOLATION, MAX_EXTRAPOLATION)
        self.cavity = self.posterior.cavity(self.connectivity + rest)

    def renew(self) -> None:
        """Bring what is held fixed up to the present θ."""
        self._renew_information()

    def has_exploded(self) -> bool:
        return False


class ScanSearch(Search):
    """The search for one scan, whose censored volumes are filled in as it goes."""

    def __init__(
        self, problem: Problem, model: Model, theta: np.ndarray, temper: float, run: Runner
    ) -> None:
        rng = np.random.default_rng(problem.settings.random_state)
        self.problem = problem
        self.gaps = [Gaps(each, problem.settings.t_r, rng) for each in problem.runs]
        self.completed = [each.series[None] for each in problem.runs]
        evidence = Evidence(model, problem.bins, problem.filtered, problem.kept)
        super().__init__(evidence, theta, temper, run)

    def process(self) -> Process:
        """The model at θ, of the unmixed data."""
        problem = self.problem
        spectrum = binned_spectrum(
            self.theta, self.model, self.current.gain, self.run, precision_for(len(self.theta))
        )
        t_r = problem.settings.t_r
        return Process(t_r, problem.band, self.bins.frequency, spectrum, *problem.outside)

    def refill(self) -> None:
        """Fill in the censored volumes under the present θ."""
        self.completed = complete(self.gaps, self.process())
        bins = pool(
            self.completed, self.problem.settings.t_r, self.problem.band, self.bins.coarseness
        )
        self.evidence = replace(self.evidence, bins=bins)

    def renew(self) -> None:
        if self.problem.kept < 1:
            self.refill()
            self._evaluate_here()
        super().renew()

    def has_exploded(self) -> bool:
        """Also leaves the process in `fitted`."""
        self.fitted = self.process()
        return bool(np.diag(self.fitted.covariance()).mean() > MAX_VARIANCE)
