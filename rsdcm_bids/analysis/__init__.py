"""What is computed from fitted models: metrics, comparisons and group statistics."""

from rsdcm_bids.analysis._comparison import NoiseComparison, compare_noise_models
from rsdcm_bids.analysis._diagnostics import diagnose
from rsdcm_bids.analysis._metrics import err, rho_ec, rho_fc, rmse
from rsdcm_bids.analysis.group._notebook import group_test
from rsdcm_bids.analysis.group._results import GroupResult

__all__ = [
    "GroupResult",
    "NoiseComparison",
    "compare_noise_models",
    "diagnose",
    "err",
    "group_test",
    "rho_ec",
    "rho_fc",
    "rmse",
]
