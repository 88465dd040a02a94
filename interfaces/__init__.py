"""Nipype interfaces, for use in your own workflows."""

from rsdcm_bids.interfaces._fit import FitNetwork
from rsdcm_bids.interfaces._series import ExtractSeries

__all__ = ["ExtractSeries", "FitNetwork"]
