"""Regions, and pairs of them, that no scan of a study has. A later scan may have them."""

from dataclasses import astuple, replace

import numpy as np

from rsdcm_bids.inference._records import Settings
from rsdcm_bids.inference._spectral._edges import FORBIDDEN, RIDGE
from rsdcm_bids.inference._study._member import entries
from rsdcm_bids.inference._study._records import Network, Study
from rsdcm_bids.inference._study._reference import Reference


def widened(study: Study, seen: np.ndarray, n: int, settings: Settings) -> Study:
    """A study of the regions `seen` as one of all `n`, whose `settings` these are.

    An unseen region is a typical one, and an unseen edge has a wide prior about zero.
    """

    def wide(values: np.ndarray, fill: np.ndarray | float = np.nan) -> np.ndarray:
        result = np.zeros((n,) * values.ndim) + fill
        result[np.ix_(*[seen] * values.ndim)] = values
        return result

    network, fast = Network(*map(wide, astuple(study.network))), study.protocol.fast
    typical = np.tile(study.centre[:, len(seen) :].mean(0), (n, 1))
    centre = np.c_[study.centre.diagonal().mean() * np.eye(n), typical]
    centre[entries(seen, centre)] = study.centre
    allowed = True if settings.structure is None else settings.structure > 0
    unseen = np.where(allowed, RIDGE / n, FORBIDDEN)
    edges = np.where(np.isnan(network.connectivity), unseen, wide(study.variation.edges))
    fast = fast and fast._replace(matrix=wide(fast.matrix, np.eye(n)))
    return replace(
        study,
        protocol=replace(study.protocol, settings=settings, fast=fast),
        network=network,
        centre=centre,
        variation=replace(study.variation, edges=edges),
        reference=Reference(*map(wide, astuple(study.reference))),
    )
