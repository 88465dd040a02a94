"""Censored volumes as missing data.

The likelihood needs the periodogram's expectation given the kept volumes. That is the periodogram
of the conditional mean, plus that of the error around it, which a few draws estimate. Neither
depends on what the censored volumes held.
"""

import numpy as np
from scipy.fft import next_fast_len
from scipy.linalg import cho_factor, cho_solve

from rsdcm_bids.inference._records import Run
from rsdcm_bids.inference._spectral._lapack import invert_hermitian
from rsdcm_bids.inference._spectral._process import Process

N_DRAWS = 3
"""Draws of the error. With a share f censored, they add about f²/N_DRAWS to the variance."""
PADDING = 24.0
"""Seconds of missing data that keep the circular process from joining a run's two ends."""
TOLERANCE = 1e-4
"""Of the squared error in a filled value, as a share of its variance given the kept volumes."""
MAX_STEPS = 60
"""Of conjugate gradients. A later completion goes on from where this one stopped."""


class Gaps:
    """One run's censored volumes. The draws are fixed, so repeated completions converge."""

    def __init__(self, run: Run, t_r: float, rng: np.random.Generator) -> None:
        self.run = run
        if run.keep.all():
            return
        length = next_fast_len(len(run.keep) + int(PADDING / t_r), real=True)
        self.missing = np.r_[np.flatnonzero(~run.keep), len(run.keep) : length]
        self.white = rng.standard_normal((length, N_DRAWS, run.series.shape[1]))
        self.solution = np.zeros((len(self.missing), 1 + N_DRAWS, run.series.shape[1]))

    def complete(self, process: Process, precision: np.ndarray) -> np.ndarray:
        """[draw, time, region], whose periodograms add up to the expected one.

        `precision` is the inverse of the process's binned spectrum.
        """
        if self.run.keep.all():
            return self.run.series[None]
        draws, length = process.colour(self.white), len(self.run.keep)
        known = np.zeros((len(draws), 1 + N_DRAWS, draws.shape[2]))
        known[:length, 0], known[:, 1:] = self.run.series, draws
        known[self.missing] = self.solution
        self.solution = known[self.missing] = self._conditional_mean(process, precision, known)
        known[:, 1:] = (draws - known[:, 1:]) / np.sqrt(N_DRAWS)
        return known[:length].swapaxes(0, 1)

    def _conditional_mean(
        self, process: Process, precision: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """Minimise yᵀ Q y over the missing volumes by conjugate gradients, from `start`."""
        missing, length = self.missing, len(start)
        # The preconditioner solves the same problem for one typical region.
        index, power = process.locate(np.fft.rfftfreq(length, process.t_r))
        typical = np.einsum("bii->b", precision).real / start.shape[2]
        kernel = np.fft.irfft(np.where(index >= 0, typical[index], (1 / power).mean(1)), length)
        factor = cho_factor(kernel[missing[:, None] - missing], check_finite=False)

        def precondition(vector: np.ndarray) -> np.ndarray:
            flat = vector.reshape(len(missing), -1)
            return cho_solve(factor, flat, check_finite=False).reshape(vector.shape)

        solution, padded = start[missing], np.zeros_like(start)
        residual = -process.apply(precision, -1, start)[missing]
        direction = precondition(residual)
        size = np.vdot(residual, direction)
        for _ in range(MAX_STEPS):
            if size < TOLERANCE * solution.size:
                break
            padded[missing] = direction
            product = process.apply(precision, -1, padded)[missing]
            step = size / np.vdot(direction, product)
            solution, residual = solution + step * direction, residual - step * product
            preconditioned = precondition(residual)
            size, previous = np.vdot(residual, preconditioned), size
            direction = preconditioned + size / previous * direction
        return solution


def complete(gaps: list[Gaps], process: Process) -> list[np.ndarray]:
    """Every run, completed under the process."""
    precision = invert_hermitian(process.spectrum)
    return [run.complete(process, precision) for run in gaps]
