"""What a learned study holds. Matrices span all its regions, and are [target, source]."""

from dataclasses import dataclass

import numpy as np

from rsdcm_bids.inference._study._protocol import Protocol
from rsdcm_bids.inference._study._reference import Reference
from rsdcm_bids.inference._study._variation import Variation


@dataclass(frozen=True)
class Network:
    """The population. NaN marks what no scan has shown."""

    connectivity: np.ndarray
    connectivity_sd: np.ndarray
    inclusion_probability: np.ndarray
    direction_probability: np.ndarray
    between_sd: np.ndarray
    delay: np.ndarray


@dataclass(frozen=True)
class Study:
    protocol: Protocol
    temper: float
    network: Network
    centre: np.ndarray
    """The mean of the people's θ, about which a scan is fitted."""
    variation: Variation
    reference: Reference
    people: int
    rounds: int
    converged: bool
