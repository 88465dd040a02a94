"""The Balloon-Windkessel model, from neural activity x to BOLD y.

    dr/dt = x - κ r - γ (f - 1)      τ dv/dt = f - v^(1/ξ)
    df/dt = r                        τ dq/dt = (f/ρ) (1 - (1-ρ)^(1/f)) - v^(1/ξ - 1) q
    y = V0 [k1 (1 - q) + k2 (1 - q/v) + k3 (1 - v)]

A row of parameters is (κ, γ, τ, ξ, ρ): signal decay, autoregulation, transit time, Grubb's
exponent and resting oxygen extraction. BOLD is in per cent of the resting signal.
"""

import numpy as np
from scipy.linalg import expm
from scipy.special import ndtr, ndtri

PRIOR_MEAN = np.array([0.65, 0.41, 0.98, 0.32, 0.34])  # Friston et al. 2003
PRIOR_VARIANCE = np.array([0.015, 0.002, 0.0568, 0.0015, 0.0024])
PRIOR_LIMIT = 2.5
"""Standard deviations at which the priors are cut, which keeps the transit time above 0.38 s."""

RESTING_VOLUME = 4.0  # V0, in per cent
ECHO_TIME = 0.04  # seconds
SIGNAL_RATIO = 0.5  # ε, intravascular over extravascular signal

MIN_FLOW = 0.05
"""Flow saturates here. Its linear equation would let it turn negative under strong inhibition."""
MEMORY = 15
"""Transit times after which volume and deoxyhaemoglobin have forgotten their start (e^-15)."""


def draw_parameters(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw [count, 5] parameters from their priors."""
    tail = ndtr(-PRIOR_LIMIT)
    return PRIOR_MEAN + np.sqrt(PRIOR_VARIANCE) * ndtri(rng.uniform(tail, 1 - tail, (count, 5)))


def _signal_weights(extraction: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """V0 times k1, k2 and k3 (Stephan et al. 2007)."""
    scale = RESTING_VOLUME * extraction * ECHO_TIME
    return 4.3 * 40.3 * scale, 25 * SIGNAL_RATIO * scale, RESTING_VOLUME * (1 - SIGNAL_RATIO)


def impulse_responses(parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
    """BOLD [count, time] after a unit impulse at time 0, in the model linearised about rest.

    `parameters` is [count, 5] and `times` ascends. The result is exact at every time; evenly
    spaced times are the quickest, as they share one matrix exponential.
    """
    decay, regulation, transit, grubb, extraction = np.atleast_2d(parameters).T
    times = np.asarray(times, float)
    jacobian = np.zeros((len(decay), 4, 4))  # of (r, f, v, q)
    jacobian[:, 0, 0], jacobian[:, 0, 1], jacobian[:, 1, 0] = -decay, -regulation, 1
    jacobian[:, 2, 1], jacobian[:, 2, 2] = 1, -1 / grubb
    jacobian[:, 3, 1] = 1 + (1 - extraction) * np.log1p(-extraction) / extraction
    jacobian[:, 3, 2], jacobian[:, 3, 3] = 1 - 1 / grubb, -1
    jacobian[:, 2:] /= transit[:, None, None]

    k1, k2, k3 = _signal_weights(extraction)
    steps = np.diff(np.maximum(times, 0), prepend=0).round(10)
    transitions = {step: expm(jacobian * step) for step in set(steps) - {0}}
    state = np.zeros((len(decay), 4))
    state[:, 0] = 1
    responses = np.empty((len(times), len(decay)))
    for index, step in enumerate(steps):
        if step:
            state = np.einsum("cij,cj->ci", transitions[step], state)
        responses[index] = (k2 - k3) * state[:, 2] - (k1 + k2) * state[:, 3]
    return responses.T


def integrate(activity: np.ndarray, step: float, parameters: np.ndarray) -> np.ndarray:
    """BOLD [time, region] of the nonlinear model, from rest, for activity sampled every `step` s.

    `parameters` is [region, 5]. The error is of second order in `step`.
    """
    decay, regulation, transit, grubb, extraction = parameters.T
    flow = _flow(activity, step, decay, regulation)
    supply = flow * (1 - (1 - extraction) ** (1 / flow)) / extraction

    # Volume and deoxyhaemoglobin soon forget their start, so the time axis is cut into stretches
    # that are integrated side by side, each after a run-in over the stretch before it.
    length, regions = activity.shape
    stretch = int(np.ceil(MEMORY * transit.max() / step))
    count = -(-length // stretch)
    inputs = np.ones((2, (count + 1) * stretch + 1, regions))
    inputs[:, stretch : stretch + length] = flow, supply
    exponent, rate = 1 / grubb - 1, step / transit

    def change(state: np.ndarray, time: int) -> np.ndarray:
        inflow = inputs[:, time : time + count * stretch : stretch]
        return rate * (inflow - state[0] ** exponent * state)

    state = np.ones((2, count, regions))
    states = np.empty((2, count, stretch, regions))
    for time in range(2 * stretch):
        if time >= stretch:
            states[:, :, time - stretch] = state
        first = change(state, time)
        state = state + (first + change(state + first, time + 1)) / 2  # Heun's method

    volume, deoxy = states.reshape(2, -1, regions)[:, :length]
    k1, k2, k3 = _signal_weights(extraction)
    return k1 * (1 - deoxy) + k2 * (1 - deoxy / volume) + k3 * (1 - volume)


def _flow(
    activity: np.ndarray, step: float, decay: np.ndarray, regulation: np.ndarray
) -> np.ndarray:
    """Blood flow, a linear filter 1 / (s² + κ s + γ) of activity, by the trapezoidal rule."""
    from scipy.signal import lfilter  # slow to import, and fitting does not need it

    s = 2 / step
    flow = np.empty(activity.shape)
    for region, (kappa, gamma) in enumerate(zip(decay, regulation, strict=True)):
        poles = [s**2 + kappa * s + gamma, 2 * (gamma - s**2), s**2 - kappa * s + gamma]
        flow[:, region] = 1 + lfilter([1, 2, 1], poles, activity[:, region])
    return np.maximum(flow, MIN_FLOW)
