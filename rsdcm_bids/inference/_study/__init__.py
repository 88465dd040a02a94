"""The model of a study: people vary about one population."""
