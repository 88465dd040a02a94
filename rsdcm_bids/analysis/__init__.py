"""What is computed from fitted models: metrics, comparisons and group statistics."""

from rsdcm_bids.analysis._comparison import NoiseComparison, compare_noise_models
from rsdcm_bids.analysis._diagnostics import diagnose
from rsdcm_bids.analysis._metrics import err, rho_ec, rho_fc, rmse

__all__ = [
    "NoiseComparison",
    "compare_noise_models",
    "diagnose",
    "err",
    "rho_ec",
    "rho_fc",
    "rmse",
]
