"""Estimators of the model. Nothing here knows of BIDS or of tables on disk."""
