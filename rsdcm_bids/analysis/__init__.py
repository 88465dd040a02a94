"""What is computed from fitted models: metrics, comparisons and group statistics."""

from rsdcm_bids.analysis._metrics import err, rho_ec, rho_fc, rmse

__all__ = ["err", "rho_ec", "rho_fc", "rmse"]
