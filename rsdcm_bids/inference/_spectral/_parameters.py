"""The parameters by name.

The optimiser works on one matrix θ with a row for each region. Everything else takes θ apart with
`unpack`, whose fields are views, so the names cost no copy.
"""

from typing import NamedTuple

import numpy as np

from rsdcm_bids.model._hrf import N_COMPONENTS


class Parameters(NamedTuple):
    """The first axis of each is the region. In θ they stand side by side, in this order."""

    connectivity: np.ndarray
    """A in Hz, [target, source]."""
    loadings: np.ndarray
    """U, [region, common signal]."""
    gain: np.ndarray
    """The log gain of the haemodynamic response H."""
    delay: np.ndarray
    """Seconds by which all that the region shows comes late."""
    colour: np.ndarray
    """log(-λ) or β of the drive W."""
    noise: np.ndarray
    """The log variance of the measurement noise R."""
    shape: np.ndarray
    """Weights on the response's principal components, [region, component]."""


N_LOCAL = len(Parameters._fields) - 3 + N_COMPONENTS
"""Columns of θ after the loadings: those that describe one region alone."""


def _split(values: np.ndarray, n: int) -> Parameters:
    local = values[..., -N_LOCAL:]
    single = np.moveaxis(local[..., :-N_COMPONENTS], -1, 0)
    return Parameters._make(
        [values[..., :n], values[..., n:-N_LOCAL], *single, local[..., -N_COMPONENTS:]]
    )


def unpack(theta: np.ndarray) -> Parameters:
    """Views of θ, or of anything shaped like it."""
    return _split(theta, len(theta))


def pack(parameters: Parameters) -> np.ndarray:
    """θ."""
    return np.column_stack(parameters)


def columns(n: int, signals: int) -> Parameters:
    """Where each parameter stands in a row of θ."""
    return _split(np.arange(n + signals + N_LOCAL), n)
