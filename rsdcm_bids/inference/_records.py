"""What SparseDCM hands to an estimation method, and what it gets back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import orth

from rsdcm_bids.inference._priors import DensePrior, Priors, Solver, SparsePrior

Progress = Callable[[int], None]
"""Called with the number of each finished iteration."""


@dataclass(frozen=True)
class Run:
    """One scan on its whole time axis.

    `series` is [time, region], centred on its kept volumes but not rescaled, and zero where
    `keep` [time] is False. `events` are checked, and `confounds` [time, regressor] have been
    regressed out.
    """

    series: np.ndarray
    keep: np.ndarray
    events: Any = None
    confounds: np.ndarray | None = None
    first: int = 0
    """The number of its first volume, on the clock of the `events`."""

    def part(self, start: int, stop: int | None) -> "Run":
        """These volumes alone."""
        span = slice(start, stop)
        confounds = None if self.confounds is None else self.confounds[span]
        return Run(self.series[span], self.keep[span], self.events, confounds, self.first + start)

    def less(self, signals: np.ndarray) -> "Run":
        """With [time, region] taken from its kept volumes."""
        return replace(self, series=(self.series - signals) * self.keep[:, None])

    @cached_property
    def _removed(self) -> np.ndarray:
        """A basis of the mean and the confounds, orthonormal in the kept volumes, [time, rank]."""
        kept = np.ones((self.keep.sum(), 1))
        if self.confounds is not None:
            centred = self.confounds[self.keep] - self.confounds[self.keep].mean(0)
            varies = np.ptp(centred, axis=0) > 0
            kept = np.c_[kept, centred[:, varies] / centred[:, varies].std(0)]
        times = np.arange(len(self.keep))
        return np.transpose([np.interp(times, times[self.keep], own) for own in orth(kept).T])

    def denoised(self, signals: np.ndarray) -> np.ndarray:
        """[time, signal] less what the mean and the confounds explain of its kept volumes."""
        return signals - self._removed @ (self._removed[self.keep].T @ signals[self.keep])

    def standardised(self) -> np.ndarray:
        """The series with unit variance in each region's kept volumes."""
        series = self.series / abs(self.series).max(0)  # or huge values would overflow as squares
        return series / series[self.keep].std(0)


@dataclass(frozen=True)
class Scan:
    """The runs of a study that share one model. `regions` numbers their columns in the study."""

    runs: list[Run]
    regions: np.ndarray
    t_r: float
    notes: tuple[str, ...] = ()
    """What to warn of in its events."""


