"""Metrics, diagnostics, noise-model comparison and group statistics."""
