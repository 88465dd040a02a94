"""The slow imports and tables that steps need only when they have work to do."""

from functools import cache
from importlib import import_module

from rsdcm_bids._importing import importing
from rsdcm_bids.model._hrf import response_basis

_ON_DEMAND = (
    "rsdcm_bids.reports._fit_section",
    "rsdcm_bids.reports._scan_section",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_svg",
)


@cache
def load_libraries() -> None:
    """Load them once in the scheduler, and the steps that it forks from then on inherit them."""
    with importing():
        for module in _ON_DEMAND:
            import_module(module)
        response_basis()
