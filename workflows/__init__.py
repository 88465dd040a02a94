"""Nipype workflows, for use in your own."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rsdcm_bids.workflows._connectivity import init_connectivity_wf

__all__ = ["init_connectivity_wf"]


def __getattr__(name: str) -> Any:
    # Loaded on first use: importing nipype is slow.
    if name in __all__:
        return getattr(import_module(f"{__name__}._connectivity"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
