"""Schemes that reach π ∝ size in any order of the frame, with exact joint probabilities."""