@dataclass(frozen=True)
class Task:
    """A task's conditions, and where each may act.

    θ holds its *effects*: a column for each condition's drives, then a block of columns, one for
    each source, for each condition's modulations.
    """

    conditions: tuple[str, ...]
    scale: np.ndarray
    """The SD of each condition's regressor. Inputs are divided by it, so one prior suits all."""
    drives: np.ndarray
    """[region, condition]: where a drive is allowed."""
    modulators: np.ndarray
    """The numbers of the conditions that may change edges."""
    modulations: np.ndarray
    """[modulator, target, source]: the edges that they may change."""
    named: np.ndarray
    """For the drives of each condition, then the modulations of each modulator: whether the user
    has said where they are. Otherwise they are sparse."""

    @classmethod
    def anywhere(cls, conditions: Sequence[str], n: int) -> "Task":
        """Every condition may drive each of `n` regions, and changes no edge."""
        count, none = len(conditions), np.zeros((0, n, n), bool)
        drives, named = np.ones((n, count), bool), np.zeros(count, bool)
        return cls(tuple(conditions), np.ones(count), drives, np.zeros(0, int), none, named)

    @property
    def allowed(self) -> np.ndarray:
        """Shaped as the effects."""
        return np.hstack([self.drives, *self.modulations])

    @property
    def groups(self) -> np.ndarray:
        """For each column of the effects, its place in `named`."""
        widths = [1] * len(self.conditions) + [len(self.drives)] * len(self.modulators)
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def n_effects(self) -> int:
        """Their columns."""
        return len(self.conditions) + len(self.drives) * len(self.modulators)

    def split(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Drives [region, condition], and modulations [modulator, target, source]."""
        n, count = self.drives.shape
        return effects[:, :count], effects[:, count:].reshape(n, -1, n).swapaxes(0, 1)

    def of_regions(self, regions: np.ndarray) -> "Task":
        """For these of the regions alone, in this order."""
        modulations = self.modulations[:, regions[:, None], regions]
        return replace(self, drives=self.drives[regions], modulations=modulations)

    def without_modulation(self) -> "Task":
        modulators, named = self.modulators[:0], self.named[: len(self.conditions)]
        return replace(self, modulators=modulators, modulations=self.modulations[:0], named=named)

    def arrays(self) -> dict[str, np.ndarray]:
        """As it is saved."""
        return {entry.name: np.asarray(getattr(self, entry.name)) for entry in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Task":
        conditions, *rest = (arrays[entry.name] for entry in fields(cls))
        return cls(tuple(conditions.tolist()), *rest)


@dataclass(frozen=True)
class Settings:
    """SparseDCM's parameters, checked. None stands for "choose from the data"."""

    t_r: float
    noise: str = "ar"
    band: tuple[float, float] | None = None
    common_signals: int | None = None
    temper: float | None = None
    snr: float | None = None
    structure: np.ndarray | None = None
    positions: np.ndarray | None = None
    n_jobs: int = 1
    random_state: int = 0
    prior: str | None = None
    task: Task | None = None
    priors: Priors = Priors()
    solver: Solver = Solver()
    reciprocal: bool = False
    """Hold B symmetric, for a check of whether directions add anything."""
    estimate_only: bool = False
    """Report no uncertainty and no correlations, for a check that compares estimates."""
    rough: bool = False
    """Stop after a few rounds on wide bins, where the pattern of a large model is enough."""

    @property
    def signals(self) -> int:
        """The common signals of the model: unless the user says otherwise, the global one."""
        return 1 if self.common_signals is None else self.common_signals

    @property
    def weight(self) -> float:
        """Of the likelihood: unless the user says otherwise, that of plain Bayes."""
        return self.temper or 1.0

    @property
    def edge_prior(self) -> SparsePrior | DensePrior:
        """The record of the prior on the edges, once that has been chosen."""
        return getattr(self.priors, str(self.prior))

    def without_modulation(self) -> "Settings":
        return replace(self, task=self.task and self.task.without_modulation())

    def of_regions(self, regions: np.ndarray) -> "Settings":
        """For these of the regions alone."""
        structure, positions = self.structure, self.positions
        return replace(
            self,
            structure=None if structure is None else structure[np.ix_(regions, regions)],
            positions=None if positions is None else positions[regions],
            task=self.task and self.task.of_regions(regions),
        )


@dataclass(frozen=True)
class Fit:
    """A fitted model. Matrices are [target, source], and `hrf` is [region, time]."""

    connectivity: np.ndarray
    support: np.ndarray
    functional_connectivity: np.ndarray
    hrf: np.ndarray
    hrf_times: np.ndarray
    log_evidence: float
    converged: bool
    n_iter: int
    band: tuple[float, float]
    parameters: dict[str, np.ndarray]
    """All else that the method needs to score and sample. Saved with the model."""
    temper: float = 1.0
    common_signals: int = 0
    uncertainty: dict[str, np.ndarray] = field(default_factory=dict)
    """Edge matrices, by their attribute's name on SparseDCM less the last underscore."""
    delay: np.ndarray | None = None
    blur: float | None = None
    prior: str = "sparse"
    dispersion: float | None = None
    warnings: tuple[str, ...] = ()
    task: dict[str, np.ndarray] = field(default_factory=dict)
    """With events: the `Task`'s arrays, and its estimates by their attribute's name."""
