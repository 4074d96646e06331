"""The record of a sample, and the column of weights that carries it."""
