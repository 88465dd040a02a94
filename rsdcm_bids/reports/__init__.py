"""Plots of fitted networks. Each takes matplotlib axes as `ax`, and returns them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsdcm_bids.reports._brain_plots import plot_brain_edges
    from rsdcm_bids.reports._fit_plots import (
        plot_agreement,
        plot_functional_fit,
        plot_hrf,
        plot_motion,
        plot_spectra,
    )
    from rsdcm_bids.reports._network_plots import plot_connectivity, plot_flow

__all__ = [
    "plot_agreement",
    "plot_brain_edges",
    "plot_connectivity",
    "plot_flow",
    "plot_functional_fit",
    "plot_hrf",
    "plot_motion",
    "plot_spectra",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that extraction can draw its overlay without matplotlib.
    if name in __all__:
        for module in ("_network_plots", "_brain_plots", "_fit_plots"):
            if plot := getattr(import_module(f"{__name__}.{module}"), name, None):
                return plot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
