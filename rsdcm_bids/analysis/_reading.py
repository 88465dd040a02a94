"""What can be read from one fit alone, and the sentences that say what its data lack.

Only numbers come in, so a fit that is being made and one on the disk are judged alike.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

NOTHING, PAIRS, DIRECTIONS = "nothing", "pairs", "directions"

PROBABLE = 0.95
"""The probability from which an edge is taken to be stronger than its reverse."""
LOW_AGREEMENT = 0.3
"""Halves that agree less imply, by Spearman and Brown, a whole-scan reliability under one half."""
CHANCE_Z = 3.0
"""Of Fisher's z. It is strict, because a few large pairs carry a sparse network's correlation."""
MIN_PAIRS = 6
"""Those of four regions. A correlation over fewer says nothing either way."""
MIN_GAIN = 0.002
"""Log likelihood per volume and region that unconnected regions reach by chance."""
MANY_CENSORED = 0.4
"""The largest share of censored volumes at which the estimator has been checked."""
NARROW_BAND = 0.15
"""Hz. Direction shows as lags, which lower frequencies measure poorly."""


class Reading(NamedTuple):
    word: str
    why: str


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What a fit and the fits of its halves show. What was not measured is None."""

    n_regions: int
    converged: bool
    gain: float | None
    pair_agreement: float | None
    direction_agreement: float | None
    n_directions: int | None
    """Edges that are `PROBABLE` to be stronger than their reverse."""

    def reading(self) -> Reading:
        if why := self._against_pairs():
            return Reading(NOTHING, why)
        if why := self._against_directions():
            return Reading(PAIRS, why)
        return Reading(
            DIRECTIONS,
            f"The halves of the scan agree on directions (r = {self.direction_agreement:.2f}), "
            f"and the direction is probable for {self.n_directions} of the pairs.",
        )

    def _against_pairs(self) -> str:
        """The gain is too erratic on real scans to veto. It decides where the pairs are few."""
        if not self.converged:
            return "A fit that has not converged cannot be read."
        if self.gain is None:
            return "The halves of the scan cannot be fitted, so its reliability is unknown."
        n_pairs, r = math.comb(self.n_regions, 2), self.pair_agreement or 0.0
        if n_pairs >= MIN_PAIRS:
            if r < LOW_AGREEMENT:
                return f"The two halves of the scan give different networks (r = {r:.2f})."
            if r > math.tanh(CHANCE_Z / math.sqrt(n_pairs - 3)):
                return ""
        if self.gain < MIN_GAIN * self.n_regions:
            return (
                "The network predicts the second half of the scan no better than a model with no "
                "connections."
            )
        return ""

    def _against_directions(self) -> str:
        r = self.direction_agreement or 0.0
        if r < LOW_AGREEMENT:
            return f"The two halves of the scan disagree on directions (r = {r:.2f})."
        if self.n_directions is None:
            return "This fit has no probabilities for its directions."
        if not self.n_directions:
            return f"None of the directions reaches a probability of {PROBABLE:g}."
        return ""


def fit_concerns(converged: bool, n_iter: int, censored: float, n_outliers: int) -> Iterator[str]:
    """Reasons to look at a scan again before it joins a study. `censored` is a share."""
    if not converged:
        yield f"The fit did not converge in {n_iter} iterations."
    if censored > MANY_CENSORED:
        yield f"{censored:.0%} of the volumes are censored: the fit leans on priors."
    if n_outliers:
        yield f"{n_outliers} kept volumes are extreme outliers. Censor them and fit again."


def protocol_limits(highest_frequency: float, blur_stays: bool) -> Iterator[str]:
    """What the filter or the repetition time takes from every scan alike."""
    if highest_frequency < NARROW_BAND:
        yield (
            f"Only frequencies up to {highest_frequency:.2f} Hz were fitted, which weakens the"
            " evidence for direction. Data without a low-pass filter are better."
        )
    if blur_stays:
        yield (
            "The data hold too few fast frequencies to measure the blur between neighbours, so it"
            " stays in the network. Edges between regions that touch may be blur alone."
        )
