"""Atlases, their subsets, and their place on a scan. Private."""
