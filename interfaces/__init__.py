"""Nipype interfaces, for use in your own workflows."""

import os

# Nipype reports to a server when its first interface is built, unless this is set.
os.environ.setdefault("NIPYPE_NO_ET", "1")

from rsdcm_bids.interfaces._fit import FitNetwork
from rsdcm_bids.interfaces._series import ExtractSeries

__all__ = ["ExtractSeries", "FitNetwork"]
