"""The E step: a Rauch-Tung-Striebel smoother of the lag-augmented state, in information form.

With s taps, the window of volume k holds all that its transition and its observation touch:

    [ w(k-1), x(k-s+1) | w(k), x(k-s+2), ..., x(k) ]       (no w under white drive)
      leaving            state z(k)

z(k-1) is the window less w(k) and x(k). As the lags only shift, the smoother's gain is the
identity but for the rows G of the leaving block, which the filter yields when it integrates that
block out. A step therefore costs n³s² and not n³s³. Covariances do not depend on the data, and
are reused once they stop changing, until the next censored volume or the next kept one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from rsdcm_bids.inference._em._state_space import StateSpace, lagged
from rsdcm_bids.inference._records import Run

STEADY = 1e-7
"""Relative change at which a recursion has settled. The log likelihood then keeps 6 digits."""


class Moments(NamedTuple):
    """Sums over volumes and runs of expectations given the data."""

    log_likelihood: float
    n_runs: int
    n_steps: int
    n_observed: int
    first: np.ndarray
    """u(0) u(0)ᵀ"""
    previous: np.ndarray
    """u(k-1) u(k-1)ᵀ"""
    cross: np.ndarray
    """u(k) u(k-1)ᵀ"""
    current: np.ndarray
    """u(k) u(k)ᵀ"""
    lags: np.ndarray
    """x_i(k-l) x_i(k-m) [region, lag, lag], over kept volumes"""
    lags_bold: np.ndarray
    """x_i(k-l) y_i(k) [region, lag]"""
    bold: np.ndarray
    """y_i(k)² [region]"""


@dataclass(frozen=True)
class _Window:
    """Positions in the window."""

    size: int
    leaving: int
    lags: np.ndarray
    """x_i(k-l) [region, lag]"""
    pair: np.ndarray
    """u(k-1), then u(k)"""
    staying: slice
    """The lags that z(k-1) and z(k) share, in z(k). In z(k-1) they follow the leaving block."""


class _Step(NamedTuple):
    """leaving | z(k), y(..k)  ~  N(gain z(k) + covariance · its information vector, covariance)"""

    gain: np.ndarray
    covariance: np.ndarray
    log_determinant: float


def smooth(model: StateSpace, runs: list[Run]) -> Moments:
    """The log likelihood, and the moments that the M step needs. Runs are independent."""
    n, taps = model.taps.shape
    window = _window(n, taps, len(model.transition))
    each = [_smooth_run(model, window, run) for run in runs]
    return Moments._make(map(sum, zip(*each, strict=True)))


def _window(n: int, taps: int, leaving: int) -> _Window:
    drives = leaving - n
    size = taps * n + 2 * drives
    starts = np.r_[drives, leaving + drives + n * np.arange(taps - 1)][::-1]
    lags = starts + np.arange(n)[:, None]
    pair = np.r_[:drives, lags[:, 1], leaving : leaving + drives, lags[:, 0]]
    return _Window(size, leaving, lags, pair, slice(drives, -n))


def _smooth_run(model: StateSpace, window: _Window, run: Run) -> Moments:
    (n, taps), m = model.taps.shape, window.leaving
    # The chain starts from the stationary u, early enough to fill the first volume's lags. The
    # lags before that start are independent unit normals that nothing observes.
    keep = np.r_[np.zeros(taps - 2, bool), run.keep]
    bold = np.vstack([np.zeros((taps - 2, n)), run.series]) * keep[:, None]

    steps, last_precision, log_determinant = _filter(model, window, keep)
    last_covariance, last_log_determinant = invert(last_precision)
    drive, activity, explained = _means(model, steps, last_covariance, bold)
    pair_sum, lags_sum, first = _covariances(window, steps, last_covariance, keep)

    power = (bold**2).sum(axis=0)
    deviance = (
        keep.sum() * np.log(2 * np.pi * model.measurement_variance).sum()
        + (power / model.measurement_variance).sum()
        + log_determinant
        + last_log_determinant
        - explained
    )
    states = np.hstack([drive, activity[taps - 2 :]])
    pairs = np.hstack([states[:-1], states[1:]])
    products = pair_sum + pairs.T @ pairs
    past = np.ascontiguousarray(lagged(activity, taps)[keep].transpose(1, 2, 0))
    return Moments(
        log_likelihood=-deviance / 2,
        n_runs=1,
        n_steps=len(keep),
        n_observed=int(keep.sum()),
        first=first + np.outer(states[0], states[0]),
        previous=products[:m, :m],
        cross=products[m:, :m],
        current=products[m:, m:],
        lags=lags_sum + past @ past.mT,
        lags_bold=np.einsum("ilt,ti->il", past, bold[keep]),
        bold=power,
    )


def _filter(
    model: StateSpace, window: _Window, keep: np.ndarray
) -> tuple[list[_Step], np.ndarray, float]:
    """The steps, the last state's precision, and the other log determinants of the deviance."""
    m = window.leaving
    process_precision, process_log_determinant = invert(model.process_covariance)
    innovation = np.hstack([-model.transition, np.eye(m)])
    censored = np.zeros((window.size, window.size))
    censored[np.ix_(window.pair, window.pair)] = innovation.T @ process_precision @ innovation
    observed = censored.copy()
    weighted = model.taps / np.sqrt(model.measurement_variance)[:, None]
    observed[window.lags[:, :, None], window.lags[:, None]] += (
        weighted[:, :, None] * weighted[:, None]
    )

    precision, start = np.eye(window.size - m), window.pair[m:] - m
    precision[np.ix_(start, start)], log_determinant = invert(model.stationary_covariance)
    before, staying = np.empty_like(precision), window.staying
    steps: list[_Step] = []
    settled_on = None
    for kept in keep.tolist():
        if kept == settled_on:
            steps.append(steps[-1])
            continue
        # The window's precision is that of z(k-1) plus what volume k adds, taken block by block.
        added, before, precision = observed if kept else censored, precision, before
        coupling = added[:m, m:].copy()
        coupling[:, staying] += before[:m, m:]
        precision[:] = added[m:, m:]
        precision[staying, staying] += before[m:, m:]
        covariance, leaving_log_determinant = invert(added[:m, :m] + before[:m, :m])
        gain = -covariance @ coupling
        blas.dgemm(1, coupling.T, gain.T, 1, precision.T, trans_b=True, overwrite_c=True)
        steps.append(_Step(gain, covariance, leaving_log_determinant))
        settled_on = kept if _settled(before, precision) else None
    log_determinant += sum(step.log_determinant + process_log_determinant for step in steps)
    return steps, precision, log_determinant


