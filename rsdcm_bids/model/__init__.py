"""The generative model: arrays in, arrays out."""

from rsdcm_bids.model._simulate import paper_network, random_network, simulate_bold

__all__ = ["paper_network", "random_network", "simulate_bold"]
