"""The nodes that every workflow is made of, each with the memory and threads that it needs."""

from pathlib import Path
from typing import Any

from nipype import Node

from rsdcm_bids._options import ModelOptions, SeriesOptions
from rsdcm_bids.inference._limits import estimate_memory_mb
from rsdcm_bids.interfaces import ExtractSeries, FitNetwork
from rsdcm_bids.regions._subsets import Subset

MB_PER_GB = 1024

SERIES_GB = 0.5
"""Scans are read a block of volumes at a time, so this holds whatever their length."""


def series_node(name: str, out_dir: Path, options: SeriesOptions, **inputs: Any) -> Node:
    interface = ExtractSeries(output_dir=str(out_dir), **options.given(), **inputs)
    return Node(interface, name=name, mem_gb=SERIES_GB)


def fit_node(
    name: str, subset: Subset, n_volumes: int, options: ModelOptions, threads: int, **inputs: Any
) -> Node:
    settings = options.given() | {"noise": list(options.noise)}
    interface = FitNetwork(network=subset.request, **settings, **inputs)
    memory = estimate_memory_mb(len(subset.names), n_volumes, options.method)
    return Node(interface, name=name, n_procs=threads, mem_gb=memory / MB_PER_GB)