def _means(
    model: StateSpace, steps: list[_Step], last_covariance: np.ndarray, bold: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Smoothed w and x [time, region], and their product with the information vector."""
    (n, taps), m, length = model.taps.shape, len(model.transition), len(steps)
    # Row k is the block that leaves at step k, so that z(k) lies in the rows after it.
    rows = np.zeros((length + taps - 1, m))
    for lag in range(taps):
        rows[taps - 1 - lag :][:length, -n:] += bold * (
            model.taps[:, lag] / model.measurement_variance
        )
    information, flat = rows.copy(), rows.reshape(-1)
    offsets = np.arange(taps * m).reshape(taps, m)
    states = m * np.arange(length)[:, None] + np.r_[offsets[1], offsets[2:, -n:].ravel()]

    for step, row, state in zip(steps, rows, states, strict=False):
        flat[state] += row.dot(step.gain)
    flat[states[-1]] = last_covariance @ flat[states[-1]]
    for step, row, state in zip(steps[::-1], rows[:length][::-1], states[::-1], strict=True):
        row[:] = step.covariance.dot(row) + step.gain.dot(flat[state])
    return rows[: length + 1, : m - n], rows[:, -n:], float((information * rows).sum())


def _covariances(
    window: _Window, steps: list[_Step], state: np.ndarray, keep: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Smoothed covariances: of the pair and of each region's lags, summed, and of u(0)."""
    m, staying = window.leaving, window.staying
    pair = window.size * window.pair[:, None] + window.pair
    lags = window.size * window.lags[:, :, None] + window.lags[:, None]
    pair_sum, lags_sum = np.zeros(pair.shape), np.zeros(lags.shape)
    joint, later = np.empty((2, window.size, window.size))
    joint[m:, m:] = state
    index = len(steps)
    while index:
        index -= 1
        step, repeats = steps[index], 1
        joint[:m, m:] = cross = step.gain @ joint[m:, m:]
        joint[m:, :m] = cross.T
        leaving = step.covariance + cross @ step.gain.T
        joint[:m, :m] = (leaving + leaving.T) / 2  # any asymmetry would grow from step to step
        joint, later = later, joint
        state = joint[m:, m:]  # now z(k-1)
        state[:m, :m], state[m:, m:] = later[:m, :m], later[m:, m:][staying, staying]
        state[:m, m:], state[m:, :m] = cross[:, staying], cross[:, staying].T
        if _settled(later[m:, m:], state):
            while index and steps[index - 1] is step:
                index, repeats = index - 1, repeats + 1
        pair_sum += repeats * later.take(pair)
        if keep[index]:
            lags_sum += repeats * later.take(lags)
    return pair_sum, lags_sum, later.take(pair)[:m, :m]


def _settled(before: np.ndarray, after: np.ndarray) -> bool:
    old, new = before.diagonal(), after.diagonal()
    return bool((abs(new - old) <= STEADY * new).all())


def invert(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    root = lapack.dtrtri(factor, lower=1)[0]
    return root.T @ root, 2 * np.log(factor.diagonal()).sum()
