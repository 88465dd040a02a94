"""What each part of the spectral estimator earns: python -m benchmarks.ablation [PART ...]

Each row takes one part away. A PART is any piece of a row's name.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

from benchmarks import accuracy, real_scans
from benchmarks._tools import print_table, spectral
from rsdcm_bids.inference._spectral import (
    _common,
    _edges,
    _fit,
    _preprocessing,
    _regions,
    _start,
    _temper,
)

PEOPLE = 6
"""Taken from each real study."""
NEVER = 1e9


def _held(belief: _regions.Belief) -> _regions.Belief:
    return belief._replace(level=_regions.FIXED, spread=_regions.FIXED, weight=_regions.SET)


# name: (SparseDCM's options, what to replace in the source)
ABLATIONS: dict[str, tuple[dict[str, Any], dict[tuple[Any, str], Any]]] = {
    "nothing": ({}, {}),
    "tempering": ({"temper": 1.0}, {}),
    "the pilot": ({}, {(_temper, "SPARSE"): -2 * NEVER, (_temper, "DENSE"): -NEVER}),
    "the pilot's budget": ({}, {(_edges, "_within_budget"): lambda weight, _: weight}),
    "doubt of filtered scans": ({}, {(_temper, "UNSEEN"): 0.0, (_temper, "UNSEEN_FACTOR"): 1.0}),
    "their noise's prior": ({}, {(_regions, "UNSEEN_NOISE"): _regions.NOISE}),
    "the background": ({}, {(_edges, "DIFFUSE"): 0.0}),
    "its reciprocity": ({}, {(_edges, "DIFFUSE_CORRELATION"): 0.0}),
    "common signals": ({"common_signals": 0}, {}),
    "fixed shared noise": ({}, {(_common, "_beyond_chance"): lambda values, _: 0 * values}),
    "delays": ({}, {(_regions, "DELAY"): _held(_regions.DELAY)}),
    "blur": ({"positions": None}, {}),
    "response shapes": ({}, {(_regions, "SHAPE"): _held(_regions.SHAPE)}),
    "bursts": ({}, {(_edges, "MAX_LEAN"): 0.0}),
    "the edges' mean": ({}, {(_edges, "MEAN"): 0.0, (_edges, "MEAN_WEIGHT"): NEVER}),
    "the limit on inputs": ({}, {(_fit, "MIN_INPUTS"): NEVER}),
    "the learned decay": ({}, {(_regions, "DECAY"): _regions.DECAY._replace(level=_regions.FIXED)}),
    "the decay's correction": (
        {},
        {(_fit.Fitter, "determined"): property(lambda _: 0, lambda *_: None)},
    ),
    "learned spreads": ({}, {(_regions, "learn_spreads"): lambda groups, *_: groups.spread}),
    "a filter's free gain": ({}, {(_preprocessing, "TRANSITION"): NEVER}),
    "the symmetric start": ({}, {(_start, "SHRINKAGE"): 1.0}),
    "calming": ({}, {(_fit, "CALMING"): 1.0}),
}


def rows(parts: list[str]) -> Iterator[tuple[str, dict[str, float]]]:
    for name, (options, replaced) in ABLATIONS.items():
        if parts and not any(part in name for part in parts):
            continue
        with ExitStack() as stack:
            for (owner, attribute), value in replaced.items():
                stack.enter_context(
                    patch.object(owner, attribute, value, create=isinstance(owner, type))
                )
            estimate = spectral(**options)
            values = accuracy.measure(estimate) | real_scans.measure(estimate, PEOPLE)
            values |= real_scans.network_fit("Default", **options)
            yield name, values | real_scans.full_weight(**options)


if __name__ == "__main__":
    print_table(rows(sys.argv[1:]), corner="Without")
