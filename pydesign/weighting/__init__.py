"""Adjusting weights, and making replicates."""
