"""Weighting steps. Each kind is one class that applies itself and linearises itself."""
