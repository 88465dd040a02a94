"""The generative model: arrays in, arrays out."""
